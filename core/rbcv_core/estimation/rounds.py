"""One round of sampling, with the bank or directly, and the interval that it gives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation import streams
from rbcv_core.estimation.bank import Bank, Calibration, Plan
from rbcv_core.estimation.integrands import Integrand, in_batches
from rbcv_core.estimation.intervals import Spread, column_means, spread_along, tail_doubt, upper_mean, weighted_scales
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.estimation.streams import Key, Stream
from rbcv_core.records import Floats

DIRECT_REPLICATES = 32
_LEAST_FOR_ANCHORS = 1024  # With fewer draws, fitting on them would bias their mean.
LEAST_REDUCTION = 4.0  # Below this the controls do not repay the fit.
_QUIET_RESIDUAL = 1e-7  # Relative to the integrand, a residual below this may be round-off.
_MOST_REDUCTION = 1e32  # The square of round-off.


@dataclass(frozen=True)
class Task:
    """What to estimate. `sources` gives the integrands behind the bank's controls, for fresh draws."""

    integrand: Integrand
    statistic: Statistic
    bank: Bank
    sources: Callable[[], Sequence[Integrand]]
    seed: int | None = None
    use_controls: bool = True
    anchors: int = 0  # leading coordinates of the draws that direct sampling may use as controls

    @property
    def calibration(self) -> Calibration:
        return self.bank.calibrations[self.statistic.name]

    def key(self, stream: Stream, stage: int, replicate: int = 0) -> Key:
        return Key(self.bank.seed, stream, self.seed, stage, replicate)

    def evaluations(self, plan: Plan) -> int:
        """The model evaluations that a plan makes."""
        draws, controls = plan.samples + 2 * plan.corrections, 0
        if plan.method == "bank":
            draws += len(self.bank.fit_points)
            if self.seed is not None:
                controls = plan.samples * sum(source.evaluations for source in self.sources())
        return draws * self.integrand.evaluations + controls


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
    value: float
    means: Floats
    widths: Widths
    half_width: float
    variance_reduction: float
    doubts: list[str] = field(default_factory=list)
    hopeless: bool = False  # More samples cannot lift the doubts.


class _Sample(NamedTuple):
    """Weighted terms whose means add up to the moments' means. Each has shape (count, moments)."""

    main: Floats
    correction: Floats | None
    bank: Floats | None
    bounds: Floats


def run(task: Task, plan: Plan, risk: float, stage: int) -> Round:
    """Sample as planned. Unless it has doubts, the round's interval misses with probability `risk`."""
    if not task.integrand.dimension:
        return _without_inputs(task, plan)
    return (_with_bank if plan.method == "bank" else _direct)(task, plan, risk, stage)


def residuals(statistic: Statistic, values: Floats, fitted: Floats, weights: Floats) -> Floats:
    """What the controls leave of each moment."""
    return weights[:, None] * (statistic.moments(values) - statistic.moments(fitted))


def _without_inputs(task: Task, plan: Plan) -> Round:
    statistic = task.statistic
    values, bounds = task.integrand.evaluate(np.empty((1, 0)), plan.fine)
    origin = statistic.origin(values)
    moments = statistic.moments(values - origin)
    sample = _Sample(moments, None, None, statistic.moment_bounds(values - origin, bounds))
    return _summarise(task, plan, sample, origin, 0.5, values - origin, np.ones(1))[0]


def _with_bank(task: Task, plan: Plan, risk: float, stage: int) -> Round:
    bank, integrand, statistic, count = task.bank, task.integrand, task.statistic, plan.samples
    stored = task.seed is None
    draws = bank.first_draws if stored and plan is bank.first else bank.draws(plan, stage, task.seed)
    controls = bank.test_controls[:count] if stored else bank.controls.at(task.sources(), draws.test.points)
    weights, fitting = draws.test.weights, len(bank.fit_points)

    coarse = integrand.approximate(draws.coarse, plan.unbounded_size)
    origin = statistic.origin(coarse)
    coarse = coarse - origin
    fine, bounds = _bounded(task, plan, draws.fine, draws.fine_weights, origin)
    fit, values, correction = coarse[:fitting], fine, None
    if plan.corrections:
        values = coarse[fitting : fitting + count]
        correction = residuals(statistic, fine, coarse[fitting + count :], draws.fine_weights)

    coefficients = bank.solver @ fit
    sample = _Sample(
        residuals(statistic, values, controls @ coefficients, weights),
        correction,
        statistic.bank_moments(bank.products, coefficients),
        bounds,
    )
    result, residual, plain = _summarise(task, plan, sample, origin, risk, values, weights)
    result.variance_reduction = _reduction(plain, residual.std)

    widths = result.widths
    if plain == 0:
        result.doubts.append("every sample gave the same value")
    elif widths.sampling > 0.1 * widths.others:
        if result.variance_reduction < LEAST_REDUCTION:
            result.doubts.append("the controls do not reduce the variance here")
        elif residual.std > 10 * max(task.calibration.worst_residual, _QUIET_RESIDUAL) * plain:
            result.doubts.append("the query is unlike those on which the bank was calibrated")
        elif residual.contributors < min(4 + count / 32, count / 4):
            result.doubts.append("a few samples carry all of the residual variance")
    return result


def _direct(task: Task, plan: Plan, risk: float, stage: int) -> Round:
    integrand, statistic = task.integrand, task.statistic
    replicates = min(DIRECT_REPLICATES, plan.samples)

    def evaluate(points: Floats) -> Floats:
        if plan.corrections:
            return integrand.approximate(points, plan.coarse)
        return np.hstack(integrand.evaluate(points, plan.fine))

    table, weights, leading = _replicated(task, evaluate, replicates, plan.samples // replicates, stage)
    values = table if plan.corrections else table[:, : table.shape[1] // 2]
    origin = statistic.origin(values)
    values = values - origin
    if plan.corrections:
        extra = task.bank.correction_draws(plan, stage, task.seed)
        fine, bounds = _bounded(task, plan, extra.points, extra.weights, origin)
        coarse = integrand.approximate(extra.points, plan.coarse) - origin
        correction = residuals(statistic, fine, coarse, extra.weights)
    else:
        correction, bounds = (
            None,
            weights[:, None] * statistic.moment_bounds(values, table[:, values.shape[1] :]),
        )

    # Centred first, so that the weights' own sampling error does not multiply the mean.
    moments = statistic.moments(values)
    centre = weights @ moments / weights.sum()
    deviations = moments - centre
    if task.anchors and plan.samples >= _LEAST_FOR_ANCHORS:
        deviations = _without_linear_part(deviations, leading, weights, statistic.gradient(centre))
    means = centre + (weights[:, None] * deviations).reshape(replicates, -1, len(centre)).mean(axis=1)
    sample = _Sample(means, correction, None, bounds)
    result, scatter, plain = _summarise(task, plan, sample, origin, risk, values, weights)
    result.variance_reduction = _reduction(plain, scatter.std * math.sqrt(plan.samples / replicates))
    _check_tails(task, result, moments @ statistic.gradient(result.means), weights, risk)
    return result


def _without_linear_part(deviations: Floats, leading: Floats, weights: Floats, gradient: Floats) -> Floats:
    """Subtract a multiple of coordinates whose mean is zero, if that leaves little: Sobol points serve them badly."""
    weighted = (weights[:, None] * leading).T
    rest = deviations - leading @ np.linalg.solve(weighted @ leading, weighted @ deviations)
    return rest if 10 * (weights @ (rest @ gradient) ** 2) < weights @ (deviations @ gradient) ** 2 else deviations


def _replicated(
    task: Task, evaluate: Callable[[Floats], Floats], replicates: int, count: int, stage: int
) -> tuple[Floats, Floats, Floats]:
    """Values, weights and anchor coordinates on Sobol replicates, several to a batch if they are small."""
    dimension, tables, weights, leading = task.integrand.dimension, [], [], []
    together = max(1, min(4096 // count, (1 << 20) // (count * dimension)))
    for start in range(0, replicates, together):
        batch = [
            streams.sobol(task.key(Stream.DIRECT, stage, replicate), count, dimension, widen=task.bank.widen_sobol)
            for replicate in range(start, min(start + together, replicates))
        ]
        tables.append(in_batches(evaluate, np.concatenate([draws.points for draws in batch])))
        weights += [draws.weights for draws in batch]
        leading += [draws.points[:, : task.anchors].copy() for draws in batch]
    return np.concatenate(tables), np.concatenate(weights), np.concatenate(leading)


def _check_tails(task: Task, result: Round, influence: Floats, weights: Floats, risk: float) -> None:
    """Doubt a direct round whose samples cannot vouch for their own spread."""
    count = len(influence)
    if influence.min() == influence.max():
        result.doubts.append(
            f"all {count} samples gave the same value: it is constant, or an unseen rare event changes it"
        )
        # No event in n draws leaves room for a probability of log(1 / risk) / n.
        result.half_width += task.bank.reach ** min(len(result.means), 2) * math.log(1 / risk) / count
    elif doubt := tail_doubt(influence, weights):
        result.doubts.append(doubt)
    elif count < min(1024, 25 * task.calibration.worst_skewness**2):
        result.doubts.append(f"{count} samples are too few for so skewed a model; raise max_samples")


def _bounded(task: Task, plan: Plan, points: Floats, weights: Floats, origin: float) -> tuple[Floats, Floats]:
    """The fine surrogate's shifted values, and the weighted bounds on their moments."""
    values, bounds = task.integrand.evaluate(points, plan.fine)
    values = values - origin
    return values, weights[:, None] * task.statistic.moment_bounds(values, bounds)


def _reduction(plain_std: float, reduced_std: float) -> float:
    if not reduced_std:
        return _MOST_REDUCTION if plain_std else 1.0
    return min(min(plain_std / reduced_std, 1e100) ** 2, _MOST_REDUCTION)


def _summarise(
    task: Task, plan: Plan, sample: _Sample, origin: float, risk: float, values: Floats, weights: Floats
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
            bank = spread_along(sample.bank, direction).half_width(risk)
        surrogate, unproved = upper_mean(sample.bounds, direction, risk)
        return Widths(sampling, correction, bank, surrogate, round_off), main, unproved

    round_off = statistic.round_off(means, origin, abs(origin) + magnitude)
    widths, main, unproved = widths_along(gradient, calibration.worst_residual * plain)
    half_width, remainder = widths.total, 0.0
    if not statistic.linear:
        first = widths_along(np.eye(len(means))[0], 0.0)[0].total - round_off
        remainder = statistic.remainder(means, half_width, first)
    result = Round(plan, statistic.value(means, origin), means, widths, half_width, 1.0)
    if remainder < math.inf:
        result.half_width += remainder
    else:
        result.doubts.append("the weights' mean is not resolved: too few effective samples, or too coarse a basis")
    if unproved:
        result.hopeless = True
        result.doubts.append(
            f"the surrogate's error has no bound at {unproved} of {len(sample.bounds)} samples, "
            "where coercivity is not proved; the interval leaves that error out"
        )
    return result, main, plain
