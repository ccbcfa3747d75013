"""Answers every request about one bundle."""

from rbcv_core.answering.estimates import estimate_fields, goal_of
from rbcv_core.answering.posteriors import Posteriors
from rbcv_core.contract.answers import Answer, Answers, MmseAnswer, MmseAnswers
from rbcv_core.contract.catalogue import ModelInfo, SimulatedLikelihood
from rbcv_core.contract.requests import ExpectationRequest, ExpectationsRequest, MmseRequest, OutputOptions
from rbcv_core.errors import BundleError, EvaluationError
from rbcv_core.estimation import intervals
from rbcv_core.estimation.estimator import estimate
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.rounds import Task
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.external.base import ExternalModel
from rbcv_core.records import Floats
from rbcv_core.storage.bundle import Bundle
from rbcv_core.storage.store import Store


class Answerer:
    """Immutable, so any number of threads may use one."""

    def __init__(self, bundle: Bundle, version: int) -> None:
        self.bundle = bundle
        self.version = version
        self.space = bundle.model.space
        self.posteriors = Posteriors(bundle, version)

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
        for output in self.bundle.outputs:
            self.expectation(ExpectationRequest(parameters=self.space.typical_parameters, output=output))
        if self.bundle.posterior and self.bundle.example_mmse:
            self.mmse(self.bundle.example_mmse)

    def expectation(self, request: ExpectationRequest) -> Answer:
        return self.answer(self.space.pack(request.parameters), request)

    def expectations(self, request: ExpectationsRequest) -> Answers:
        rows = [self.space.pack(request.parameters | point, f"points[{i}]") for i, point in enumerate(request.points)]
        return Answers(results=[self.answer(row, request) for row in rows])

    def mmse(self, request: MmseRequest) -> MmseAnswer | MmseAnswers:
        return self.posteriors.answer(request)

    def task(self, row: Floats, options: OutputOptions) -> Task:
        model, output = self.bundle.model, self.bundle.model.output_named(options.output)
        stored = self.bundle.banks[output]
        return Task(
            OutputIntegrand(model, output, row),
            STATISTICS[options.statistic],
            stored.bank,
            lambda: [OutputIntegrand(model, output, source) for source in stored.sources],
            options.seed,
        )

    def answer(self, row: Floats, options: OutputOptions) -> Answer:
        bundle, output, task = self.bundle, self.bundle.model.output_named(options.output), self.task(row, options)
        outcome = estimate(task, goal_of(options, bundle.defaults))
        model_error = None
        if bundle.discretisation:
            unit = self.space.to_unit(row)
            model_error = bundle.discretisation.estimate(output, options.statistic, outcome.estimate, unit)
        return Answer(
            model=bundle.name,
            version=self.version,
            output=output,
            statistic=options.statistic,
            parameters=self.space.unpack(row),
            estimated_model_error=model_error,
            **estimate_fields(task, outcome, options.confidence),
        )
