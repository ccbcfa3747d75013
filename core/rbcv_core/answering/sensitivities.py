"""Estimates the Sobol indices of one scalar output, at one row of parameters."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbcv_core.answering.estimates import probability_goal
from rbcv_core.contract.requests import Options
from rbcv_core.errors import QueryError
from rbcv_core.estimation.bank import Bank
from rbcv_core.estimation.estimates import Estimates, Numbers
from rbcv_core.estimation.estimator import estimate
from rbcv_core.estimation.heavy_tails import heavy_tail_checks
from rbcv_core.estimation.integrands import OutputIntegrand, in_batches
from rbcv_core.estimation.pick_freeze import PickFreeze
from rbcv_core.estimation.planning import REPLICATES
from rbcv_core.estimation.rare_parts import NOTHING, Search, search, weigh, with_undefined
from rbcv_core.estimation.statistics import STATISTICS, Share
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.models.polynomial import Polynomial, coordinates, flat_columns
from rbcv_core.models.polynomial_fit import fit_polynomial
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.copies import copied
from rbcv_core.sampling.landscape import Findings
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.storage.bundle import Bundle

DEFAULT_TOLERANCE = 1e-3
_VARIANCE = STATISTICS["variance"]
_LEAST_POINTS, _MOST_POINTS = 4 * REPLICATES, 64 * REPLICATES  # of a first round, if the budget allows
_FIT_SIZES = (256, 1024, 4096)  # The fit moves on to the next while that helps, and sampling would cost more.
_HELPS = 0.8  # of the fit's error
_PART = 4  # The fit and the survey each take at most one in so many of the runs.
_MOST_TERMS = 256  # More would cost each draw far more than a cheap model does.
_WIDTH = 8.0  # n points give about the half-width _WIDTH * error / sqrt(n), for a fit with that relative error.
# A polynomial's residual has heavy tails, so a small sample understates its spread. The sampling error is widened by
# 1 + _ALLOWANCE / sqrt(n), and by a share of the tolerance. benchmarks/sensitivity checks both.
_ALLOWANCE, _LEAST_WIDTH = 8.0, 0.2


class _Control(NamedTuple):
    polynomial: Polynomial
    spread: float  # the range of the values that it was fitted to
    runs: int
    points: int  # for the first round


def sobol_indices(bundle: Bundle, row: Floats, entry: str, groups: Flags, options: Options) -> Estimates:
    """Each group's first-order index, then its total one. `groups` has shape (groups, columns of the draws)."""
    output, stored = OutputIntegrand(bundle.model, (entry,), row), bundle.bank_for(entry).bank
    goal, runs_a_point = _goal(bundle, options, len(groups)), len(groups) + 2
    key, part = Key(stored.seed, Stream.SURVEY, options.seed), goal.max_samples // _PART
    if not output.dimension or output.constant.all():
        return _unknown(2 * len(groups), "the output does not vary at these parameters, so it has no indices")
    undefined = with_undefined(NOTHING, output, _VARIANCE)
    for _, reason in heavy_tail_checks(output, _VARIANCE.power, key) + undefined.failed_checks:
        return _unknown(2 * len(groups), reason.replace("this moment", "the variance"))

    findings, searched = _findings(output, stored, key, part)
    control = _control(output, stored, key._replace(stream=Stream.FIT), goal, runs_a_point)
    kept = findings.kept if findings.beyond_poles else None
    integrand = PickFreeze(output, groups[:, output.columns], control.polynomial, control.spread, kept)
    task = _task(integrand, stored, goal, options.seed, control.points)
    copies = copied(findings, integrand.selections, integrand.dimension)
    rare = weigh(Search(copies), integrand, task.statistic, key, part - searched)
    rare = replace(rare, left_out=findings.left_out or undefined.left_out)

    found, last = estimate(task._replace(rare=rare), goal, searched + control.runs + rare.evaluations)
    if np.any(last.unresolved):
        reason = "the variance may be zero: the output is constant, or only a rare event changes it"
        reason = next((text for _, text in rare.failed_checks), reason)
        return _unknown(integrand.cases, reason, found.numbers.samples.max())
    return found


def _goal(bundle: Bundle, options: Options, groups: int) -> Goal:
    goal = probability_goal(options, bundle.defaults)
    if goal.max_samples < (least := 4 * REPLICATES * (groups + 2)):
        message = f"max_samples: the indices of {groups} inputs take at least {least} runs, got {goal.max_samples}"
        raise QueryError(f"{message}. Raise it, or name fewer inputs", "max_samples", goal.max_samples)
    return goal._replace(abs_tol=DEFAULT_TOLERANCE) if goal.abs_tol is None and goal.rel_tol is None else goal


def _findings(output: OutputIntegrand, stored: Bank, key: Key, budget: int) -> tuple[Findings, int]:
    """The rare regions of the output's variance, and the runs that they took.

    As for a variance, the build's search of a black box stands in if the bank serves.
    """
    scouted = not output.readable and stored.calibration(_VARIANCE.name).all_use_controls
    if scouted or (found := search(output, _VARIANCE, key, budget)) is None:
        return Findings(key, output.dimension, climbs=0), 0
    return found.findings, found.weigher.evaluations if found.weigher else 0


def _control(output: OutputIntegrand, stored: Bank, key: Key, goal: Goal, runs_a_point: int) -> _Control:
    """A polynomial that is close to the output."""
    flat = flat_columns(output.model.space, output.parameters)[output.columns]
    enough = (goal.abs_tol or DEFAULT_TOLERANCE) * _LEAST_POINTS**0.5 / _WIDTH  # for the least round
    values, before = np.empty((0, 1)), math.inf
    for count in sorted({min(count, goal.max_samples // _PART) for count in _FIT_SIZES}):
        draws = streams.sobol(key, count, output.dimension, widen=not flat.all())  # A longer one starts the same.
        more = in_batches(lambda points: output.approximate(points, stored.first.fine), draws.points[len(values) :])
        values, x = np.vstack([values, more[:, 0]]), coordinates(flat, draws.points)
        fit = fit_polynomial(flat, x, values, draws.weights, _MOST_TERMS, enough)
        points = _LEAST_POINTS * min(max(fit.error / enough, 1.0), 1e6) ** 2
        if runs_a_point * (points - _LEAST_POINTS) < 8 * count or fit.error > _HELPS * before:
            break
        before = fit.error
    points = min(1 << math.ceil(math.log2(points)), _MOST_POINTS)
    return _Control(fit.polynomial, float(np.ptp(values)) or 1.0, len(values), points)


def _task(integrand: PickFreeze, stored: Bank, goal: Goal, seed: int | None, points: int) -> Task:
    share = Share(_LEAST_WIDTH * (goal.abs_tol or 0.0))
    bank = stored.for_direct(share.name, integrand.dimension)
    bank = bank.replaced(direct_samples=points, widen_sobol=not integrand.control.flat.all())
    calibration = bank.calibration(share.name).of(np.zeros(integrand.cases, dtype=np.int64))
    calibration = calibration.replaced(worst_skewness=np.zeros(integrand.cases))  # The allowance stands in for that.
    return Task(integrand, share, bank, calibration, (), seed, two_levels=False, allowance=_ALLOWANCE)


def _unknown(cases: int, reason: str, runs: float = 0) -> Estimates:
    """All that is known of each index is its range."""
    table = np.zeros((len(Numbers._fields), 1, cases))
    numbers = Numbers(*table)
    numbers.upper[:], numbers.samples[:] = 1.0, runs
    return Estimates(table, {(0, case): [f"not certified: {reason}"] for case in range(cases)})
