"""An opened bundle: what the kinds of query compute their answers from."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from rbcv_core.answering.bounded import proved_estimates
from rbcv_core.answering.counted import proved_distribution, proved_risks
from rbcv_core.answering.distributions import Curve, distribution
from rbcv_core.answering.gradients import Gradients
from rbcv_core.answering.marginals import Marginals
from rbcv_core.answering.model_errors import noted_error
from rbcv_core.answering.outputs import Outputs
from rbcv_core.answering.overflow import finite_arithmetic
from rbcv_core.answering.posteriors import Posteriors
from rbcv_core.answering.risks import Risks, reliability
from rbcv_core.answering.sensitivities import sobol_indices
from rbcv_core.contract.answers import Answer
from rbcv_core.contract.catalogue import ModelInfo, ModelSummary, SimulatedLikelihood
from rbcv_core.contract.marginals import InputSummary
from rbcv_core.contract.names import Promise
from rbcv_core.contract.posteriors import MmseAnswer, MmseRequest
from rbcv_core.contract.requests import Options, OutputOptions, PointOptions
from rbcv_core.errors import BundleError, EvaluationError, QueryError
from rbcv_core.estimation.estimates import Estimates, Numbers
from rbcv_core.external.base import ExternalModel
from rbcv_core.inference.question import read_targets
from rbcv_core.models.base import Entries
from rbcv_core.records import Flags, Floats
from rbcv_core.risk.statistics import Probability, Quantile, risk_statistic
from rbcv_core.storage.bundle import Bundle
from rbcv_core.storage.store import Store

Request = TypeVar("Request")
Reply = TypeVar("Reply")


class Answerer:
    """Any number of threads may use one."""

    def __init__(self, bundle: Bundle, version: int) -> None:
        self.bundle = bundle
        self.version = version
        self.space = bundle.model.space
        self.source: dict[str, Any] = {"model": bundle.name, "version": version}  # the fields of a `Source`
        self.outputs = Outputs(bundle)
        self.risks = Risks(bundle)
        self.gradients = Gradients(bundle, self.risks)
        self.posteriors = Posteriors(bundle, version)

    @staticmethod
    def of(bundle: Bundle, version: int, *, allow_code: bool = True) -> "Answerer":
        """The kind that suits the bundle."""
        from rbcv_core.answering.emulated import Emulated

        return Emulated(bundle, version, allow_code=allow_code) if bundle.emulator else Answerer(bundle, version)

    @classmethod
    def open(cls, store: Store, name: str, version: int, *, allow_code: bool) -> "Answerer":
        """Read a stored version. An external model is tried, to see that it is still the one that was built."""
        bundle = store.read(name, version)
        if bundle.emulator:
            return cls.of(bundle, version, allow_code=allow_code)
        try:
            if isinstance(bundle.model, ExternalModel) and not allow_code:
                raise BundleError(f"a {bundle.kind} model runs code or calls out, so it loads only with --allow-code")
            bundle.model.require_unchanged()
        except (BundleError, EvaluationError) as error:
            raise BundleError(f"{name} version {version}: {error}") from error.__cause__
        return cls(bundle, version)

    def summary(self, versions: list[int]) -> ModelSummary:
        bundle = self.bundle
        return ModelSummary(
            name=bundle.name,
            version=self.version,
            versions=versions,
            description=bundle.description,
            kind=bundle.kind,
            parameters=self.space.parameters,
            random=self.space.inputs,
            outputs=bundle.outputs,
        )

    def info(self, versions: list[int]) -> ModelInfo:
        bundle, table = self.bundle, self.bundle.likelihood
        likelihood = SimulatedLikelihood.model_validate(table, from_attributes=True) if table else None
        return ModelInfo(
            **dict(self.summary(versions)),
            max_samples=bundle.defaults.max_samples,
            cheap=bundle.model.cheap,
            simulated_likelihood=likelihood,
            example_mmse=bundle.example_mmse,
            build=bundle.build,
            correlations=self.space.correlations,
            typical_parameters=self.space.typical_parameters,
            marginals=self._typical_marginals,
        )

    @cached_property
    def _typical_marginals(self) -> dict[str, InputSummary]:
        try:
            return Marginals(self.space, self.space.pack(self.space.typical_parameters)).summaries
        except EvaluationError:  # A law that fails at these parameters may hold at others.
            return {}

    def run(self, function: Callable[["Answerer", Request], Reply], request: Request) -> Reply:
        """Call a query kind's function, and turn any overflow in it into an error."""
        if (runs := getattr(request, "runs", None)) and not self.bundle.emulator:
            raise QueryError("runs: this model has no emulator; max_samples limits its runs", "runs", runs)
        with finite_arithmetic():
            return function(self, request)

    def promise(self, options: Options) -> Promise:
        return options.guarantee

    def is_dear(self, options: Options) -> bool:
        """Whether the request runs a model that may be slow."""
        return not self.bundle.model.cheap

    def half(self, part: int) -> "Answerer":
        """With every other replicate of each bank's means. Parts 0 and 1 have independent errors."""

        def halved(stored: Any) -> Any:
            return stored and stored.replaced(bank=stored.bank.replaced(products=stored.bank.products[part::2]))

        bundle = self.bundle
        banks = {
            "banks": [*map(halved, bundle.banks)],
            "risk_banks": [*map(halved, bundle.risk_banks)],
            "smoothed": {output: halved(stored) for output, stored in bundle.smoothed.items()},
            "posterior": halved(bundle.posterior),
        }
        return Answerer(bundle.replaced(**banks), self.version)

    def sobol_indices(self, row: Floats, entry: str, groups: Flags, options: Options) -> Estimates:
        return sobol_indices(self.outputs, row, entry, groups, options)

    def estimates(self, rows: Floats, entries: Entries, options: OutputOptions) -> Estimates:
        """A statistic of entries of one output, at each row of parameters, with the asked guarantee."""
        found = self._estimates(rows, entries, options)
        if options.statistic == "probability" and self.bundle.discretisation:
            for point, entry in np.ndindex(len(rows), len(entries)):  # A band has only warnings to show this in.
                noted_error(self.bundle, rows[[point]], entries[entry], options, found, (point, entry))
        return found

    def _estimates(self, rows: Floats, entries: Entries, options: OutputOptions) -> Estimates:
        statistic, proved = risk_statistic(options), options.guarantee == "proved"
        if proved and not isinstance(statistic, Probability | Quantile):
            return proved_estimates(self.bundle, rows, entries, options)
        # Without random inputs, one run decides.
        if proved and isinstance(statistic, Probability | Quantile) and len(self.bundle.model.columns(entries)):
            return proved_risks(self.bundle, rows, entries, statistic, options)
        if statistic:
            return self.risks.estimates(rows, entries, statistic, options)
        return self.outputs.estimates(rows, entries, options)

    def distribution(self, row: Floats, entry: str, values: list[float] | None, count: int, options: Options) -> Curve:
        """At the ascending `values`, or at up to `count` that it chooses, with the asked guarantee."""
        if not len(self.bundle.model.columns((entry,))):  # One run gives the place of the only step.
            step = self.risks.estimates(row, (entry,), Quantile(0.5), options).table
            thresholds = np.array(values or step[0, 0])
            table = step.repeat(len(thresholds), axis=2)
            table[:3] = thresholds >= step[[0, 2, 1]]
            return Curve(thresholds, Estimates(table, {}), np.zeros(len(thresholds)))
        if options.guarantee == "proved":
            return proved_distribution(self.bundle, row, entry, values, count, options)
        return distribution(self.risks, row, entry, values, count, options)

    def answers(self, rows: Floats, options: OutputOptions) -> list[Answer]:
        """The full answer about one scalar, at each row of parameters."""
        if not (isinstance(options, PointOptions) and options.gradient):
            return self._answers(rows, options)
        plain = self._answers(rows, self.gradients.for_value(options))
        return [self.gradients.added(answer, row[None], options) for answer, row in zip(plain, rows, strict=True)]

    def _answers(self, rows: Floats, options: OutputOptions) -> list[Answer]:
        output, errors = self.bundle.model.output_named(options.output), self.bundle.discretisation
        found, answers = self._estimates(rows, (output,), options), []
        units = self.space.to_unit(rows) if errors else rows
        for point in range(len(rows)):
            error = None
            if errors and options.is_risk:
                error = noted_error(self.bundle, rows[[point]], output, options, found, (point, 0))
            elif errors:
                error = errors.estimate(output, options.statistic, found.table.item(0, point, 0), units[point])
            answers.append(
                Answer(
                    **self.source,
                    **found.fields(point, 0, options.confidence),
                    **reliability(self.space, rows[[point]], options, found, point),
                    output=output,
                    statistic=options.statistic,
                    guarantee=self.promise(options),
                    parameters=self.space.unpack(rows[point]),
                    estimated_model_error=error,
                )
            )
        return answers

    def posterior_estimates(self, rows: Floats, request: MmseRequest) -> tuple[str, Estimates]:
        """The label of a scalar target, and its posterior statistic at each row. Each row needs a search of its own."""
        target, *others = read_targets(self.bundle.model, request.target)
        label = target.label(self.space)
        if others:
            raise QueryError(f"target: a surface takes one entry, such as {label}", "target", request.target)
        found = Estimates.blank(len(rows), 1)
        for point, row in enumerate(rows):
            asked = request.model_copy(update={"parameters": self.space.unpack(row)})
            answer = cast(MmseAnswer, self.posteriors.answer(asked))
            fields = vars(answer) | vars(answer.interval) | vars(answer.error_budget)
            found.table[:, point, 0] = [fields[name] or 0 for name in Numbers._fields]
            if answer.warnings:
                found.warnings[point, 0] = answer.warnings
        return label, found
