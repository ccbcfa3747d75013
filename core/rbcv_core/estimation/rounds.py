"""One round of sampling, and how it uses the bank."""

import math

import numpy as np

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.direct import direct_round
from rbcv_core.estimation.summary import Round, Sample, bounded_values, residuals, summarise, variance_reduction
from rbcv_core.estimation.task import Task

LEAST_REDUCTION = 4.0  # Below this the controls do not repay the fit.
_QUIET_RESIDUAL = 1e-7  # Relative to the integrand, a residual below this may be round-off.


def run(task: Task, plan: Plan, risk: float, stage: int) -> Round:
    """Sample as planned. Unless it has doubts, the round's interval misses with probability `risk`."""
    if not task.integrand.dimension:
        return _without_inputs(task, plan)
    return (_with_bank if plan.method == "bank" else direct_round)(task, plan, risk, stage)


def _without_inputs(task: Task, plan: Plan) -> Round:
    statistic = task.statistic
    values, bounds = task.integrand.evaluate(np.empty((1, 0)), plan.fine)
    origin = statistic.origin(values)
    moments = statistic.moments(values - origin)
    sample = Sample(moments, None, None, statistic.moment_bounds(values - origin, bounds))
    return summarise(task, plan, sample, origin, 0.5, values - origin, np.ones(1))[0]


def _with_bank(task: Task, plan: Plan, risk: float, stage: int) -> Round:
    bank, integrand, statistic, count = task.bank, task.integrand, task.statistic, plan.samples
    stored = task.seed is None
    draws = bank.first_draws if stored and plan is bank.first else bank.draws(plan, stage, task.seed)
    controls = bank.test_controls[:count] if stored else bank.controls.at(task.sources(), draws.test.points)
    weights, fitting = draws.test.weights, len(bank.fit_points)

    coarse = integrand.approximate(draws.coarse, plan.unbounded_size)
    origin = statistic.origin(coarse)
    coarse = coarse - origin
    fine, bounds = bounded_values(task, plan, draws.fine, draws.fine_weights, origin)
    fit, values, correction = coarse[:fitting], fine, None
    if plan.corrections:
        values = coarse[fitting : fitting + count]
        correction = residuals(statistic, fine, coarse[fitting + count :], draws.fine_weights)

    coefficients = bank.solver @ fit
    sample = Sample(
        residuals(statistic, values, controls @ coefficients, weights),
        correction,
        statistic.bank_moments(bank.products, coefficients),
        bounds,
    )
    result, residual, plain = summarise(task, plan, sample, origin, risk, values, weights)
    result.variance_reduction = variance_reduction(plain, residual.std)

    widths = result.widths
    if plain <= widths.round_off:
        result.doubts.append("every sample gave the same value")
    elif result.variance_reduction < LEAST_REDUCTION:
        result.doubts.append("the controls do not reduce the variance here")
    elif task.rare.left_out and widths.bank > plain / math.sqrt(bank.direct_samples):
        result.doubts.append("the bank's draws came too near a pole")
    elif widths.sampling > 0.1 * widths.others:
        if residual.std > 10 * max(task.calibration.worst_residual, _QUIET_RESIDUAL) * plain:
            result.doubts.append("the query is unlike those on which the bank was calibrated")
        elif residual.contributors < min(4 + count / 32, count / 4):
            result.doubts.append("a few samples carry all of the residual variance")
    return result
