"""Outputs with `bounds`: checks their samples, and answers requests for proved moments."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rbcv_core.answering.estimates import goal_of
from rbcv_core.contract.requests import OutputOptions
from rbcv_core.errors import EvaluationError, QueryError
from rbcv_core.estimation.caveats import shortfall
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.proved import PROVABLE, Enclosure, Proved, prove, proved_limit, round_off
from rbcv_core.models.base import Bounded, Entries, Model
from rbcv_core.models.domain import SAFETY, Part
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.storage.bundle import Bundle


@dataclass(frozen=True)
class _WithStandIn(Enclosure):
    """A stand-in moves the mean of a term in [0, 1] by at most its probability, for each of the term's points."""

    part: Callable[[], Part]  # A black box may show it only while it is sampled.

    @property
    def slack(self) -> float:
        return super().slack + SAFETY * self.points * self.part().probability


def table_within(bounds: list[float], model: Model, entries: Entries, parameters: Floats, draws: Floats) -> Bounded:
    """Entries of one output, on the model's largest size, checked against `bounds`."""
    found = model.bounded_table(entries, parameters, draws, max(model.sizes))
    require_within(bounds, found, model, entries, parameters, draws)
    return found


def require_within(
    bounds: list[float], found: Bounded, model: Model, entries: Entries, parameters: Floats, draws: Floats
) -> None:
    """Raises at the sample farthest outside `bounds`, unless its surrogate bound and round-off explain that."""
    low, high = bounds
    excess = np.maximum(low - found.values, found.values - high) - found.bounds
    if (excess > round_off(low, high)).any():
        sample, entry = divmod(int(np.nanargmax(excess)), len(entries))
        raise EvaluationError(
            f"output {entries[entry]!r} is {found.values[sample, entry]} at "
            f"{model.space.describe(parameters, draws, sample)}, outside its bounds [{low:.15g}, {high:.15g}]. "
            "They must hold wherever the inputs can fall: "
            f"correct model.outputs.{model.by_label[entries[entry]].output}.bounds, or the model"
        )


def proved_estimates(bundle: Bundle, rows: Floats, entries: Entries, options: OutputOptions) -> Estimates:
    """The proved estimates of entries of one output, at each row of parameters."""
    model, output = bundle.model, bundle.model.by_label[entries[0]].output
    if options.statistic not in PROVABLE:
        provable = ", ".join([*PROVABLE, "probability", "quantile"])
        message = f"guarantee: {options.statistic!r} has no proved interval; these have one: {provable}"
        raise QueryError(message, "guarantee", options.guarantee, "calibrated")
    if (bounds := bundle.outputs[output].bounds) is None:
        message = (
            f"guarantee: a proved interval needs the output's range, and {output!r} has none: "
            f"give model.outputs.{output}.bounds = [low, high] in the spec, and build again"
        )
        raise QueryError(message, "guarantee", options.guarantee, "calibrated")
    goal, key = goal_of(options, bundle.defaults), Key(bundle.build.seed, Stream.DIRECT, options.seed)
    columns, first = model.columns(entries), bundle.bank_for(entries[0]).bank.direct_samples

    def evaluate(row: Floats, points: Floats) -> Bounded:
        return table_within(bounds, model, entries, row[None], model.space.scatter(points, columns))

    def tolerance(estimates: Floats) -> Floats:
        wanted = goal.tolerances(estimates)
        return np.full_like(estimates, np.inf) if wanted is None else wanted

    estimates = Estimates.blank(len(rows), len(entries))
    numbers = estimates.numbers
    numbers.certified[:], numbers.basis_size[:] = True, max(model.sizes)
    for point, row in enumerate(rows):
        part = partial(model.domain.part, entries, row[None])
        enclosure = _WithStandIn(
            partial(evaluate, row), len(columns), len(entries), bounds[0], bounds[1], options.statistic, part
        )
        found = prove(enclosure, key, 1 - goal.confidence, tolerance, first, goal.max_samples)
        for name in (*Proved._fields, "sampling"):
            getattr(numbers, name)[point] = getattr(found, name)
        numbers.left_out_probability[point] = part().probability
        reach, wanted = found.reach, tolerance(found.estimate)
        numbers.converged[point] = reach <= wanted
        for entry in np.flatnonzero(reach > wanted).tolist():
            cause = proved_limit(goal, found.lower[entry], found.upper[entry], found.surrogate[entry])
            estimates.warnings[point, entry] = [shortfall(reach[entry], wanted[entry], cause)]
    return estimates
