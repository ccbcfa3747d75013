"""What an answer must say about its checks and its limits."""

import math
from typing import Any

from scipy import special

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.estimates import Numbers
from rbcv_core.estimation.intervals import CALIBRATED_RISKS, LARGEST_FACTOR
from rbcv_core.estimation.planning import Limit
from rbcv_core.estimation.summary import Round
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.sampling.mixture import BASE_SHARE

MAY_BE_ZERO = "the value may be zero, which no rel_tol can resolve: give abs_tol"


def unseen_probability(task: Task, plan: Plan, risk: float) -> float:
    """The probability of the likeliest event that all of a plan's draws miss with chance `risk`; 0 if none can hide.

    n draws miss an event of probability q under their own law with chance (1 - q)^n. Widened draws are thinnest
    around the origin, so there the event's own probability is largest: that of the ball which holds q of them.
    """
    if not task.integrand.dimension or (task.integrand.readable and task.rare.complete):
        return 0.0
    mixture, draws = task.mixture(plan), plan.samples if task.integrand.model.free_size is None else plan.corrections
    missed = -math.expm1(math.log(risk) / (draws * (BASE_SHARE if mixture.components else 1)))
    half = mixture.dimension / 2
    return float(special.gammainc(half, mixture.base_scale**2 * special.gammaincinv(half, missed)))


def calibration_notes(task: Task, result: Round) -> list[str]:
    """Says where a factor that widens the interval was not measured."""
    plan, calibration, notes = result.plan, task.calibration, []
    if result.risk < CALIBRATED_RISKS[-1] and (plan.method == "bank" or plan.corrections):
        notes.append(
            f"the calibration is extrapolated: it was measured down to a risk of {CALIBRATED_RISKS[-1]:g}, "
            f"and this interval takes {result.risk:.2g}"
        )
    if plan.corrections and calibration.correction.at(result.risk) >= LARGEST_FACTOR:
        notes.append(f"the calibration factor of the two-level correction is capped at {LARGEST_FACTOR:g}")
    return notes


def not_converged(numbers: Numbers, tolerance: float, limit: Limit, goal: Goal) -> str:
    """For one case."""
    one: Any = numbers
    reach = max(one.upper - one.estimate, one.estimate - one.lower)
    if limit is Limit.CHECK:
        cause = "more samples would not help"
    elif goal.abs_tol is None and one.lower <= 0 <= one.upper:
        cause = MAY_BE_ZERO
    elif limit is Limit.BUDGET and one.surrogate < one.sampling + one.bank:
        cause = f"max_samples = {goal.max_samples} allows no better"
        if one.controls and one.bank > one.sampling:
            cause = f"the bank's own error is the limit, and without the bank {cause}"
    elif limit is Limit.MEMORY:
        cause = "a larger round would not fit in memory; ask for fewer entries"
    elif one.surrogate <= reach - one.surrogate - math.hypot(one.sampling, one.bank):
        cause = "round-off allows no better"
    elif one.basis_size:
        cause = "the reduced basis is the limit: rebuild with a smaller basis.tolerance"
    else:
        cause = "the model's stated tolerance is the limit (model.rel_tol, model.abs_tol)"
    return shortfall(reach, tolerance, cause)


def shortfall(reach: float, tolerance: float, cause: str) -> str:
    return f"not converged: the half-width is {reach:.2g}, not {tolerance:.2g}; {cause}"
