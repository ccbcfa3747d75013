"""Verifies one spec: picks the queries, finds their references, and runs the checks."""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

from threadpoolctl import threadpool_limits

from rbcv_core.answering import Answerer
from rbcv_core.contract.names import Guarantee
from rbcv_core.contract.requests import ExpectationRequest, MmseRequest, Options, read_request
from rbcv_core.contract.verification import Verification
from rbcv_core.errors import QueryError
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.inference.posterior import Posterior, Target
from rbcv_core.inference.question import read_data, read_targets
from rbcv_core.queries import expectation, mmse
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Stream
from rbcv_offline.bank.undefined import with_threshold
from rbcv_offline.builder import bundle_model
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import held_out_set
from rbcv_offline.inference.synthetic import synthetic_request
from rbcv_offline.modelling import make_model
from rbcv_offline.prepared import PreparedModel
from rbcv_offline.spec.reading import LoadedSpec
from rbcv_offline.spec.schema import Spec
from rbcv_offline.verification.bounds import check_bounds
from rbcv_offline.verification.coverage import Case, measure_coverage
from rbcv_offline.verification.posterior_reference import posterior_mean
from rbcv_offline.verification.reference import Reference, output_reference

Known = Callable[[Mapping[str, Any]], float | None]
"""Takes a request, with its parameters filled in, and returns the exact answer or None."""

Request = ExpectationRequest | MmseRequest

_REFERENCE_FACTOR = 16  # times the samples of a bank, or of a first direct round


def verify_spec(
    loaded: LoadedSpec,
    context: BuildContext,
    *,
    rebuilds: int,
    solves: int,
    requests: Sequence[Mapping[str, Any]] | None = None,
    known: Known | None = None,
    guarantee: Guarantee = "calibrated",
) -> Verification:
    read_request(Options, {"guarantee": guarantee})
    asked = [_read(request, guarantee) for request in requests or []]
    outputs = [name for name, output in loaded.spec.model.outputs.items() if output.bounds or guarantee != "proved"]
    if not outputs:
        raise QueryError("guarantee: a proved interval needs an output with bounds = [low, high]", "guarantee")
    with threadpool_limits(1):
        prepared = with_threshold(make_model(loaded, context, estimate_error=False))
        spec = prepared.spec
        asked = asked or _default_requests(spec, prepared, context, outputs, guarantee)
        samples = _REFERENCE_FACTOR * max(spec.bank.replicates * spec.bank.replicate_samples, spec.bank.direct_samples)
        if not prepared.model.cheap:
            context.announce(
                f"Verifying repeats that build {rebuilds} times, and takes {samples:,} for each reference."
            )
        cases = context.map("References", _Cases(prepared, samples, context.seed, spec.bank.widen, known).case, asked)
        bounds = check_bounds(prepared.model, prepared.system, solves, context) if prepared.system and solves else []
        rebuild = functools.partial(
            _rebuild, PreparedModel(spec, prepared.model, likelihood=prepared.likelihood), asked
        )
        coverage = measure_coverage(rebuild, cases, rebuilds, context)
    passed = all(c.passed for check in coverage for c in check.coverages) and not any(b.violations for b in bounds)
    return Verification(model=spec.name, rebuilds=rebuilds, coverage=coverage, bounds=bounds, passed=passed)


def _read(body: Mapping[str, Any], guarantee: Guarantee) -> Request:
    if not isinstance(body, Mapping):
        return read_request(ExpectationRequest, body)
    body = {"guarantee": guarantee, **body}
    return read_request(MmseRequest, body) if "observations" in body else read_request(ExpectationRequest, body)


def _default_requests(
    spec: Spec, prepared: PreparedModel, context: BuildContext, outputs: list[str], guarantee: Guarantee
) -> list[Request]:
    """At two scattered parameter values: each output's mean and variance, and a synthetic posterior."""
    model, generator = prepared.model, context.key(Stream.VERIFY, 6).generator()
    rows = held_out_set(model.space, context.key(Stream.VERIFY, 3), 2)
    requests: list[Request] = [
        ExpectationRequest(parameters=model.space.unpack(row), output=output, statistic=statistic, guarantee=guarantee)
        for output in outputs
        for row in rows
        for statistic in ("mean", "variance")
    ]
    if spec.inference and guarantee != "proved":
        size = max(model.sizes)
        requests += [
            synthetic_request(model, spec.inference, row[None], size, generator, i) for i, row in enumerate(rows)
        ]
    return requests


@dataclass(frozen=True)
class _Cases:
    prepared: PreparedModel
    samples: int
    seed: int
    widen: bool
    known: Known | None

    def case(self, request: Request) -> Case:
        return self._posterior(request) if isinstance(request, MmseRequest) else self._expectation(request)

    def _exact(self, request: Request, row: Floats, **filled: str) -> Reference | None:
        body = request.model_dump() | {"parameters": self.prepared.model.space.unpack(row), **filled}
        value = self.known(body) if self.known else None
        return None if value is None else Reference(float(value))

    def _settings(self, row: Floats) -> str:
        entries = {name: row[0, span] for name, span in self.prepared.model.space.parameter_columns.items()}
        return "".join(f" {name}={values[0]:.4g}{',...' * (len(set(values)) > 1)}" for name, values in entries.items())

    def _expectation(self, request: ExpectationRequest) -> Case:
        model = self.prepared.model
        row, output = model.space.pack(request.parameters), model.output_named(request.output)
        reference = self._exact(request, row, output=output)
        if reference is None:
            integrand = OutputIntegrand(model, (output,), row)
            reference = output_reference(integrand, request.statistic, self.samples, self.seed, widen=self.widen)
        label = "proved " * (request.guarantee == "proved") + f"{request.statistic} of {output}{self._settings(row)}"
        return Case(label, request, cast(Any, expectation.KIND.ask), reference)

    def _posterior(self, request: MmseRequest) -> Case:
        model, table = self.prepared.model, self.prepared.likelihood
        (name, *others), data = read_targets(model, request.target), read_data(model, table, request)[0]
        if others:
            raise QueryError(f"target: verify one entry at a time, such as {name.label(model.space)}", "target")
        reference = self._exact(request, data.parameters, target=name.label(model.space)) or posterior_mean(
            Posterior(model, table, data), Target(model, data.parameters, name), 4 * self.samples, self.seed
        )
        given = "".join(
            f" given {group.values[0]:.4g}{',...' * (len(group.values) > 1)}" for group in request.observations[:1]
        )
        label = f"posterior {name.label(model.space)}{self._settings(data.parameters)}{given}"
        return Case(label, request, cast(Any, mmse.KIND.ask), reference)


def _rebuild(prepared: PreparedModel, asked: list[Request], seed: int) -> Answerer:
    """With only the banks that the requests use."""
    outputs = [prepared.model.output_named(r.output if isinstance(r, ExpectationRequest) else None) for r in asked]
    infer = any(isinstance(request, MmseRequest) for request in asked)
    bundle = bundle_model(prepared, BuildContext(seed), time.perf_counter(), list(dict.fromkeys(outputs)), infer=infer)
    return Answerer(bundle, 1)
