"""From a round's terms to its estimates and the parts of their half-widths."""

import math
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.integrands import OutputIntegrand, whole_spread
from rbcv_core.estimation.intervals import (
    Measures,
    Tails,
    along,
    means_of_sum,
    measure,
    quantile_terms,
    tails,
    weighted_scales,
)
from rbcv_core.estimation.statistics import Variance
from rbcv_core.estimation.task import Task
from rbcv_core.estimation.terms import Terms
from rbcv_core.estimation.widths import Widths
from rbcv_core.models.emulator import CorrectedModel
from rbcv_core.records import EPSILON, Flags, Floats

_LEAST_SPREAD = 1e-16  # relative: a smaller residual is round-off
_EQUAL = 2 * EPSILON  # Values that spread more, relative to their size, differ by several units in the last place.
_QUIET_RESIDUAL = 1e-7  # Relative to the integrand, a residual below this may be round-off.
_UNLIKE = 10.0  # times the worst residual of the held-out queries
MINOR = 0.1  # A residual whose width is this share of the others' cannot make the interval miss.
_TINY = 1e-300
_NO_TERM = np.empty((0, 0, 0))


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
    measures: Measures
    variance_reduction: Floats
    constant: Flags  # The samples' spread is below the statistic's round-off.
    unlike: Flags  # The bank's residual is unlike those on which it was calibrated.
    equal: Flags  # They were all equal, and nothing that was read says that they must be.
    unresolved: Flags | None  # The statistic's linearisation does not hold. None if it is linear.
    tails: Tails | None  # of a direct round


def summarise(task: Task, plan: Plan, terms: Terms, risk: float) -> Round:
    statistic, calibration, with_bank = task.statistic, task.calibration, terms.bank is not None
    parts = (
        terms.main,
        _NO_TERM if terms.correction is None else terms.correction,
        _NO_TERM if terms.bank is None else terms.bank,
    )
    means = means_of_sum(*parts)
    gradient, zero = statistic.gradient(means), np.zeros(len(means))
    plain, magnitude = weighted_scales(terms.moments, gradient, terms.weights, terms.origin)
    plain, round_off = whole_spread(task.integrand, plain), statistic.round_off(means, magnitude)
    constant = plain <= round_off

    factors = (
        calibration.residual.at(risk) if with_bank else 1 + task.allowance / math.sqrt(plan.samples),
        calibration.correction.at(risk),
        calibration.bank_factor,
    )
    # The worst held-out residual stands in for one that is heavy-tailed.
    heavy = (
        calibration.heavy_tailed * calibration.worst_residual if with_bank and calibration.any_heavy_tailed else zero
    )
    found = measure(parts, terms.bounds, gradient, risk, factors, heavy * plain)
    unlike = _unlike(task, plan, found, plain) & ~constant if with_bank else np.zeros(len(means), dtype=bool)
    if np.count_nonzero(unlike):  # The polynomial's gain is then given up, as far as that makes the residual minor.
        wider = np.minimum(task.bank.sharpening * found.bank, 2 * found.sampling / MINOR)
        found = found._replace(bank=np.where(unlike, np.maximum(found.bank, wider), found.bank))
    if plan.corrections and task.integrand.model.free_size is not None:
        found = found._replace(correction=np.maximum(found.correction, _as_held_out(task, plan, risk)))
    unreached = _unreached(task, plan, terms, means, gradient) if task.rare.witnesses else zero
    if task.rare.stand_in:
        unreached = unreached + task.rare.stood_in(statistic, means, terms.origin)
    exact = equal = constant
    if np.count_nonzero(constant):
        exact = constant & _read_as_constant(task)
        doubtful = constant & ~exact & (not task.integrand.analytic)
        equal = doubtful & (np.std(terms.moments[..., 0], axis=0) <= _EQUAL * magnitude)
        unreached = unreached + doubtful * _hidden(task, plan, risk)
    widths = Widths(*found[:4], round_off, unreached)

    half_width = widths.total
    unresolved: Flags | None = None
    if not statistic.linear:
        first = np.zeros(means.shape)
        first[:, 0] = 1.0
        # The stand-in is for the statistic's residual; the first moment's takes only the wider factor.
        of_first = measure(parts, terms.bounds, first, risk, factors, heavy * _TINY)
        remainder = statistic.remainder(means, half_width, Widths(*of_first[:4], zero, zero).total)
        unresolved = ~np.isfinite(remainder)
        remainder[unresolved] = 0.0
        half_width += remainder

    # Against the main term's standard deviation for each draw.
    reduction = (
        (plain + _TINY) / (found.std * math.sqrt(plan.samples / len(terms.main)) + _LEAST_SPREAD * plain + _TINY)
    ) ** 2
    shape = None if terms.deviations is None else tails(along(terms.deviations, gradient), terms.weights)
    value = statistic.value(means, terms.origin)
    if isinstance(statistic, Variance) and np.count_nonzero(exact):  # The truth is constant too, whatever its bound.
        value, half_width, *rest = (np.where(exact, 0.0, part) for part in (value, half_width, *widths))
        widths = Widths(*rest)
    return Round(
        plan,
        risk,
        means,
        value,
        half_width,
        widths,
        plain,
        found,
        reduction,
        constant,
        unlike,
        equal,
        unresolved,
        shape,
    )


def _unlike(task: Task, plan: Plan, found: Measures, plain: Floats) -> Flags:
    """In its size; or in how many draws carry it: a few, and one in 32 more, but never over a quarter."""
    usual, count = (task.calibration.worst_residual + _QUIET_RESIDUAL) * plain, plan.samples
    return (found.std > _UNLIKE * usual) | (found.contributors < min(4 + count / 32, count / 4))


def _as_held_out(task: Task, plan: Plan, risk: float) -> Floats | float:
    """A few real runs may miss a jump that the many held-out runs met. So they count as scattering as much."""
    integrand, model = task.integrand, task.integrand.model
    if not (isinstance(integrand, OutputIntegrand) and isinstance(model, CorrectedModel)):
        return 0.0
    spreads = model.run_spreads(integrand.entries, integrand.parameters, task.statistic.power)
    return quantile_terms(risk, plan.corrections)[0] * spreads / math.sqrt(plan.corrections)


def _read_as_constant(task: Task) -> Flags | bool:
    integrand = task.integrand
    return not integrand.dimension or (isinstance(integrand, OutputIntegrand) and integrand.constant)


def _unreached(task: Task, plan: Plan, terms: Terms, means: Floats, gradient: Floats) -> Floats:
    """What the survey found beyond the draws' reach. With the bank: beyond that of its means, or of the residual."""
    rare, bank, mixture = task.rare, task.bank, task.mixture(plan)
    if terms.unexplained is None:
        return rare.unreached(mixture, plan.samples, task.statistic, means, terms.origin)
    of_means = rare.unreached(task.bank_mixture, bank.draws_behind_means, task.statistic, means, terms.origin)
    return of_means + rare.unexplained(mixture, plan.samples, np.vecdot(terms.unexplained, gradient))


def _hidden(task: Task, plan: Plan, risk: float) -> Floats:
    """n equal samples leave room for an event of probability log(1 / risk) / n, as large as any that the build saw."""
    return np.asarray(task.calibration.widest_range**task.statistic.power * math.log(1 / risk) / plan.samples)
