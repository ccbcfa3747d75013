"""From a round's terms to its estimates and the parts of their half-widths."""

import math
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.intervals import (
    Spread,
    Tails,
    along,
    column_means,
    spread_along,
    tails,
    upper_mean,
    weighted_scales,
)
from rbcv_core.estimation.task import Task
from rbcv_core.estimation.terms import Terms
from rbcv_core.estimation.widths import Widths
from rbcv_core.records import Flags, Floats

_LEAST_SPREAD = 1e-16  # relative: a smaller residual is round-off
_HEAVY_FACTOR = 3.0  # Just above the largest multiplier that a calibration accepts.


class Round(NamedTuple):
    """Each array has a value for each case."""

    plan: Plan
    risk: float  # that an interval misses, if it passes the diagnostics
    means: Floats
    value: Floats
    half_width: Floats
    widths: Widths[Floats]
    # The evidence for the diagnostics.
    plain: Floats  # the standard deviation of one plain Monte Carlo sample
    main: Spread
    variance_reduction: Floats
    constant: Flags  # All samples were equal, up to round-off.
    unproved: Floats  # how many bounds were infinite
    unresolved: Flags | None  # The statistic's linearisation does not hold. None if it is linear.
    tails: Tails | None  # of a direct round


def summarise(task: Task, plan: Plan, terms: Terms, risk: float) -> Round:
    statistic, means = task.statistic, column_means(terms.main)
    for term in (terms.correction, terms.bank):
        if term is not None:
            means += column_means(term)
    gradient = statistic.gradient(means)
    plain, magnitude = weighted_scales(terms.moments, gradient, terms.weights, terms.origin)
    round_off = statistic.round_off(means, magnitude)
    constant = plain <= round_off
    unreached = _unreached(task, plan, terms, means, gradient) + _hidden(task, plan, risk, constant)

    random, main, unproved = _widths_along(task, terms, gradient, risk, plain)
    widths = Widths(*random, round_off, unreached)
    half_width = widths.total
    unresolved: Flags | None = None
    if not statistic.linear:
        first = np.zeros(means.shape)
        first[:, 0] = 1.0
        first_width = Widths(*_widths_along(task, terms, first, risk, 0.0)[0], 0 * plain, 0 * plain).total
        remainder = statistic.remainder(means, half_width, first_width)
        unresolved = ~np.isfinite(remainder)
        half_width += np.where(unresolved, 0.0, remainder)

    # The main term's standard deviation for each draw.
    reduced = np.maximum(main.std * math.sqrt(plan.samples / main.size), _LEAST_SPREAD * plain)
    reduction = np.divide(plain, reduced, np.ones(len(plain)), where=reduced > 0) ** 2
    shape = None if terms.deviations is None else tails(along(terms.deviations, gradient), terms.weights)
    value = statistic.value(means, terms.origin)
    evidence = (plain, main, reduction, constant, unproved, unresolved, shape)
    return Round(plan, risk, means, value, half_width, widths, *evidence)


def _widths_along(
    task: Task, terms: Terms, direction: Floats, risk: float, plain: Floats | float
) -> tuple[tuple[Floats, Floats, Floats, Floats], Spread, Floats]:
    """The first four widths of direction . means, the main term's spread, and how many bounds are infinite."""
    calibration, main = task.calibration, spread_along(terms.main, direction)
    sampling = main.half_width(risk)
    correction = bank = np.zeros(len(direction))
    if terms.correction is not None:
        correction = spread_along(terms.correction, direction).half_width(risk) * calibration.correction.at(risk)
    if terms.bank is not None:
        bank = spread_along(terms.bank, direction).half_width(risk) * calibration.bank_factor
        sampling *= calibration.residual.at(risk)
        if calibration.any_heavy_tailed:  # Such a residual cannot speak for itself: the worst held-out one stands in.
            worst = main._replace(std=np.maximum(main.std, calibration.worst_residual * plain))
            sampling = np.where(calibration.heavy_tailed, _HEAVY_FACTOR * worst.half_width(risk), sampling)
    surrogate, unproved = upper_mean(terms.bounds, direction, risk)
    return (sampling, correction, bank, surrogate), main, unproved


def _unreached(task: Task, plan: Plan, terms: Terms, means: Floats, gradient: Floats) -> Floats | float:
    """What the survey found beyond the draws' reach. With the bank: beyond that of its means, or of the residual."""
    rare, bank, mixture = task.rare, task.bank, task.mixture(plan) if task.rare.witnesses else None
    if mixture is None:
        return 0.0
    if terms.unexplained is None:
        return rare.unreached(mixture, plan.samples, task.statistic, means, terms.origin)
    of_means = rare.unreached(task.bank_mixture, bank.draws_behind_means, task.statistic, means, terms.origin)
    return of_means + rare.unexplained(mixture, plan.samples, np.vecdot(terms.unexplained, gradient))


def _hidden(task: Task, plan: Plan, risk: float, constant: Flags) -> Floats:
    """n equal samples leave room for an event of probability log(1 / risk) / n, as large as any that the build saw."""
    if not np.count_nonzero(constant) or not task.integrand.dimension or task.integrand.analytic:
        return np.zeros(len(constant))
    return np.asarray(
        constant * task.calibration.widest_range**task.statistic.power * math.log(1 / risk) / plan.samples
    )
