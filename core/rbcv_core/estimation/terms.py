"""Draws as a plan says, and evaluates: the terms whose means add up to the means of a statistic's moments.

With M the moments, f the integrand at the coarse size, F at the fine one, and Y the controls,

    E[M(F)] = E[M(f) - M(c . Y)] + E[M(F) - M(f)] + E[M(c . Y)],

which are the main term, the correction and the bank's term. Direct sampling has no controls.
"""

from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.integrands import OutputIntegrand, in_batches
from rbcv_core.estimation.intervals import spread_along
from rbcv_core.estimation.planning import replicate_size
from rbcv_core.estimation.statistics import Statistic, combined
from rbcv_core.estimation.task import Task
from rbcv_core.models.emulator import CorrectedModel
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Stream
from rbcv_core.sampling.survey import where_defined

_BATCH_DRAWS, _BATCH_NUMBERS = 4096, 1 << 20  # Small replicates are evaluated together, up to these.
_DRAWS_PER_COORDINATE, _MOST_COORDINATES = 128, 64  # A fit on the round's own draws then takes 1% off their variance.
_COORDINATE_NUMBERS = 1 << 23  # kept for that fit
_UNKNOWN = 1e100  # for a residual that cannot be computed: so large that the round fails its check
_LEAST_GAIN = 2.0  # in the half-width, for the linear part to be taken off. Chance alone does not give that.


class Terms(NamedTuple):
    """The first four have shape (count, cases, moments), and are weighted."""

    main: Floats  # a term for each test draw; in a direct round, for each replicate
    correction: Floats | None
    bank: Floats | None  # for each replicate
    bounds: Floats
    origin: Floats
    moments: Floats  # at each of the main draws
    weights: Floats
    deviations: Floats | None = None  # In a direct round, what the main term averages at each draw.
    unexplained: Floats | None = None  # With the bank, what the controls leave at each witness of a rare region.


def residuals(statistic: Statistic, values: Floats, fitted: Floats, weights: Floats) -> Floats:
    """What a fit leaves of each moment."""
    return weights[:, None, None] * (statistic.moments(values) - statistic.moments(fitted))


def sample(task: Task, plan: Plan, stage: int) -> Terms:
    """Each `stage` has draws of its own."""
    if not task.integrand.dimension:
        return _without_inputs(task, plan)
    return _with_bank(task, plan, stage) if plan.method == "bank" else _direct(task, plan, stage)


def _without_inputs(task: Task, plan: Plan) -> Terms:
    statistic, (values, bounds) = task.statistic, task.integrand.evaluate(np.empty((1, 0)), plan.fine)
    origin = statistic.origin(values)
    moments = statistic.moments(values - origin)
    return Terms(moments, None, None, statistic.moment_bounds(values - origin, bounds), origin, moments, np.ones(1))


def _bounded(task: Task, plan: Plan, points: Floats, weights: Floats, origin: Floats) -> tuple[Floats, Floats]:
    """The fine surrogate's shifted values, and the weighted bounds on their moments."""
    values, bounds = task.integrand.evaluate(points, plan.fine)
    values = values - origin
    return values, weights[:, None, None] * task.statistic.moment_bounds(values, bounds)


def _with_bank(task: Task, plan: Plan, stage: int) -> Terms:
    bank, statistic, count = task.bank, task.statistic, plan.samples
    draws, fitting = bank.draws(plan, stage, task.seed), len(bank.fit_points)
    controls = bank.test_controls[:count] if task.seed is None else bank.controls.at(task.sources, draws.test.points)

    coarse = task.integrand.approximate(draws.coarse, plan.unbounded_size)
    origin = statistic.origin(coarse)
    coarse = coarse - origin
    values, bounds = _bounded(task, plan, draws.fine, draws.fine_weights, origin)
    correction = None
    if plan.corrections:
        correction = residuals(statistic, values, coarse[fitting + count :], draws.fine_weights)
        values = coarse[fitting : fitting + count]

    coefficients = combined(bank.pseudo_inverse, coarse[:fitting])
    moments, weights = statistic.moments(values), draws.test.weights
    main = weights[:, None, None] * (moments - statistic.moments(combined(controls, coefficients)))
    unexplained = None
    if (seen := task.rare.witnesses) and len(seen.points):
        fitted = combined(_controls_where_defined(task, seen.points), coefficients)
        unexplained = np.nan_to_num(statistic.moments(seen.values - origin) - statistic.moments(fitted), nan=_UNKNOWN)
    from_bank = statistic.bank_moments(bank.products, coefficients)
    return Terms(main, correction, from_bank, bounds, origin, moments, weights, unexplained=unexplained)


def _controls_where_defined(task: Task, points: Floats) -> Floats:
    controls = task.bank.controls
    return where_defined(lambda part: controls.at(task.sources, part), points, 1 + len(controls))


def _direct(task: Task, plan: Plan, stage: int) -> Terms:
    """Independent replicates of randomised quasi-Monte Carlo."""
    integrand, statistic = task.integrand, task.statistic
    values, errors, weights, leading = _replicated(task, plan, stage)
    origin = statistic.origin(values[weights >= np.median(weights)])  # Not the values in rare regions.
    values, correction = values - origin, None
    if plan.corrections:
        extra = task.bank.correction_draws(plan, stage, task.seed)
        fine, bounds = _bounded(task, plan, extra.points, extra.weights, origin)
        coarse = integrand.approximate(extra.points, plan.coarse) - origin
        correction = residuals(statistic, fine, coarse, extra.weights)
    else:
        bounds = weights[:, None, None] * statistic.moment_bounds(values, errors)

    # Centred first, so that the weights' own sampling error does not multiply the mean.
    moments, size = statistic.moments(values), replicate_size(plan.samples)
    centre = combined(weights[None], moments)[0] / weights.sum()
    deviations = moments - centre
    if leading.size:
        deviations = _without_linear_part(deviations, leading, weights, statistic.gradient(centre), size)
    main = centre + _replicate_means(deviations, weights, size)
    if isinstance(integrand, OutputIntegrand) and isinstance(model := integrand.model, CorrectedModel):
        main[:] = model.exact_moments(integrand.entries, integrand.parameters, origin)[:, : statistic.power]
    return Terms(main, correction, None, bounds, origin, moments, weights, deviations)


def _replicate_means(table: Floats, weights: Floats, size: int) -> Floats:
    means = weights.reshape(-1, 1, size) @ table.reshape(len(table) // size, size, -1) / size
    return means.reshape(-1, *table.shape[1:])


def _without_linear_part(deviations: Floats, leading: Floats, weights: Floats, gradient: Floats, size: int) -> Floats:
    """Subtracts a multiple of coordinates, whose mean is zero, where that pays: Sobol points serve them badly.

    The fit has an intercept. Otherwise the coordinates' sample means would enter its slopes, and bias the result.
    """
    design = np.column_stack([leading, np.ones(len(leading))])
    weighted = (weights[:, None] ** 2 * design).T
    slopes = combined((np.linalg.pinv(weighted @ design) @ weighted)[:-1], deviations)
    rest = deviations - combined(leading, slopes)
    before, after = (spread_along(_replicate_means(part, weights, size), gradient).std for part in (deviations, rest))
    return np.where((_LEAST_GAIN * after < before)[:, None], rest, deviations)


def _replicated(task: Task, plan: Plan, stage: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Values, their bounds (none with two levels), weights, and the coordinates that may serve as controls."""
    integrand, mixture, size = task.integrand, task.mixture(plan), replicate_size(plan.samples)

    def evaluate(points: Floats) -> Floats:
        if plan.corrections:
            return integrand.approximate(points, plan.coarse)
        return np.concatenate(integrand.evaluate(points, plan.fine), axis=2)

    # A control can explain all that a sample sees, and so hide what it does not: it needs a complete survey.
    # And where a pole is left out, the coordinates' mean is not zero.
    linear = task.rare.complete and not task.rare.left_out
    most = min(plan.samples // _DRAWS_PER_COORDINATE, _MOST_COORDINATES, _COORDINATE_NUMBERS // plan.samples)
    coordinates = most if linear else 0
    together = max(1, min(_BATCH_DRAWS // size, _BATCH_NUMBERS // (size * integrand.dimension)))
    keys = [task.key(Stream.DIRECT, stage, replicate) for replicate in range(plan.samples // size)]
    tables, weights, leading = [], [], []
    for start in range(0, len(keys), together):
        batch = [task.rare.without_poles(mixture.sobol(key, size)) for key in keys[start : start + together]]
        tables.append(in_batches(evaluate, np.concatenate([draws.points for draws in batch])))
        weights += [draws.weights for draws in batch]
        leading += [draws.points[:, :coordinates].copy() for draws in batch]
    table = np.concatenate(tables)
    values, bounds = (table, table[..., :0]) if plan.corrections else np.split(table, 2, axis=2)
    return values, bounds, np.concatenate(weights), np.concatenate(leading)
