"""From a round's samples to its estimate and the parts of its half-width."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.intervals import Spread, column_means, spread_along, upper_mean, weighted_scales
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.estimation.task import Task
from rbcv_core.records import Floats

_MOST_REDUCTION = 1e32  # The square of round-off.


class Widths(NamedTuple):
    """The parts of a half-width. The first three are independent random errors; the last two are bounds."""

    sampling: float
    correction: float
    bank: float
    surrogate: float
    round_off: float

    @property
    def total(self) -> float:
        return math.hypot(self.sampling, self.correction, self.bank) + self.surrogate + self.round_off

    @property
    def others(self) -> float:
        """The total without the sampling part."""
        return math.hypot(self.correction, self.bank) + self.surrogate + self.round_off


@dataclass
class Round:
    plan: Plan
    risk: float
    value: float
    origin: float
    means: Floats
    widths: Widths
    half_width: float
    variance_reduction: float
    doubts: list[str] = field(default_factory=list)
    hopeless: bool = False  # More samples cannot lift the doubts.


class Sample(NamedTuple):
    """Weighted terms whose means add up to the moments' means. Each has shape (count, moments)."""

    main: Floats
    correction: Floats | None
    bank: Floats | None
    bounds: Floats


def residuals(statistic: Statistic, values: Floats, fitted: Floats, weights: Floats) -> Floats:
    """What the controls leave of each moment."""
    return weights[:, None] * (statistic.moments(values) - statistic.moments(fitted))


def bounded_values(task: Task, plan: Plan, points: Floats, weights: Floats, origin: float) -> tuple[Floats, Floats]:
    """The fine surrogate's shifted values, and the weighted bounds on their moments."""
    values, bounds = task.integrand.evaluate(points, plan.fine)
    values = values - origin
    return values, weights[:, None] * task.statistic.moment_bounds(values, bounds)


def variance_reduction(plain_std: float, reduced_std: float) -> float:
    if not reduced_std:
        return _MOST_REDUCTION if plain_std else 1.0
    return min(min(plain_std / reduced_std, 1e100) ** 2, _MOST_REDUCTION)


def summarise(
    task: Task, plan: Plan, sample: Sample, origin: float, risk: float, values: Floats, weights: Floats
) -> tuple[Round, Spread, float]:
    """The round, the spread of its main term, and the standard deviation that plain sampling of `values` has."""
    statistic, calibration = task.statistic, task.calibration
    means = column_means(sample.main)
    for term in (sample.correction, sample.bank):
        if term is not None:
            means += column_means(term)
    gradient = statistic.gradient(means)
    plain, magnitude = weighted_scales(statistic.moments(values), gradient, weights)

    def widths_along(direction: Floats, floor: float) -> tuple[Widths, Spread, int]:
        main = spread_along(sample.main, direction)
        sampling = main.half_width(risk)
        if plan.method == "bank" and calibration.residual:
            sampling *= calibration.residual.at(risk)
        elif plan.method == "bank":
            # Too heavy-tailed to speak for itself: the worst held-out residual stands in.
            sampling = 3 * max(sampling, main._replace(std=floor).half_width(risk))
        correction = bank = 0.0
        if sample.correction is not None:
            correction = spread_along(sample.correction, direction).half_width(risk) * calibration.correction.at(risk)
        if sample.bank is not None:
            bank = spread_along(sample.bank, direction).half_width(risk) * calibration.bank_factor
        surrogate, unproved = upper_mean(sample.bounds, direction, risk)
        return Widths(sampling, correction, bank, surrogate, round_off), main, unproved

    round_off = statistic.round_off(means, origin, abs(origin) + magnitude)
    widths, main, unproved = widths_along(gradient, calibration.worst_residual * plain)
    if task.rare.witnesses:
        unreached = task.rare.unreached(task.mixture(plan), plan.samples, statistic, means, origin)
        widths = widths._replace(sampling=widths.sampling + unreached)
    half_width, remainder = widths.total, 0.0
    if not statistic.linear:
        first = widths_along(np.eye(len(means))[0], 0.0)[0].total - round_off
        remainder = statistic.remainder(means, half_width, first)
    result = Round(
        plan, risk, statistic.value(means, origin), origin, means, widths, half_width, 1.0, [*task.rare.failed_checks]
    )
    if remainder < math.inf:
        result.half_width += remainder
    else:
        result.doubts.append("the weights' mean is not resolved: too few effective samples, or too coarse a basis")
    if unproved:
        result.hopeless = True
        result.doubts.append(
            f"the model's error has no bound at {unproved} of {len(sample.bounds)} samples, "
            f"since {task.integrand.model.why_unbounded}; the interval leaves that error out"
        )
    return result, main, plain
