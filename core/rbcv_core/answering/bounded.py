"""Outputs with `bounds`: checks their samples, and answers requests for proved intervals."""

from typing import Any

import numpy as np

from rbcv_core.answering.estimates import goal_of
from rbcv_core.contract.answers import ErrorBudget, Interval
from rbcv_core.contract.requests import OutputOptions
from rbcv_core.errors import EvaluationError, QueryError
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.proved import Enclosure, prove, round_off
from rbcv_core.models.base import Bounded, Model
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.storage.bundle import Bundle


def require_within(
    bounds: list[float], found: Bounded, model: Model, output: str, parameters: Floats, draws: Floats
) -> None:
    """Raise at the sample farthest outside `bounds`, unless its surrogate bound and round-off explain that."""
    (low, high), values = bounds, found.values.ravel()
    excess = np.maximum(low - values, values - high) - found.bounds.ravel()
    if (excess > round_off(low, high)).any():
        sample = int(np.nanargmax(excess))
        raise EvaluationError(
            f"output {output!r} is {values[sample]} at {model.space.describe(parameters, draws, sample)}, outside its "
            f"bounds [{low:.15g}, {high:.15g}]. They must hold wherever the inputs can fall: "
            f"correct model.outputs.{output}.bounds, or the model"
        )


class _Checked(OutputIntegrand):
    def __init__(self, model: Model, output: str, parameters: Floats, bounds: list[float]) -> None:
        super().__init__(model, output, parameters)
        self._bounds = bounds

    def evaluate(self, points: Floats, size: int) -> Bounded:
        found, draws = super().evaluate(points, size), self.model.space.scatter(points, self.columns)
        require_within(self._bounds, found, self.model, self.output, self.parameters, draws)
        return found


def proved_fields(bundle: Bundle, output: str, row: Floats, options: OutputOptions) -> dict[str, Any]:
    """The fields of an `Estimate` at the parameters `row`."""
    bounds = bundle.outputs[output].bounds
    if bounds is None:
        message = (
            f"guarantee: a proved interval needs the output's range, and {output!r} has none: "
            f"give model.outputs.{output}.bounds = [low, high] in the spec, and build again"
        )
        raise QueryError(message, "guarantee", options.guarantee, "calibrated")
    goal, key = goal_of(options, bundle.defaults), Key(bundle.build.seed, Stream.DIRECT, options.seed)
    enclosure = Enclosure(_Checked(bundle.model, output, row, bounds), bounds[0], bounds[1], options.statistic)
    first = bundle.banks[output].bank.direct_samples
    found = prove(enclosure, key, 1 - goal.confidence, goal.tolerance, first, goal.max_samples)

    tolerance, warnings = goal.tolerance(found.estimate), []
    if tolerance is not None and found.reach > tolerance:
        if found.surrogate > found.sampling:
            limit = "the surrogate's bound is the limit"
        elif goal.abs_tol is None and found.lower <= 0 <= found.upper:
            limit = "the value may be zero, which no rel_tol can resolve: give abs_tol"
        else:
            limit = f"max_samples = {goal.max_samples} allows no better with a proved interval"
        warnings.append(f"not converged: the half-width is {found.reach:.2g}, not {tolerance:.2g}; {limit}")
    return {
        "estimate": found.estimate,
        "interval": Interval(lower=found.lower, upper=found.upper, confidence=goal.confidence),
        "certified": True,
        "converged": not warnings,
        "guarantee": "proved",
        "error_budget": ErrorBudget(sampling=found.sampling, bank=0.0, surrogate=found.surrogate),
        "method": "direct",
        "samples": found.samples,
        "controls": 0,
        "basis_size": max(bundle.model.sizes) or None,
        "variance_reduction": found.variance_reduction,
        "warnings": warnings,
    }
