"""Estimates the Sobol indices of one scalar output, at one row of parameters."""

import math
from typing import NamedTuple

import numpy as np

from rbcv_core.answering.estimates import probability_goal
from rbcv_core.answering.outputs import Outputs
from rbcv_core.contract.answers import Interval
from rbcv_core.contract.requests import Options, OutputOptions
from rbcv_core.errors import QueryError
from rbcv_core.estimation.bank import Bank
from rbcv_core.estimation.estimates import Estimates, Numbers
from rbcv_core.estimation.estimator import estimate
from rbcv_core.estimation.integrands import OutputIntegrand, in_batches
from rbcv_core.estimation.pick_freeze import PickFreeze
from rbcv_core.estimation.planning import REPLICATES
from rbcv_core.estimation.rare_parts import Search, search, weigh
from rbcv_core.estimation.statistics import STATISTICS, Share
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.models.polynomial import Polynomial, law_bends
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
_AIM = 0.7  # of the error that the least round can bear
_HELPS = 0.8  # of the fit's error
_DISAGREEMENT, _GROWTH = 2.0, 8  # times the widths, which chance does not reach; and of the points after that
_ROUGHLY = 0.5  # the tolerance of the variance
_PART = 4  # The variance, the survey and the fit each take at most one in so many of the runs.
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


def sobol_indices(outputs: Outputs, row: Floats, entry: str, groups: Flags, options: Options) -> Estimates:
    """Each group's first-order index, then its total one. `groups` has shape (groups, columns of the draws).

    The ordinary answer about the variance comes first. Its checks say whether the output's tails allow an interval.
    """
    bundle, cases = outputs.bundle, 2 * len(groups)
    output, stored = OutputIntegrand(bundle.model, (entry,), row), bundle.bank_for(entry).bank
    goal = _goal(bundle, options, len(groups), _LEAST_POINTS)
    key, part = Key(stored.seed, Stream.SURVEY, options.seed), goal.max_samples // _PART
    asked = OutputOptions(statistic="variance", rel_tol=_ROUGHLY, max_samples=part)
    variance = outputs.estimates(row, (entry,), asked).fields(0, 0, asked.confidence)
    if variance["certified"] and not variance["interval"].upper:
        return unknown_indices(cases, "the output does not vary at these parameters", variance["samples"])

    findings, searched = _findings(output, stored, key, part)
    control = _control(output, stored, key._replace(stream=Stream.FIT), goal, len(groups) + 2)
    if variance["method"] == "direct" or not output.readable:  # A few points would miss what only sampling finds.
        control = control._replace(points=max(control.points, stored.direct_samples // 2))
    spent, failed = variance["samples"] + searched + control.runs, []
    if not variance["certified"]:
        failed.append(f"the output's variance is {variance['warnings'][0]}")
    found, own = _sampled(output, stored, groups, control, findings, goal, options.seed, spent, failed)
    # A bank has seen far more draws than this round. If they tell another variance, the round missed something.
    while not failed and _disagrees(found, own, variance["interval"]):
        spent, control = int(found.numbers.samples.max()), control._replace(points=_GROWTH * control.points)
        if goal.max_samples - spent < control.points * (len(groups) + 2):
            return unknown_indices(cases, "the samples miss a part of the output's variance; raise max_samples", spent)
        found, own = _sampled(output, stored, groups, control, findings, goal, options.seed, spent, failed)
    found.numbers.left_out_probability[:] = variance["left_out_probability"] or 0.0
    return found


def _disagrees(found: Estimates, variance: float, known: Interval) -> bool:
    """Relative to its size, a round's variance is about as uncertain as its indices."""
    own = _DISAGREEMENT * float((found.numbers.upper - found.numbers.lower).max()) * variance
    distance = abs(variance - (known.lower + known.upper) / 2)
    return bool(found.numbers.certified.any()) and distance > own + _DISAGREEMENT * known.half_width


def around_emulator(
    bundle: Bundle, row: Floats, entry: str, groups: Flags, options: Options, emulator: Polynomial
) -> Estimates:
    """As `sobol_indices`, with a polynomial in all the draws that is fitted already. All runs go into one round."""
    output = OutputIntegrand(bundle.model, (entry,), row, np.arange(bundle.model.space.dimension))
    goal, stored = _goal(bundle, options, len(groups), REPLICATES), bundle.bank_for(entry).bank
    spread = float(np.linalg.norm(emulator.coefficients[1:])) or 1.0
    control = _Control(emulator, spread, 0, goal.max_samples // (len(groups) + 2))
    unsearched = Findings(Key(stored.seed, Stream.SURVEY), output.dimension, climbs=0, complete=False)
    return _sampled(output, stored, groups, control, unsearched, goal, options.seed, 0, [])[0]


def _sampled(
    output: OutputIntegrand,
    stored: Bank,
    groups: Flags,
    control: _Control,
    findings: Findings,
    goal: Goal,
    seed: int | None,
    spent: int,
    failed_checks: list[str],
) -> tuple[Estimates, float]:
    """Also the output's variance, as the same samples tell it."""
    kept = findings.kept if findings.beyond_poles else None
    integrand = PickFreeze(output, groups[:, output.columns], control.polynomial, control.spread, kept)
    task = _task(integrand, stored, goal, seed, control.points)
    copies = copied(findings, integrand.selections, integrand.dimension)
    rare = weigh(Search(copies), integrand, task.statistic, findings.key, (goal.max_samples - spent) // _PART)
    rare.failed_checks[:0] = [(True, reason) for reason in failed_checks]
    found, last = estimate(task._replace(rare=rare), goal, spent + rare.evaluations)
    if np.any(last.unresolved):
        reason = "the samples do not tell the output's variance from zero; raise max_samples"
        reason = next((text for _, text in rare.failed_checks), reason)
        return unknown_indices(integrand.cases, reason, found.numbers.samples.max()), 0.0
    return found, float(last.means[0, 0]) * control.spread**2


def sobol_goal(bundle: Bundle, options: Options) -> Goal:
    goal = probability_goal(options, bundle.defaults)
    return goal._replace(abs_tol=DEFAULT_TOLERANCE) if goal.abs_tol is None and goal.rel_tol is None else goal


def _goal(bundle: Bundle, options: Options, groups: int, least_points: int) -> Goal:
    goal = sobol_goal(bundle, options)
    if goal.max_samples < (least := least_points * (groups + 2)):
        message = f"max_samples: the indices of {groups} inputs take at least {least} runs, got {goal.max_samples}"
        raise QueryError(f"{message}. Raise it, or name fewer inputs", "max_samples", goal.max_samples)
    return goal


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
    bends = law_bends(output.model.space, output.parameters)[output.columns]
    enough = min(goal.abs_tol or DEFAULT_TOLERANCE, 1.0) * _LEAST_POINTS**0.5 / _WIDTH  # for the least round
    values, before = np.empty((0, 1)), math.inf
    for count in sorted({min(count, goal.max_samples // _PART) for count in _FIT_SIZES}):
        draws = streams.sobol(key, count, output.dimension, widen=_have_tails(bends))  # A longer one starts the same.
        more = in_batches(lambda points: output.approximate(points, stored.first.fine), draws.points[len(values) :])
        values = np.vstack([values, more[:, 0]])
        fit = fit_polynomial(bends, draws, values, _MOST_TERMS, _AIM * enough)
        points = _LEAST_POINTS * min(max(fit.error / enough, 1.0), 1e6) ** 2
        if runs_a_point * (points - _LEAST_POINTS) < 8 * count or fit.error > _HELPS * before:
            break
        before = fit.error
    points = min(1 << math.ceil(math.log2(points)), _MOST_POINTS)
    return _Control(fit.polynomial, float(np.ptp(values)) or 1.0, len(values), points)


def _have_tails(bends: Floats) -> bool:
    """Whether the polynomial grows where plain draws are thin, so that they must be widened."""
    return bool((bends < 1).any())


def _task(integrand: PickFreeze, stored: Bank, goal: Goal, seed: int | None, points: int) -> Task:
    share = Share(_LEAST_WIDTH * min(goal.abs_tol or 0.0, 1.0))
    bank = stored.for_direct(share.name, integrand.dimension)
    bank = bank.replaced(direct_samples=points, widen_sobol=_have_tails(integrand.control.bends))
    calibration = bank.calibration(share.name).of(np.zeros(integrand.cases, dtype=np.int64))
    return Task(integrand, share, bank, calibration, (), seed, two_levels=False, allowance=_ALLOWANCE)


def unknown_indices(cases: int, reason: str, runs: float = 0) -> Estimates:
    """All that is known of each index is its range."""
    table = np.zeros((len(Numbers._fields), 1, cases))
    numbers = Numbers(*table)
    numbers.upper[:], numbers.samples[:] = 1.0, runs
    return Estimates(table, {(0, case): [f"not certified: {reason}"] for case in range(cases)})
