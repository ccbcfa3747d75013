"""Measures an emulator's coverage as it is promised: over rebuilds, each asked at random parameters of its own."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rbcv_core.contract.requests import StatisticOptions
from rbcv_core.contract.verification import CoverageCheck
from rbcv_core.errors import BuildError
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Stream
from rbcv_offline.context import BuildContext
from rbcv_offline.kinds.external import ExternalKind
from rbcv_offline.spec.schema import Spec
from rbcv_offline.verification.coverage import CONFIDENCES, FALSE_ALARM, Case, Rebuild, judge
from rbcv_offline.verification.reference import Reference

Cases = Callable[[int], Sequence[Case]]
"""The cases of the rebuild with this seed."""

# Every rebuild has references of its own, so they take fewer samples than a bank's. A row says if they are too few.
_SAMPLES, _SAMPLES_DEAR = 1 << 17, 1 << 12


def reference_samples(spec: Spec) -> int:
    return _SAMPLES_DEAR if isinstance(spec.model, ExternalKind) else _SAMPLES


def require_agreed(spec: Spec, rebuilds: int, references: int, requests: Sequence[StatisticOptions]) -> None:
    """A model that needs an emulator is slow, so it is never run far beyond the spec's budget unasked."""
    if not (spec.emulator and isinstance(spec.model, ExternalKind)):
        return
    each = spec.emulator.runs + len(CONFIDENCES) * sum(request.runs or 0 for request in requests)
    runs = rebuilds * each + references * reference_samples(spec)
    if runs > (spec.model.max_evaluations or 0):
        raise BuildError(
            f"verifying an emulator with {rebuilds:,} rebuilds takes about {runs:,} runs of the model. Set "
            f"model.max_evaluations = {runs} to agree to that. `rbcv report` shows its held-out errors with no run, "
            "and `rbcv query --runs 32` checks one answer"
        )


def emulated_coverage(rebuild: Rebuild, cases: Cases, rebuilds: int, context: BuildContext) -> list[CoverageCheck]:
    """The rebuilds and their parameters are independent, so each count is binomial."""
    seeds = context.key(Stream.VERIFY, 2).generator().integers(2**53, size=rebuilds).tolist()
    found = context.map("Rebuilds", functools.partial(_answers, rebuild, cases), seeds, processes=True)
    checks, level = [], FALSE_ALARM / (len(found[0]) * len(CONFIDENCES))
    for results in zip(*found, strict=True):
        asked, tables = zip(*results, strict=True)
        references = Reference(*np.transpose([case.reference for case in asked]))
        checks.append(judge(replace(asked[0], reference=references), None, np.array(tables), level))
    return checks


def _answers(rebuild: Rebuild, cases: Cases, seed: int) -> list[tuple[Case, Floats]]:
    """Each case, with a row as `judge` takes it for each confidence that can be given."""
    answerer, found = rebuild(seed), []
    history = answerer.bundle.build.emulator
    assert history
    for case in cases(seed):
        offered = [each for each in CONFIDENCES if case.request.runs or each <= history.max_confidence]
        answers = [case.ask(answerer, case.request.model_copy(update={"confidence": each})) for each in offered]
        found.append((case, np.array([(a.estimate, a.interval.lower, a.interval.upper, a.certified) for a in answers])))
    return found
