"""Verifies one spec: picks the queries, finds their references, and runs the checks."""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

from threadpoolctl import threadpool_limits

from rbcv_core.answering import Answerer
from rbcv_core.contract.requests import ExpectationRequest, Parameters, read_request
from rbcv_core.contract.verification import Verification
from rbcv_core.errors import QueryError, unknown
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.streams import Stream
from rbcv_offline.builder import bundle_model
from rbcv_offline.designs import parameter_set
from rbcv_offline.modelling import Modelled, make_model
from rbcv_offline.spec.reading import LoadedSpec
from rbcv_offline.spec.schema import Spec
from rbcv_offline.verification.bounds import check_bounds
from rbcv_offline.verification.coverage import Case, measure_coverage
from rbcv_offline.verification.reference import Reference, output_moments
from rbcv_offline.workshop import Workshop

Known = Callable[[Mapping[str, Any]], float | None]
"""Takes a request, with its parameters filled in, and returns the exact answer or None."""

_REFERENCE_FACTOR = 16  # times the samples of a bank


def verify_spec(
    loaded: LoadedSpec,
    shop: Workshop,
    *,
    rebuilds: int,
    solves: int,
    requests: Sequence[Mapping[str, Any]] | None = None,
    known: Known | None = None,
) -> Verification:
    spec = loaded.spec
    with threadpool_limits(1):
        made = make_model(loaded, shop, estimate_error=False)
        asked = [read_request(ExpectationRequest, request) for request in requests or _default_requests(made, shop)]
        outputs = list(dict.fromkeys(_output(spec, request) for request in asked))
        cases = shop.map("References", functools.partial(_case, spec, made, shop.seed, known), asked)
        bounds = check_bounds(made.model, made.system, solves, shop) if made.system and solves else []
        rebuild = functools.partial(_rebuild, spec, Modelled(made.model), outputs)
        coverage = measure_coverage(rebuild, cases, rebuilds, shop)
    passed = all(c.passed for check in coverage for c in check.coverages) and not any(b.violations for b in bounds)
    return Verification(model=spec.name, rebuilds=rebuilds, coverage=coverage, bounds=bounds, passed=passed)


def _default_requests(made: Modelled, shop: Workshop) -> list[dict[str, Any]]:
    """Each output's mean and variance, at two scattered parameter values."""
    space = made.model.space
    rows = parameter_set(space, shop.key(Stream.VERIFY, 3), 2)
    return [
        {"parameters": space.unpack(row), "output": output, "statistic": statistic}
        for output in made.model.outputs
        for row in rows
        for statistic in ("mean", "variance")
    ]


def _output(spec: Spec, request: ExpectationRequest) -> str:
    if request.output is not None and request.output not in spec.model.outputs:
        raise QueryError(unknown("output", request.output, spec.model.outputs), "output", request.output)
    return request.output or next(iter(spec.model.outputs))


def _settings(parameters: Parameters) -> str:
    entries = [(name, value if isinstance(value, list) else [value]) for name, value in parameters.items()]
    return " ".join(f"{name}={values[0]:.4g}{',...' * (len(set(values)) > 1)}" for name, values in entries)


def _case(spec: Spec, made: Modelled, seed: int, known: Known | None, request: ExpectationRequest) -> Case:
    space, output = made.model.space, _output(spec, request)
    row = space.pack(request.parameters)
    exact = known(request.model_dump() | {"parameters": space.unpack(row), "output": output}) if known else None
    if exact is None:
        samples = _REFERENCE_FACTOR * spec.bank.replicates * spec.bank.replicate_samples
        moments = output_moments(OutputIntegrand(made.model, output, row), samples, seed, widen=spec.bank.widen)
        reference = moments["mean" if request.statistic == "mean" else "variance"]
        if request.statistic == "std" and reference.value > 0:
            reference = Reference(reference.value**0.5, reference.error / (2 * reference.value**0.5))
    else:
        reference = Reference(float(exact))
    label = f"{request.statistic} of {output} {_settings(space.unpack(row))}".strip()
    return Case(label, request, cast(Any, Answerer.expectation), reference)


def _rebuild(spec: Spec, made: Modelled, outputs: list[str], seed: int) -> Answerer:
    return Answerer(bundle_model(spec, made, Workshop(seed), time.perf_counter(), outputs), 1)
