"""Verifies one spec: picks the queries, finds their references, and runs the checks."""

import functools
import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast, get_args

import numpy as np
from threadpoolctl import threadpool_limits

from rbcv_core.answering import Answerer
from rbcv_core.contract.display import quantity
from rbcv_core.contract.names import Guarantee, RiskName, StatisticName
from rbcv_core.contract.posteriors import MmseRequest
from rbcv_core.contract.requests import ExpectationRequest, StatisticOptions, read_request
from rbcv_core.contract.verification import Verification
from rbcv_core.errors import QueryError
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.inference.posterior import Posterior, Target
from rbcv_core.inference.question import read_data, read_targets
from rbcv_core.queries import expectation, mmse
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.validation import Number, Strict
from rbcv_offline.bank.undefined import with_threshold
from rbcv_offline.builder import bundle_model
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import held_out_set
from rbcv_offline.inference.synthetic import synthetic_request
from rbcv_offline.modelling import make_model
from rbcv_offline.prepared import PreparedModel
from rbcv_offline.spec.reading import LoadedSpec
from rbcv_offline.verification.bounds import check_bounds
from rbcv_offline.verification.coverage import Case, measure_coverage
from rbcv_offline.verification.emulated import emulated_coverage, reference_samples, require_agreed
from rbcv_offline.verification.posterior_reference import posterior_reference
from rbcv_offline.verification.reference import Reference, output_reference
from rbcv_offline.verification.risk_reference import risk_reference

Known = Callable[[Mapping[str, Any]], float | None]
"""Takes a request, with its parameters filled in, and returns the exact answer or None."""

Request = ExpectationRequest | MmseRequest

_REFERENCE_FACTOR = 16  # times the samples of a bank, or of a first direct round
_RISK_FACTOR = 4  # times that again, where runs are cheap: few draws lie in a tail
_CHOSEN_LEVEL, _THRESHOLD_DRAWS = 0.95, 256  # A brute-force reference is sharp enough only in so near a tail.
_MOMENTS: tuple[StatisticName, ...] = ("mean", "variance")


class _Choices(Strict):
    statistics: Sequence[StatisticName] = ()
    guarantee: Guarantee = "calibrated"
    exact: Number | None = None


def verify_spec(
    loaded: LoadedSpec,
    context: BuildContext,
    *,
    rebuilds: int,
    solves: int,
    requests: Sequence[Mapping[str, Any]] | None = None,
    known: Known | None = None,
    guarantee: Guarantee = "calibrated",
    statistics: Sequence[StatisticName] | None = None,
) -> Verification:
    if requests and statistics:
        raise QueryError("statistics: cannot be combined with requests, which name their own", "statistics")
    choices = read_request(_Choices, {"guarantee": guarantee, "statistics": statistics or _MOMENTS})
    asked = [_read(request, choices.guarantee) for request in requests or []]
    chosen = [
        (name, statistic)
        for name, output in loaded.spec.model.outputs.items()
        for statistic in choices.statistics
        if output.bounds or choices.guarantee != "proved" or statistic in get_args(RiskName)
    ]
    if not chosen and not asked:
        raise QueryError("guarantee: a proved interval needs an output with bounds = [low, high]", "guarantee")
    if loaded.spec.emulator:
        if not asked and (choices.guarantee == "proved" or set(choices.statistics) & set(get_args(RiskName))):
            raise QueryError("an emulator certifies only moments, and proves nothing: verify a request that has `runs`")
        references = sum(exact is None for _, exact in asked) if asked else rebuilds * len(chosen)
        require_agreed(loaded.spec, rebuilds, references, [request for request, _ in asked])
    with threadpool_limits(1):
        prepared = with_threshold(make_model(loaded, context, estimate_error=False))
        spec, bank = prepared.spec, prepared.spec.bank
        samples = _REFERENCE_FACTOR * max(bank.replicates * bank.replicate_samples, bank.direct_samples)
        widen = bank.widen
        if spec.emulator:
            samples, widen = reference_samples(spec), widen and prepared.model.cheap
        if not prepared.model.cheap:
            context.announce(
                f"Verifying repeats that build {rebuilds} times, and takes {samples:,} for each reference."
            )
        if not (asked or spec.emulator):
            asked = [(request, None) for request in _chosen_requests(prepared, context, chosen, choices.guarantee)]
        plain = PreparedModel(spec, prepared.model, likelihood=prepared.likelihood)
        maker = _Cases(plain, samples, context.seed, widen, known)
        cases = context.map("References", maker.case, asked)
        bounds = check_bounds(prepared.model, prepared.system, solves, context) if prepared.system and solves else []
        rebuild = functools.partial(_rebuild, plain, [case.request for case in cases])
        if spec.emulator:
            coverage = emulated_coverage(
                rebuild, lambda seed: cases or maker.at_random(chosen, seed), rebuilds, context
            )
        else:
            coverage = measure_coverage(rebuild, cases, rebuilds, context)
    passed = all(c.passed for check in coverage for c in check.coverages) and not any(b.violations for b in bounds)
    return Verification(model=spec.name, rebuilds=rebuilds, coverage=coverage, bounds=bounds, passed=passed)


def _read(body: Mapping[str, Any], guarantee: Guarantee) -> tuple[Request, float | None]:
    """The request, and the value of its key `exact`."""
    if not isinstance(body, Mapping):
        return read_request(ExpectationRequest, body), None
    body = {"guarantee": guarantee, **body}
    exact = read_request(_Choices, {"exact": body.pop("exact", None)}).exact
    return read_request(MmseRequest, body) if "observations" in body else read_request(ExpectationRequest, body), exact


def _chosen_requests(
    prepared: PreparedModel, context: BuildContext, chosen: list[tuple[str, StatisticName]], guarantee: Guarantee
) -> list[Request]:
    """At two scattered parameter values: each of the outputs' `chosen` statistics, and a synthetic posterior mean."""
    model, generator = prepared.model, context.key(Stream.VERIFY, 6).generator()
    rows, size = held_out_set(model.space, context.key(Stream.VERIFY, 3), 2), max(model.sizes)

    def request(output: str, row: Floats, statistic: StatisticName) -> Request:
        body: dict[str, Any] = {"parameters": model.space.unpack(row), "output": output, "statistic": statistic}
        if statistic == "probability":
            draws = streams.sobol(context.key(Stream.VERIFY, 9), _THRESHOLD_DRAWS, model.space.dimension).points
            values = model.approximate(model.output_named(output), row[None], draws, size)
            # Below the largest value, which may be an atom.
            threshold = min(np.quantile(values, _CHOSEN_LEVEL), values[values < values.max()].max(initial=values.min()))
            body["above"] = float(f"{threshold:.8g}")
        elif statistic in get_args(RiskName):
            body["level"] = _CHOSEN_LEVEL
        return ExpectationRequest(**body, guarantee=guarantee)

    requests = [
        request(output, row, statistic)
        for output, pairs in itertools.groupby(chosen, key=lambda pair: pair[0])
        for row, (_, statistic) in itertools.product(rows, pairs)
    ]
    if (inference := prepared.spec.inference) and guarantee != "proved" and any(name == "mean" for _, name in chosen):
        requests += [synthetic_request(model, inference, row[None], size, generator, i) for i, row in enumerate(rows)]
    return requests


@dataclass(frozen=True)
class _Cases:
    prepared: PreparedModel
    samples: int
    seed: int
    widen: bool
    known: Known | None

    def case(self, asked: tuple[Request, float | None]) -> Case:
        request, exact = asked
        cases = self if exact is None else replace(self, known=lambda _: exact)
        return cases._posterior(request) if isinstance(request, MmseRequest) else cases._expectation(request)

    def at_random(self, chosen: list[tuple[str, StatisticName]], seed: int) -> list[Case]:
        """At parameters that are uniform on their ranges' scales. The middle entry stands for an array."""
        model, cases = self.prepared.model, []
        unit = Key(seed, Stream.VERIFY, stage=3).generator().random((1, model.space.parameter_count))
        for output, statistic in chosen:
            entry = model.output_entries[output][model.widths[output] // 2]
            parameters = model.space.unpack(model.space.from_unit(unit)[0])
            request = ExpectationRequest(parameters=parameters, output=entry, statistic=statistic)
            label = f"emulated {quantity(entry, statistic, request.levels)} at random parameters"
            cases.append(replace(replace(self, seed=seed)._expectation(request), label=label))
        return cases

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
        integrand = OutputIntegrand(model, (output,), row)
        if reference is None and request.is_risk:
            samples = self.samples * (_RISK_FACTOR if model.cheap else 1)
            reference = risk_reference(integrand, request, samples, self.seed, widen=self.widen)
        elif reference is None:
            reference = output_reference(integrand, request.statistic, self.samples, self.seed, widen=self.widen)
        label = "proved " * (request.guarantee == "proved") + quantity(output, request.statistic, request.levels)
        label += self._settings(row)
        return Case(label, request, cast(Any, expectation.KIND.ask), reference)

    def _posterior(self, request: MmseRequest) -> Case:
        model, table = self.prepared.model, self.prepared.likelihood
        (name, *others), data = read_targets(model, request.target), read_data(model, table, request)[0]
        if others:
            raise QueryError(f"target: verify one entry at a time, such as {name.label(model.space)}", "target")
        reference = self._exact(request, data.parameters, target=name.label(model.space)) or posterior_reference(
            Posterior(model, table, data), Target(model, data.parameters, name), request, 4 * self.samples, self.seed
        )
        given = "".join(
            f" given {group.values[0]:.4g}{',...' * (len(group.values) > 1)}" for group in request.observations[:1]
        )
        target = name.label(model.space)
        about = quantity(target, request.statistic, request.levels) if request.is_risk else target
        label = f"posterior {about}{self._settings(data.parameters)}{given}"
        return Case(label, request, cast(Any, mmse.KIND.ask), reference)


def _rebuild(prepared: PreparedModel, asked: list[StatisticOptions], seed: int) -> Answerer:
    """With only the banks that the requests use."""
    outputs = [prepared.model.output_named(r.output if isinstance(r, ExpectationRequest) else None) for r in asked]
    infer = any(isinstance(request, MmseRequest) for request in asked)
    tails = any(isinstance(request, ExpectationRequest) and request.is_risk for request in asked)
    bundle = bundle_model(
        prepared, BuildContext(seed), time.perf_counter(), list(dict.fromkeys(outputs)), infer=infer, tails=tails
    )
    return Answerer.of(bundle, 1)
