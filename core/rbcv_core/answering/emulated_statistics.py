"""What an emulator says with no run: statistics from its coefficients, with half-widths from its held-out errors.

Let the emulator's error at some parameters have the mean b and the standard deviation e. Then the output's mean is
within |b| of the emulator's. Its standard deviation is within e, and so is the root of each part of its variance, since
those are lengths of projections.
"""

import numpy as np

from rbcv_core.answering.estimates import goal_of
from rbcv_core.contract.requests import OutputOptions
from rbcv_core.errors import QueryError
from rbcv_core.estimation.caveats import shortfall
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.intervals import quantile_terms
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.estimation.task import Goal
from rbcv_core.models.base import Entries
from rbcv_core.models.emulator import EmulatedModel, Emulator, runs_for, scales_at
from rbcv_core.models.polynomial import Polynomial
from rbcv_core.records import EPSILON, Flags, Floats
from rbcv_core.storage.bundle import QueryDefaults

_ROUND_OFF = 1024 * EPSILON  # of a value: a sum of some hundred terms
_POOLED_FACTOR = 2.0  # for the heavy tails of what a polynomial leaves, which a sample understates
_AT_AN_END = 4.0  # A corner of two ranges then has three times the width. benchmarks/emulator measures its coverage.
_MOST_IN_TAIL = {1: 0.5, 2: 0.25}  # of the variance, for a mean and for a second moment
REMEDY = "the emulator is the limit: give `runs`, or build with more emulator.runs"


class EmulatedStatistics:
    def __init__(self, emulator: Emulator, model: EmulatedModel, defaults: QueryDefaults) -> None:
        self.emulator, self.model, self.defaults = emulator, model, defaults

    def moments(self, rows: Floats, entries: Entries, options: OutputOptions) -> Estimates:
        """Of entries of one output, at each row of parameters."""
        return self._estimates(*self.intervals(rows, entries, options), goal_of(options, self.defaults))

    def doubted(self, found: Estimates, entries: Entries, statistic: str) -> Estimates:
        """Uncertified where the runs show so heavy a tail that neither held-out nor a few fresh ones can measure it.

        One entry may stand for all the cases of `found`.
        """
        shares = self.emulator.tail_shares[[self.model.by_label[label].column for label in entries]]
        shares, limit = np.resize(shares, found.table.shape[2]), _MOST_IN_TAIL[STATISTICS[statistic].power]
        for case in np.flatnonzero(shares > limit).tolist():
            reason = f"a few extreme runs of the build carry {shares[case]:.0%} of the variance, which may be infinite"
            found.uncertify([case], reason)
        return found

    def intervals(self, rows: Floats, entries: Entries, options: OutputOptions) -> tuple[Floats, Floats, Floats]:
        """The estimate and the two ends, each of shape (rows, entries)."""
        wanted, unit = [self.model.by_label[label] for label in entries], self.model.space.to_unit(rows)
        conditional, places = self.model.conditionals[wanted[0].output], [entry.place for entry in wanted]
        columns, scales = [entry.column for entry in wanted], self._scales(wanted[0].output, unit)
        if options.statistic == "mean":
            means = conditional.means(unit, places)
            reach = scales * self._mean_error(columns, options.confidence) + _ROUND_OFF * np.abs(means)
            return means, means - reach, means + reach
        stds, power = conditional.stds(unit, places), 2 if options.statistic == "variance" else 1
        reach = scales * self._spread_error(columns, options.confidence) + _ROUND_OFF * stds
        reach *= self.model.space.dimension > 0
        return stds**power, np.maximum(stds - reach, 0.0) ** power, (stds + reach) ** power

    def polynomial(self, row: Floats, entry: str) -> Polynomial:
        """In the draws alone."""
        output, place, _ = self.model.by_label[entry]
        return self.model.conditionals[output].at(self.model.space.to_unit(row), [place])

    def sobol_indices(self, row: Floats, entry: str, groups: Flags, goal: Goal) -> Estimates | None:
        """None if the variance may be zero."""
        polynomial = self.polynomial(row, entry)
        size = float(np.abs(polynomial.coefficients).max()) or 1.0  # so that no square underflows
        polynomial = polynomial.replaced(coefficients=polynomial.coefficients / size)
        parts = np.sqrt(np.ravel([polynomial.partial_variances(group) for group in groups]))[None]
        std = float(np.linalg.norm(polynomial.coefficients[1:]))
        output, _, column = self.model.by_label[entry]
        reach = self._spread_error([column], goal.confidence).item()
        reach *= self._scales(output, self.model.space.to_unit(row)).item() / size
        if (reach := reach + _ROUND_OFF * np.linalg.norm(polynomial.coefficients)) >= std:
            return None
        # An index is the squared sine of an angle, which an error of this length turns by at most this much.
        angles, turn = np.arcsin(np.minimum(parts / std, 1.0)), np.arcsin(reach / std)
        value, lower, upper = (np.sin((angles + way * turn).clip(0, np.pi / 2)) ** 2 for way in (0, -1, 1))
        return self._estimates(value, lower, upper, goal)

    def unseen_probability(self, goal: Goal) -> float:
        """Of an event that all the held-out runs miss with the allowed risk."""
        return float(-np.expm1(np.log1p(-goal.confidence) / len(self.emulator.held_out.values)))

    def _scales(self, output: str, unit: Floats) -> Floats:
        """A polynomial errs most at the ends of the ranges, where few groups lie and many queries do."""
        towards_ends = np.sqrt(1 + _AT_AN_END * ((2 * unit - 1) ** 4).sum(axis=1, keepdims=True))
        return np.asarray(towards_ends * scales_at(self.emulator.log_scales[output], unit))

    def _error(self, errors: Floats, confidence: float) -> Floats:
        if (rank := self.emulator.rank(confidence)) is None:
            most, needed = len(errors) / (len(errors) + 1), runs_for(confidence, self.emulator.group_runs)
            raise QueryError(
                f"confidence: the emulator's held-out runs allow at most {np.floor(1e4 * most) / 1e4:g}, and this "
                f"request takes {confidence:.6g} for each interval. Give `runs`, "
                f"or build with emulator.runs = {needed}",
                "confidence",
                confidence,
            )
        return np.asarray(errors[rank])

    def _mean_error(self, columns: list[int], confidence: float) -> Floats:
        """A quantile of the groups drops an event that few of them met, so all groups also count as one sample.

        Without parameters that is enough, since they are all at the query's own point.
        """
        count, spread = len(self.emulator.held_out.values), self.emulator.run_spreads[0, columns]
        student = quantile_terms(1 - confidence, count)[0]
        pooled = self.emulator.pooled_errors[columns] + _POOLED_FACTOR * student * spread / np.sqrt(count)
        if not self.model.space.parameter_count:
            return np.asarray(pooled)
        return np.asarray(np.maximum(self._error(self.emulator.mean_errors, confidence)[columns], pooled))

    def _spread_error(self, columns: list[int], confidence: float) -> Floats:
        """Likewise."""
        pooled = _POOLED_FACTOR * self.emulator.run_spreads[0, columns]
        return np.asarray(np.maximum(self._error(self.emulator.spread_errors, confidence)[columns], pooled))

    def _estimates(self, value: Floats, lower: Floats, upper: Floats, goal: Goal) -> Estimates:
        found, wanted = Estimates.blank(*value.shape), goal.tolerances(value)
        numbers, reach = found.numbers, np.maximum(upper - value, value - lower)
        numbers.estimate[:], numbers.lower[:], numbers.upper[:], numbers.surrogate[:] = value, lower, upper, reach
        numbers.certified[:] = numbers.converged[:] = numbers.variance_reduction[:] = 1.0
        numbers.unseen_probability[:] = self.unseen_probability(goal)
        if wanted is not None:
            numbers.converged[:] = reach <= wanted
            for point, entry in np.argwhere(numbers.converged == 0).tolist():
                found.warnings[point, entry] = [shortfall(reach[point, entry], wanted[point, entry], REMEDY)]
        return found
