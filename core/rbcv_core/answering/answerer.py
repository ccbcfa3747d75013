"""Answers every request about one bundle."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, cast

import numpy as np

from rbcv_core.answering.batches import Batches
from rbcv_core.answering.bounded import proved_fields
from rbcv_core.answering.estimates import estimate_fields, goal_of
from rbcv_core.answering.overflow import NotFiniteError, finite_arithmetic
from rbcv_core.answering.posteriors import Posteriors
from rbcv_core.answering.surfaces import Grid
from rbcv_core.contract.answers import Answer, Answers, Estimate, MmseAnswer, MmseAnswers
from rbcv_core.contract.catalogue import ModelInfo, SimulatedLikelihood
from rbcv_core.contract.requests import ExpectationRequest, ExpectationsRequest, MmseRequest, Options, OutputOptions
from rbcv_core.contract.surfaces import Surface, SurfaceRequest
from rbcv_core.errors import BundleError, EvaluationError, QueryError
from rbcv_core.estimation import intervals
from rbcv_core.estimation.estimator import Outcome, estimate
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.estimation.task import Task
from rbcv_core.external.base import ExternalModel
from rbcv_core.inference.question import read_targets
from rbcv_core.records import Floats
from rbcv_core.storage.bundle import Bundle
from rbcv_core.storage.store import Store


class Answerer:
    """Any number of threads may use one."""

    def __init__(self, bundle: Bundle, version: int) -> None:
        self.bundle = bundle
        self.version = version
        self.space = bundle.model.space
        self.posteriors = Posteriors(bundle, version)
        self._batches: dict[str, Batches] = {}

    @classmethod
    def open(cls, store: Store, name: str, version: int, *, allow_code: bool) -> "Answerer":
        """Read a stored version. An external model is tried, to see that it is still the one that was built."""
        bundle = store.read(name, version)
        try:
            if isinstance(bundle.model, ExternalModel) and not allow_code:
                raise BundleError(f"a {bundle.kind} model runs code or calls out, so it loads only with --allow-code")
            bundle.model.require_unchanged()
        except (BundleError, EvaluationError) as error:
            raise BundleError(f"{name} version {version}: {error}") from error.__cause__
        return cls(bundle, version)

    def info(self, versions: list[int]) -> ModelInfo:
        bundle, table = self.bundle, self.bundle.likelihood
        likelihood = SimulatedLikelihood.model_validate(table, from_attributes=True) if table else None
        return ModelInfo(
            name=bundle.name,
            version=self.version,
            versions=versions,
            description=bundle.description,
            kind=bundle.kind,
            parameters=self.space.parameters,
            random=self.space.inputs,
            outputs=bundle.outputs,
            max_samples=bundle.defaults.max_samples,
            simulated_likelihood=likelihood,
            example_mmse=bundle.example_mmse,
            build=bundle.build,
        )

    def warm(self) -> None:
        """Compile kernels and fill caches as a first query would, but spend none of an external model's time."""
        intervals.compile_kernels()
        if not self.bundle.model.cheap:
            return
        with suppress(NotFiniteError):  # Other outputs and parameters may still have answers.
            for output in self.bundle.outputs:
                self.expectation(ExpectationRequest(parameters=self.space.typical_parameters, output=output))
            if self.bundle.posterior and self.bundle.example_mmse:
                self.mmse(self.bundle.example_mmse)

    @finite_arithmetic()
    def expectation(self, request: ExpectationRequest) -> Answer:
        return self._answers(self.space.pack(request.parameters), request)[0]

    @finite_arithmetic()
    def expectations(self, request: ExpectationsRequest) -> Answers:
        rows = [self.space.pack(request.parameters | point, f"points[{i}]") for i, point in enumerate(request.points)]
        return Answers(results=self._answers(np.concatenate(rows), request))

    @finite_arithmetic()
    def mmse(self, request: MmseRequest) -> MmseAnswer | MmseAnswers:
        return self.posteriors.answer(request)

    @finite_arithmetic()
    def surface(self, request: SurfaceRequest) -> Surface:
        grid, model = Grid(self.space, request), self.bundle.model
        # Bonferroni's bound holds however the points' errors are correlated.
        risk = (1 - request.confidence) / request.points
        options = request.model_copy(update={"confidence": 1 - risk}) if request.simultaneous else request
        if request.observations is None:
            output = model.output_named(request.output)
            found = self._estimates(grid.rows, output, options)
            points = (Estimate(estimated_model_error=None, **fields) for fields in found)
        else:
            target, *others = read_targets(model, request.target)
            output = target.label(self.space)
            if others:
                raise QueryError(f"target: a surface takes one entry, such as {output}", "target", request.target)
            points = (self._posterior_point(row, options) for row in grid.rows)
        return Surface(
            model=self.bundle.name,
            version=self.version,
            output=output if request.observations is None else None,
            target=None if request.observations is None else output,
            statistic=request.statistic if request.observations is None else "posterior_mean",
            confidence=request.confidence,
            simultaneous=request.simultaneous,
            guarantee=request.guarantee,
            **grid.gathered(points),
        )

    def _posterior_point(self, row: Floats, request: SurfaceRequest) -> Estimate:
        shared = {name: getattr(request, name) for name in (*Options.model_fields, "target", "observations")}
        return cast(MmseAnswer, self.mmse(MmseRequest.model_construct(parameters=self.space.unpack(row), **shared)))

    def _estimates(self, rows: Floats, output: str, options: OutputOptions) -> Iterator[dict[str, Any]]:
        """The fields of an `Estimate` at each row of parameters."""
        if options.guarantee == "proved":
            return (proved_fields(self.bundle, output, row, options) for row in rows)
        outcomes = self._outcomes(rows, output, options)
        return (estimate_fields(task, outcome, options.confidence) for task, outcome in outcomes)

    def _outcomes(self, rows: Floats, output: str, options: OutputOptions) -> Iterator[tuple[Task, Outcome]]:
        model, stored = self.bundle.model, self.bundle.banks[output]
        statistic, goal = STATISTICS[options.statistic], goal_of(options, self.bundle.defaults)
        integrands: Iterable[OutputIntegrand] = (OutputIntegrand(model, output, row) for row in rows)
        from_bank = options.seed is None and stored.bank.calibrations[statistic.name].use_controls
        if len(rows) > 1 and from_bank and model.cheap:
            if output not in self._batches:
                self._batches[output] = Batches(model, output, stored.bank)
            integrands = self._batches[output].integrands(rows)

        def sources() -> list[OutputIntegrand]:
            return [OutputIntegrand(model, output, source) for source in stored.sources]

        # A rare jump may show in the bound alone, so every draw needs one.
        two_levels = model.shape((output,)) != "jumping"
        for integrand in integrands:
            task = Task(integrand, statistic, stored.bank, sources, options.seed, two_levels=two_levels)
            yield task, estimate(task, goal)

    def _answers(self, rows: Floats, options: OutputOptions) -> list[Answer]:
        bundle, output = self.bundle, self.bundle.model.output_named(options.output)
        errors = bundle.discretisation
        return [
            Answer(
                model=bundle.name,
                version=self.version,
                output=output,
                statistic=options.statistic,
                parameters=self.space.unpack(row),
                estimated_model_error=errors.estimate(
                    output, options.statistic, fields["estimate"], self.space.to_unit(row)
                )
                if errors
                else None,
                **fields,
            )
            for row, fields in zip(rows, self._estimates(rows, output, options), strict=True)
        ]
