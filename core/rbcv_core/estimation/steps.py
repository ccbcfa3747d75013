"""Estimates difference quotients, and searches for the step at which their errors balance.

A *narrow* step gives the mean of each draw's own derivative, which is right unless the model jumps. A *wide* one also
lets some draws cross a jump that moves with the parameter. It shrinks only as far as its step error demands.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbcv_core.errors import EvaluationError, UpstreamError
from rbcv_core.estimation.estimates import Numbers
from rbcv_core.estimation.estimator import estimate
from rbcv_core.estimation.quotients import NODES, MeanQuotient, Quotients, Stencils, quotient_of
from rbcv_core.estimation.rare_parts import RareParts, Witnesses
from rbcv_core.estimation.summary import Round
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.records import Flags, Floats, Integers
from rbcv_core.sampling.survey import where_defined

# Of a parameter's scale. About one draw in twenty then crosses a jump that moves by a standard deviation over it.
WIDEST = 1 / 24
_LARGEST = 1 / 8  # of its range, for a step that noise has made grow
_FINEST = 1e-11  # of its value: the nodes then still differ in five digits
LEAST_DRAWS = 32  # With fewer, a try says nothing.
_MOST_TRIES = 7
_FARTHEST, _FARTHEST_WIDE = 64.0, 8.0  # the most that one try changes a step by
_CONFIRMING = 32.0  # times narrower, the try that checks a wide step
_TRY_SHARE = 3  # A try without a tolerance takes one in so many of the runs left, unless its first round needs more.
_DOMINANT = 3.0  # times the other errors. At a jump, the estimate of the step error has about their size by chance.
_FINE, _FINE_WIDE = 1e-6, 3e-3  # of the derivative: an error below this repays no further try, unless one is asked for
_MOST_CHANGE = 1.5  # of a probability over a stencil, relative to its rarer side. Its draws are placed for the centre.
_SAMPLING_SHARE, _SAMPLING_SHARE_WIDE = 0.8, 0.5  # of a tolerance; the rest is left for the step error
_TINY = 1e-300


class Slopes(NamedTuple):
    """Each has a value for each case. The half-width is `reach + step_error`."""

    estimate: Floats
    reach: Floats
    step_error: Floats
    steps: Floats
    sampling: Floats
    bank: Floats
    surrogate: Floats
    unseen_probability: Floats
    warnings: list[list[str]]


class _Try(NamedTuple):
    slopes: Slopes
    noise: Floats  # the part of `reach` that grows as 1 / step
    size: Floats  # against which an error is small
    change: Floats  # of the statistic over the stencil


@dataclass
class StepSearch:
    """For some entries of the parameters, which share their draws. `spent` counts its runs."""

    task: Task  # of the statistic itself, but with `Quotients`
    row: Floats
    columns: Integers
    ranges: Floats  # (3, cases): each one's min, its max, and the scale on which the model is expected to change
    goal: Goal
    wide: bool = False
    left_out: float = 0.0  # how far the statistic's highest moment may be off at each node, beyond the model's bounds
    rarer: float = np.inf  # for a probability, that of its rarer side
    hidden: Callable[[Task, Round], Floats] | None = None  # like `left_out`, for what a round's draws may have missed
    spent: int = 0

    def slopes(self, share: float) -> Slopes:
        """From a first step of this share of the scale. Tries take no tolerance until the step has settled."""
        (low, high, scale), goal, tried, precise = self.ranges, self.goal, list[_Try](), False
        finest, widest = _FINEST * np.abs(self.row[0, self.columns]), _LARGEST * (high - low)
        steps = min(share, WIDEST) * scale
        for count in range(_MOST_TRIES):
            try:
                tried.append(self._try(steps, count, precise=precise))
            except EvaluationError as error:  # A node may lie where too much of the model is undefined.
                if isinstance(error, UpstreamError) or (count == _MOST_TRIES - 1 and not tried):
                    raise
                if tried:
                    break
                steps = widest = steps / _FARTHEST_WIDE
                continue
            own = tried[-1].slopes
            steps = np.minimum(np.maximum(own.steps * self._factors(tried[-1]), np.minimum(finest, own.steps)), widest)
            wanted = goal.tolerances(own.estimate)
            if ((steps < own.steps) | (steps >= 2 * own.steps)).any():
                widest = np.where(steps < own.steps, steps, widest)
            elif not precise and (finer := self._contradicting(tried[-1], count)):
                tried, steps, widest = [finer], finer.slopes.steps, finer.slopes.steps
            elif precise or wanted is None or (own.reach + own.step_error <= wanted).all():
                break
            else:
                precise = True
            if goal.max_samples - self.spent < max(self.spent // len(tried), LEAST_DRAWS * NODES * len(steps)):
                break
        return self._judged(tried)

    def _contradicting(self, found: _Try, tries: int) -> _Try | None:
        """A far narrower try, if it shows what a wide step passed over: a peak, or a wave that it met in phase.

        Such a try may miss every crossing of a jump, so it must differ by more than a few of those could explain.
        """
        own, left = found.slopes, self.goal.max_samples - self.spent
        if not self.wide or self.rarer < np.inf or left < self.spent // (tries + 1):
            return None
        finer = self._try(own.steps / _CONFIRMING, _MOST_TRIES + tries, precise=False)
        other, jump = finer.slopes, self.task.calibration.widest_range**self.task.statistic.power
        explained = (
            _DOMINANT * (other.reach + own.reach + own.step_error) + jump * other.unseen_probability / other.steps
        )
        differs = np.abs(other.estimate - own.estimate) + other.step_error > explained
        return finer if differs.any() else None

    def _try(self, steps: Floats, tries: int, *, precise: bool) -> _Try:
        """Each has draws of its own, so that the choice of a step does not select among their errors."""
        task, goal = self.task, self.goal
        stencils = Stencils.around(self.row, self.columns, steps, *self.ranges[:2])
        integrand, statistic = task.integrand.on(stencils), quotient_of(task.statistic, stencils)  # type: ignore[attr-defined]
        seed = (task.seed or 0) + (tries << 54) if tries and (self.wide or task.seed is not None) else task.seed
        task = task._replace(integrand=integrand, statistic=statistic, seed=seed)
        if task.rare.witnesses:
            task = task._replace(rare=self._witnessed(task.rare, integrand))
        share, budget = _SAMPLING_SHARE_WIDE if self.wide else _SAMPLING_SHARE, goal.max_samples - self.spent
        if not precise:
            first_round = max(task.rare.least_samples, task.bank.direct_samples) * integrand.evaluations
            budget = min(budget, max(budget // _TRY_SHARE, first_round))
        rel_tol, abs_tol = (share * each if each and precise else None for each in (goal.rel_tol, goal.abs_tol))
        found, round = estimate(task, Goal(goal.confidence, rel_tol, abs_tol, budget))
        numbers = Numbers(*found.table[:, 0])
        self.spent += int(numbers.samples[0]) - integrand.spared

        gain, reach = statistic.gain(round.means), (numbers.upper - numbers.lower) / 2
        missed = gain * (self.left_out + (self.hidden(task, round) if self.hidden else 0.0))
        warnings = [
            [text for text in found.warnings.get((0, case), ()) if not text.startswith("not converged")]
            for case in range(len(steps))
        ]
        slopes = Slopes(
            numbers.estimate,
            reach + missed,
            statistic.step_error(round.means),
            stencils.steps,
            numbers.sampling + missed,
            numbers.bank,
            numbers.surrogate,
            numbers.unseen_probability,
            warnings,
        )
        noise = numbers.surrogate + round.widths.round_off + gain * self.left_out
        return _Try(
            slopes, noise, np.abs(numbers.estimate) + (0.0 if self.wide else round.plain), _change(statistic, round)
        )

    def _witnessed(self, rare: RareParts, integrand: Quotients) -> RareParts:
        """A survey of the output itself, with the nodes' values at its witnesses."""
        if not (seen := rare.witnesses) or not len(seen.points):
            return replace(rare, witnesses=None)
        if 2 * (runs := len(seen.points) * integrand.evaluations) > self.goal.max_samples - self.spent:
            failed = [*rare.failed_checks, (True, "max_samples is too small to weigh the model's rare events")]
            return replace(rare, witnesses=None, failed_checks=failed)
        self.spent += runs

        def both(points: Floats) -> Floats:
            return np.hstack(integrand.evaluate(points, max(integrand.model.sizes))).reshape(len(points), -1)

        table = where_defined(both, seen.points, 2 * integrand.cases * NODES).reshape(len(seen.points), 2, -1, NODES)
        seen, usable = seen._replace(values=table[:, 0], bounds=table[:, 1]), np.isfinite(table[:, 0]).all(axis=(1, 2))
        return replace(rare, witnesses=Witnesses._make(part[usable] for part in seen), stakes=None)

    def _factors(self, found: _Try) -> Floats:
        """For each step. The step error falls as its square, and the noise as its inverse."""
        own, wanted = found.slopes, self.goal.tolerances(found.slopes.estimate)
        error, noise, other = own.step_error + _TINY, found.noise, own.reach
        fine = (_FINE_WIDE if self.wide else _FINE) * found.size
        if wanted is not None:
            fine = np.minimum(fine, wanted / 4)
            if not self.wide:  # Further draws will lower the rest of `reach`.
                other = np.maximum(noise, np.minimum(other, wanted / 4 / _DOMINANT))
        factors, allowed = np.ones(len(error)), _MOST_CHANGE * self.rarer / (found.change + _TINY)
        if (narrow := noise > np.maximum(_DOMINANT * (own.reach - noise + error), fine)).any():
            factors[narrow] = np.minimum(np.cbrt(noise / (2 * error)), np.minimum(allowed, _FARTHEST))[narrow]
        if self.wide and self.rarer < np.inf:  # More draws then cross the threshold.
            factors = np.maximum(factors, np.minimum(allowed / 2, _FARTHEST_WIDE))
        if (wide := (own.step_error > np.maximum(_DOMINANT * other, fine)) | (allowed < 1)).any():
            balanced = np.maximum(np.sqrt(np.maximum(other - noise, fine) / error), np.cbrt(noise / error))
            factors[wide] = np.minimum(balanced, allowed).clip(1 / (_FARTHEST_WIDE if self.wide else _FARTHEST), 0.5)[
                wide
            ]
        return factors

    def _unsettled(self, found: _Try) -> Flags:
        """An estimate of the step error can be trusted only where it is small."""
        large = found.slopes.step_error > np.maximum(_DOMINANT * found.slopes.reach, _FINE_WIDE * found.size)
        return np.asarray(large | (found.change > _MOST_CHANGE * self.rarer))

    def _judged(self, tried: list[_Try]) -> Slopes:
        """At a kink no step lowers the step error, though a small one can drown it in the other errors."""
        own, wide = tried[-1].slopes, self._unsettled(tried[-1])
        for found in tried[:-1]:
            stays = 2 * own.step_error > np.maximum(found.slopes.step_error, tried[-1].size)
            wide |= stays & (found.slopes.step_error > _DOMINANT * found.slopes.reach)
        for case in np.flatnonzero(wide):
            own.warnings[case].insert(
                0,
                f"not certified: the statistic jumps, bends or turns too fast within {2 * own.steps[case]:.1g} of this "
                "parameter's value: it may have no derivative here, or max_samples ended the search for a step",
            )
        return own


def _change(statistic: MeanQuotient, round: Round) -> Floats:
    values = statistic.at_nodes(round.means)
    return np.asarray(values.max(axis=1) - values.min(axis=1))
