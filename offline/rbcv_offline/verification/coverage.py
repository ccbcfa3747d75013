"""Measures coverage over independent rebuilds of the banks.

The answers of one bundle share their draws, so their errors are correlated: only rebuilds give a fair count.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from rbcv_core.answering import Answerer
from rbcv_core.contract.answers import Estimate
from rbcv_core.contract.requests import Options, StatisticOptions
from rbcv_core.contract.verification import Coverage, CoverageCheck
from rbcv_core.records import EPSILON, Floats
from rbcv_core.sampling.streams import Stream
from rbcv_offline.context import BuildContext
from rbcv_offline.verification.reference import Reference

CONFIDENCES = (0.9, 0.95, 0.99)
FALSE_ALARM = 0.01  # for a whole run, if every interval covers exactly as it claims
_USUAL = CONFIDENCES.index(0.95)
_PILOTS = 3


@dataclass(frozen=True)
class Case:
    label: str
    request: StatisticOptions
    ask: Callable[[Answerer, Options], Estimate]
    reference: Reference


Rebuild = Callable[[int], Answerer]


def measure_coverage(
    rebuild: Rebuild, cases: Sequence[Case], rebuilds: int, context: BuildContext
) -> list[CoverageCheck]:
    """Ask each case with no tolerance, and with one at about its default width, where stopping matters most."""
    seeds = context.key(Stream.VERIFY, 2).generator().integers(2**53, size=_PILOTS + rebuilds).tolist()
    plain: list[tuple[Case, float | None]] = [(case, None) for case in cases]
    pilots = np.array(
        context.map("Pilot builds", functools.partial(_answers, rebuild, plain, (0.95,)), seeds[:_PILOTS])
    )
    widths = np.median(pilots[:, :, 0, 2] - pilots[:, :, 0, 1], axis=0) / 2
    asked = [
        (case, tolerance)
        for case, width in zip(cases, widths.tolist(), strict=True)
        for tolerance in ([None, float(f"{width:.2g}")] if width > 0 else [None])
    ]
    work = functools.partial(_answers, rebuild, asked, CONFIDENCES)
    found = np.array(context.map("Rebuilds", work, seeds[_PILOTS:], processes=True))
    level = FALSE_ALARM / (len(asked) * len(CONFIDENCES))
    return [judge(case, tolerance, found[:, i], level) for i, (case, tolerance) in enumerate(asked)]


def _answers(
    rebuild: Rebuild, asked: Sequence[tuple[Case, float | None]], confidences: Sequence[float], seed: int
) -> Floats:
    """Shape (queries, confidences, 4): the estimate, the interval's ends, and whether it is certified."""
    answerer, table = rebuild(seed), np.empty((len(asked), len(confidences), 4))
    for i, (case, tolerance) in enumerate(asked):
        for j, confidence in enumerate(confidences):
            # A risk keeps its own `rel_tol`, which decides how thorough its search is.
            rel_tol = case.request.rel_tol if case.request.is_risk and tolerance is None else None
            update = {"confidence": confidence, "abs_tol": tolerance, "rel_tol": rel_tol}
            answer = case.ask(answerer, case.request.model_copy(update=update))
            table[i, j] = answer.estimate, answer.interval.lower, answer.interval.upper, answer.certified
    return table


def judge(case: Case, tolerance: float | None, answers: Floats, level: float) -> CoverageCheck:
    """`answers` has shape (rebuilds, confidences, 4). A count fails if its chance is below `level`.

    The higher confidences may be left out, and the reference may have a value for each rebuild.
    """
    estimates, lower, upper, certified = np.moveaxis(answers, 2, 0)
    value, error = (np.broadcast_to(np.reshape(part, (-1, 1)), estimates.shape) for part in case.reference)
    certified = certified.astype(bool)
    reach = np.where(value > estimates, upper - estimates, estimates - lower)
    # The reference's error is common to all rebuilds, so it must be small; what there is of it is allowed for.
    covered = certified & (np.abs(value - estimates) <= np.hypot(reach, 3 * error))
    coverages = []
    for j, confidence in enumerate(CONFIDENCES[: answers.shape[1]]):
        count, hits = int(certified[:, j].sum()), int(covered[:, j].sum())
        passed = not count or stats.binom.cdf(hits, count, confidence) >= level
        coverages.append(Coverage(confidence=confidence, certified=count, covered=hits, passed=bool(passed)))

    usual = certified[:, _USUAL]
    widths, errors = ((upper - lower) / 2)[usual, _USUAL], np.abs(value - estimates)[usual, _USUAL]
    round_off = 1e3 * EPSILON * np.abs(value).max()
    ratio = None
    if usual.any() and np.median(errors) > round_off:
        ratio = float(np.median(widths / np.maximum(errors, 1e-300)))
    return CoverageCheck(
        query=case.label,
        abs_tol=tolerance,
        reference=float(np.median(value)),
        reference_error=float(np.median(error)),
        coverages=coverages,
        uncertified_share=float(1 - certified.mean()),
        median_width_ratio=ratio,
        conclusive=bool(usual.any() and np.median(6 * error[usual, _USUAL] - widths) <= round_off),
    )
