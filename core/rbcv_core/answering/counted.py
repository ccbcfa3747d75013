"""Proved probabilities, quantiles and distribution functions. They need no `bounds`, and make no search."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from rbcv_core.answering.bounded import require_within
from rbcv_core.answering.distributions import Curve, density_at
from rbcv_core.answering.estimates import goal_of, probability_goal
from rbcv_core.contract.requests import Options
from rbcv_core.errors import EvaluationError, QueryError
from rbcv_core.estimation.caveats import shortfall
from rbcv_core.estimation.counting import Counter, Hits, Ranks, looks
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.proved import proved_limit
from rbcv_core.estimation.task import Goal
from rbcv_core.models.base import Entries
from rbcv_core.models.domain import SAFETY
from rbcv_core.records import EPSILON, Floats
from rbcv_core.risk.sample import Sample
from rbcv_core.risk.statistics import Probability, Quantile
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.storage.bundle import Bundle
from rbcv_core.variables.laws import FARTHEST

_BATCH_NUMBERS = 1 << 16  # of draws or values in one call to the model, which bounds its work arrays
_MOST_RANKED = 1 << 23  # values that a quantile keeps
_BEYOND = 4  # times the fewest draws that give a quantile finite limits; with the fewest, one is the sample's extreme
_PILOT_SHARE = 4  # A distribution's pilot takes at most one in so many of the budget's runs.


class _Draws:
    """Independent runs at one row of parameters."""

    def __init__(self, bundle: Bundle, row: Floats, entries: Entries, seed: int | None) -> None:
        self.model, self.row, self.entries = bundle.model, row, entries
        self.first = bundle.bank_for(entries[0]).bank.direct_samples
        self._stated = bundle.outputs[self.model.by_label[entries[0]].output].bounds
        self.low, self.high = self._stated or (-math.inf, math.inf)
        self._generator = Key(bundle.build.seed, Stream.DIRECT, seed).generator()
        self.spent = 0

    def tables(self, count: int) -> Iterator[Floats]:
        """Of so many further runs, in batches."""
        model, columns = self.model, self.model.columns(self.entries)
        step = max(1, _BATCH_NUMBERS // max(len(columns), len(self.entries), 16))
        for start in range(0, count, step):
            points = self._generator.standard_normal((min(step, count - start), len(columns)))
            draws = model.space.scatter(points.clip(-FARTHEST, FARTHEST), columns)
            values, bounds = found = model.bounded_table(self.entries, self.row, draws, max(model.sizes))
            if self._stated:
                require_within(self._stated, found, model, self.entries, self.row, draws)
            self.spent += len(points)
            bounds = np.where(np.isnan(bounds), np.inf, bounds)
            yield np.stack([values, values - bounds, values + bounds]).clip(self.low, self.high)

    def sizes(self, goal: Goal, most: int, least: int = 1) -> list[int]:
        """At which to look. With no tolerance there is one look, which gets all the risk."""
        first = min(max(self.first, least), most)
        return [first] if goal.rel_tol is None and goal.abs_tol is None else looks(first, most)

    def estimates(self, counter: Counter, goal: Goal, sizes: list[int], risk: float) -> Estimates:
        """`risk` is that of one case at one look."""
        for taken, size in zip([0, *sizes], sizes, strict=False):
            for table in self.tables(size - taken):
                counter.add(table)
            left_out = self.model.domain.part(self.entries, self.row).probability
            # A stand-in is wrong, and so is a draw that was clipped.
            found = counter.limits(size, risk, SAFETY * left_out + 4 * EPSILON * self.model.space.dimension)
            reach = np.maximum(found.upper - found.estimate, found.estimate - found.lower)
            sampling = np.maximum((found.upper - found.lower) / 2 - found.surrogate, 0.0)
            wanted = reach if (tolerances := goal.tolerances(found.estimate)) is None else tolerances
            if (
                np.isfinite(reach).all()
                and not ((reach > wanted) & (found.surrogate <= np.maximum(wanted, sampling))).any()
            ):
                break
        if not np.isfinite(reach).all():
            cause = f"the model's error has no bound where {self.model.why_unbounded}, or too much is left out"
            raise EvaluationError(f"no finite limit is proved for the quantile: {cause}. Give the output's bounds")
        estimates = Estimates.blank(1, len(reach))
        fields = found._asdict() | {"sampling": sampling, "certified": True, "converged": reach <= wanted}
        fields |= {"variance_reduction": 1, "basis_size": max(self.model.sizes), "samples": self.spent}
        for name, value in (fields | {"left_out_probability": left_out}).items():
            getattr(estimates.numbers, name)[:] = value
        for case in np.flatnonzero(reach > wanted).tolist():
            cause = proved_limit(goal, found.lower[case], found.upper[case], found.surrogate[case])
            estimates.warnings[0, case] = [shortfall(reach[case], wanted[case], cause)]
        return estimates


def proved_risks(
    bundle: Bundle, rows: Floats, entries: Entries, statistic: Probability | Quantile, options: Options
) -> Estimates:
    """Of entries of one output, at each row of parameters."""
    found = Estimates.blank(len(rows), len(entries))
    for point, row in enumerate(rows[:, None]):
        draws = _Draws(bundle, row, entries, options.seed)
        if isinstance(statistic, Quantile):
            found.put([point], _quantile(draws, statistic.level, goal_of(options, bundle.defaults)))
            continue
        # No tolerance is assumed: plain draws need 6 / (p rel_tol^2) runs, so any default would often be out of reach.
        goal = probability_goal(options, bundle.defaults)
        sizes, hits = draws.sizes(goal, goal.max_samples), Hits.between(statistic.above, statistic.below)
        found.put([point], draws.estimates(hits, goal, sizes, (1 - goal.confidence) / len(sizes)))
    return found


def _quantile(draws: _Draws, level: float, goal: Goal) -> Estimates:
    goal = goal._replace(max_samples=min(goal.max_samples, _MOST_RANKED // len(draws.entries)))
    ranks = Ranks(level, draws.low, draws.high)
    risk = (1 - goal.confidence) / len(draws.sizes(goal, goal.max_samples))
    if (least := ranks.least_draws(risk)) > goal.max_samples:
        message = (
            f"guarantee: a proved quantile at level {level:.15g} needs at least {least} runs, and {goal.max_samples} "
            "are allowed. Raise max_samples, give the output's bounds in the spec, or ask for a calibrated interval"
        )
        raise QueryError(message, "guarantee", "proved", "calibrated")
    return draws.estimates(ranks, goal, draws.sizes(goal, goal.max_samples, _BEYOND * least), risk)


def proved_distribution(
    bundle: Bundle, row: Floats, entry: str, values: Sequence[float] | None, count: int, options: Options
) -> Curve:
    """As `distribution`. A pilot gives the density, and chooses the values as far out as its draws reach."""
    goal = probability_goal(options, bundle.defaults)._replace(of_rarer_side=True)
    draws = _Draws(bundle, row, (entry,), options.seed)
    pilot = np.hstack([table[:1, :, 0] for table in draws.tables(min(draws.first, goal.max_samples // _PILOT_SHARE))])
    zeros = np.zeros_like(pilot)
    sample = Sample(pilot, zeros, zeros + 1, zeros, normalised=True, heaviest=1.0, searched=False)
    scores = np.linspace(-1, 1, count) * special.ndtri(2 / pilot.size) * (count > 1)
    thresholds = np.unique(sample.quantiles(special.ndtr(scores))) if values is None else np.array(values)
    sizes = draws.sizes(goal, goal.max_samples - pilot.size)
    found = draws.estimates(Hits.up_to(thresholds), goal, sizes, (1 - goal.confidence) / (len(sizes) * len(thresholds)))
    return Curve(thresholds, found, density_at(sample, thresholds))
