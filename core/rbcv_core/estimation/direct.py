"""A round of direct sampling: randomised quasi-Monte Carlo, without the bank."""

import math
from collections.abc import Callable

import numpy as np

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.integrands import in_batches
from rbcv_core.estimation.intervals import tail_doubt
from rbcv_core.estimation.summary import Round, Sample, bounded_values, residuals, summarise, variance_reduction
from rbcv_core.estimation.task import DIRECT_REPLICATES, Task
from rbcv_core.records import Floats
from rbcv_core.sampling.mixture import Mixture
from rbcv_core.sampling.streams import Stream

_LEAST_FOR_ANCHORS = 1024  # With fewer draws, fitting on them would bias their mean.


def direct_round(task: Task, plan: Plan, risk: float, stage: int) -> Round:
    integrand, statistic = task.integrand, task.statistic
    replicates = min(DIRECT_REPLICATES, plan.samples)

    def evaluate(points: Floats) -> Floats:
        if plan.corrections:
            return integrand.approximate(points, plan.coarse)
        return np.hstack(integrand.evaluate(points, plan.fine))

    table, weights, leading = _replicated(
        task, task.mixture(plan), evaluate, replicates, plan.samples // replicates, stage
    )
    values = table if plan.corrections else table[:, : table.shape[1] // 2]
    origin = statistic.origin(values[weights >= np.median(weights)])  # Not the values in rare regions.
    values = values - origin
    if plan.corrections:
        extra = task.bank.correction_draws(plan, stage, task.seed)
        fine, bounds = bounded_values(task, plan, extra.points, extra.weights, origin)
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
    sample = Sample(means, correction, None, bounds)
    result, scatter, plain = summarise(task, plan, sample, origin, risk, values, weights)
    result.variance_reduction = variance_reduction(plain, scatter.std * math.sqrt(plan.samples / replicates))
    if plain <= result.widths.round_off:
        _all_equal(task, result, risk)
    elif doubt := _direct_doubt(task, moments @ statistic.gradient(result.means), weights):
        result.doubts.append(doubt)
    return result


def _without_linear_part(deviations: Floats, leading: Floats, weights: Floats, gradient: Floats) -> Floats:
    """Subtract a multiple of coordinates whose mean is zero, if that leaves little: Sobol points serve them badly."""
    weighted = (weights[:, None] * leading).T
    rest = deviations - leading @ np.linalg.solve(weighted @ leading, weighted @ deviations)
    return rest if 10 * (weights @ (rest @ gradient) ** 2) < weights @ (deviations @ gradient) ** 2 else deviations


def _replicated(
    task: Task, mixture: Mixture, evaluate: Callable[[Floats], Floats], replicates: int, count: int, stage: int
) -> tuple[Floats, Floats, Floats]:
    """Values, weights and anchor coordinates on Sobol replicates, several to a batch if they are small."""
    dimension, tables, weights, leading = task.integrand.dimension, [], [], []
    together = max(1, min(4096 // count, (1 << 20) // (count * dimension)))
    for start in range(0, replicates, together):
        batch = [
            task.rare.without_poles(mixture.sobol(task.key(Stream.DIRECT, stage, replicate), count))
            for replicate in range(start, min(start + together, replicates))
        ]
        tables.append(in_batches(evaluate, np.concatenate([draws.points for draws in batch])))
        weights += [draws.weights for draws in batch]
        leading += [draws.points[:, : task.anchors].copy() for draws in batch]
    return np.concatenate(tables), np.concatenate(weights), np.concatenate(leading)


def _all_equal(task: Task, result: Round, risk: float) -> None:
    count = result.plan.samples
    result.doubts.append(f"all {count} samples gave the same value: it is constant, or an unseen rare event changes it")
    # No event in n draws leaves room for a probability of log(1 / risk) / n.
    result.half_width += task.bank.reach ** min(len(result.means), 2) * math.log(1 / risk) / count
    result.hopeless |= count > task.bank.direct_samples


def _direct_doubt(task: Task, influence: Floats, weights: Floats) -> str:
    """Why a direct round's samples cannot vouch for their own spread; empty if they can."""
    if len(weights) < min(1024, 25 * task.calibration.worst_skewness**2):
        return f"{len(weights)} samples are too few for so skewed a model; raise max_samples"
    # A mixture's weights are bounded, and the survey has followed the tails farther than any sample.
    return tail_doubt(influence, weights, pareto=not task.rare.regions)
