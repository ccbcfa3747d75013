"""Turns requests about one bundle into tasks for the estimator, and its outcomes into answers."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from rbcv_core.contract.answers import Answer, Answers, ErrorBudget, Interval
from rbcv_core.contract.catalogue import ModelInfo
from rbcv_core.contract.requests import ExpectationRequest, ExpectationsRequest, Options, OutputOptions
from rbcv_core.errors import QueryError, unknown
from rbcv_core.estimation.estimator import Goal, Outcome, estimate
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.rounds import Task
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.records import Floats
from rbcv_core.storage.bundle import Bundle, QueryDefaults


class Answerer:
    """Immutable, so any number of threads may use one."""

    def __init__(self, bundle: Bundle, version: int) -> None:
        self.bundle = bundle
        self.version = version
        self.space = bundle.model.space

    def info(self, versions: list[int]) -> ModelInfo:
        bundle = self.bundle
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
            build=bundle.build,
        )

    @cached_property
    def typical_parameters(self) -> dict[str, float | list[float]]:
        """Each parameter's default, or else the middle of its range."""
        middle = self.space.unpack(self.space.from_unit(np.full((1, self.space.parameter_count), 0.5)))
        for name, parameter in self.space.parameters.items():
            rounded = float(f"{np.ravel(middle[name])[0]:.2g}")
            if parameter.default is not None:
                middle[name] = parameter.default
            elif not parameter.complaint(rounded):
                middle[name] = rounded
        return middle

    def warm(self) -> None:
        """Compile the kernels and fill the caches that a first query would."""
        for output in self.bundle.outputs:
            self.expectation(ExpectationRequest(parameters=self.typical_parameters, output=output))

    def expectation(self, request: ExpectationRequest) -> Answer:
        return self.answer(self.space.pack(request.parameters), request)

    def expectations(self, request: ExpectationsRequest) -> Answers:
        rows = [self.space.pack(request.parameters | point, f"points[{i}]") for i, point in enumerate(request.points)]
        return Answers(results=[self.answer(row, request) for row in rows])

    def output_named(self, name: str | None, field: str = "output") -> str:
        outputs = self.bundle.outputs
        if name is None:
            return next(iter(outputs))
        if name not in outputs:
            raise QueryError(f"{field}: {unknown('output', name, outputs)}", field, name, ", ".join(outputs))
        return name

    def task(self, row: Floats, options: OutputOptions) -> Task:
        model, output = self.bundle.model, self.output_named(options.output)
        stored = self.bundle.banks[output]
        return Task(
            OutputIntegrand(model, output, row),
            STATISTICS[options.statistic],
            stored.bank,
            lambda: [OutputIntegrand(model, output, source) for source in stored.sources],
            options.seed,
        )

    def answer(self, row: Floats, options: OutputOptions) -> Answer:
        bundle, output, task = self.bundle, self.output_named(options.output), self.task(row, options)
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


def goal_of(options: Options, defaults: QueryDefaults) -> Goal:
    """A request that names any tolerance replaces both of the model's."""
    tolerances = defaults if options.rel_tol is None and options.abs_tol is None else options
    return Goal(
        options.confidence,
        tolerances.rel_tol,
        tolerances.abs_tol,
        options.max_samples or defaults.max_samples,
    )


def estimate_fields(task: Task, outcome: Outcome, confidence: float) -> dict[str, Any]:
    """The fields of an `Estimate`."""
    result, scale = outcome.round, outcome.scale
    widths, plan = result.widths, result.plan
    return {
        "estimate": outcome.estimate,
        "interval": Interval(lower=outcome.lower, upper=outcome.upper, confidence=confidence),
        "certified": not result.doubts,
        "converged": outcome.converged,
        "error_budget": ErrorBudget(
            sampling=scale * math.hypot(widths.sampling, widths.correction),
            bank=scale * widths.bank,
            surrogate=scale * widths.surrogate,
        ),
        "method": plan.method,
        "samples": outcome.samples,
        "controls": len(task.bank.controls) if plan.method == "bank" else 0,
        "basis_size": plan.fine or None,
        "variance_reduction": result.variance_reduction,
        "warnings": outcome.warnings,
    }
