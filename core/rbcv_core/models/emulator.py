"""An emulator: a polynomial in the parameters and the draws, and its errors on runs that it was not fitted to.

The held-out runs come in m groups, each at a random point of the parameters' ranges. A new random point's error is
then below the k-th smallest of the groups' errors with the probability k / (m + 1) (split conformal prediction). A
group's error is that of a few runs, which overstates that of the mean over all inputs.
"""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from rbcv_core.models.base import Bounded, Entries, Model
from rbcv_core.models.domain import Domain
from rbcv_core.models.polynomial import DEGREES, Polynomial, coordinates, term_values, univariate
from rbcv_core.records import Array, Flags, Floats, Integers, Record

GROUP_RUNS = 3  # With more to a group, a budget has too few groups for a high confidence.
_HELD_OUT_SHARE, _LEAST_GROUPS = 0.31, 20  # 1,000 runs then allow a confidence of 0.99, and any budget 0.95.
_BATCH_NUMBERS = 1 << 22  # of coefficients at many rows of parameters


def group_count(runs: int, group_runs: int) -> int:
    return max(_LEAST_GROUPS, int(_HELD_OUT_SHARE * runs / group_runs))


def runs_for(confidence: float, group_runs: int) -> int:
    """A budget whose groups allow this confidence."""
    return math.ceil(math.ceil(confidence / (1 - confidence) - 1e-6) * group_runs / _HELD_OUT_SHARE / 10) * 10


def scales_at(log_scale: Polynomial, unit: Floats) -> Floats:
    """Shape (rows, 1), at parameters in the unit cube."""
    return np.exp(log_scale(2 * unit - 1)) if log_scale.degree else np.ones((len(unit), 1))


class Runs(Record):
    parameters: Array
    draws: Array
    values: Array  # (runs, all entries)


class Emulator(Record):
    polynomials: dict[str, Polynomial]  # By output. The parameters' coordinates come first, and span [-1, 1].
    # By output, in the parameters alone: the logarithm of the factor by which its errors are expected to vary.
    log_scales: dict[str, Polynomial]
    fitted: Runs
    held_out: Runs  # group after group
    # Shape (groups, all entries), each column ascending: the size of a group's mean error, and its errors' spread.
    # Both are divided by the scale at the group's parameters.
    mean_errors: Array
    spread_errors: Array
    pooled_errors: Array  # (all entries,): the size of the mean error over all groups
    # Shape (2, all entries), over all groups: the spread of one run's error in the mean, and in the variance.
    run_spreads: Array
    tail_shares: Array  # (all entries,): how much of the variance lies where held-out runs seldom fall
    rough: Array  # (all entries,): whether the mean varies with the parameters in a way that more runs did not resolve
    identity: str = ""  # of the external model that made the runs

    @property
    def group_runs(self) -> int:
        return len(self.held_out.values) // len(self.mean_errors)

    def rank(self, confidence: float) -> int | None:
        """The row of the errors that holds with this confidence, if the groups are enough."""
        rank = math.ceil(confidence * (len(self.mean_errors) + 1) - 1e-9)
        return rank - 1 if rank <= len(self.mean_errors) else None


class Conditional:
    """One output's polynomial, as one in the draws alone whose coefficients depend on the parameters."""

    def __init__(self, polynomial: Polynomial, parameters: int) -> None:
        self.polynomial, self.parameters = polynomial, parameters
        factors, first_draw = polynomial.factors, parameters * DEGREES
        self._own = np.where(factors < first_draw, factors, 0)
        in_draws = np.sort(np.where(factors < first_draw, 0, factors - first_draw), axis=1)
        self._factors, self._places = np.unique(in_draws, axis=0, return_inverse=True)
        self._of_mean = np.flatnonzero(self._places == 0)

    def _values(self, unit: Floats, terms: Integers | slice) -> Floats:
        """The parameters' part of these terms, shape (terms, rows)."""
        own = self._own[terms]
        if not own.any():
            return np.ones((len(own), len(unit)))
        table = univariate(self.polynomial.bends[: self.parameters], 2 * unit - 1, int((own % DEGREES).max()))
        return term_values(table, own)

    def means(self, unit: Floats, places: list[int]) -> Floats:
        """Shape (rows, places), at parameters in the unit cube."""
        return self._values(unit, self._of_mean).T @ self.polynomial.coefficients[self._of_mean][:, places]

    def _coefficients(self, unit: Floats, places: list[int]) -> Floats:
        """Shape (terms in the draws, rows, places)."""
        found = np.zeros((len(self._factors), len(unit), len(places)))
        parts = self._values(unit, slice(None))[..., None] * self.polynomial.coefficients[:, None, places]
        np.add.at(found, self._places, parts)
        return found

    def stds(self, unit: Floats, places: list[int]) -> Floats:
        pieces = np.array_split(unit, 1 + len(unit) * len(self._own) * len(places) // _BATCH_NUMBERS)
        return np.concatenate([np.hypot.reduce(self._coefficients(part, places)[1:], initial=0) for part in pieces])

    def at(self, unit: Floats, places: list[int]) -> Polynomial:
        """At one row."""
        bends, coefficients = self.polynomial.bends[self.parameters :], self._coefficients(unit, places)[:, 0]
        return Polynomial(bends=bends, factors=self._factors, coefficients=coefficients)


class EmulatedModel(Model):
    """The polynomials as an exact model. `Emulated` says what its answers are worth for the real one."""

    polynomials: dict[str, Polynomial]

    @cached_property
    def widths(self) -> dict[str, int]:
        return {name: polynomial.coefficients.shape[1] for name, polynomial in self.polynomials.items()}

    @cached_property
    def conditionals(self) -> dict[str, Conditional]:
        return {name: Conditional(each, self.space.parameter_count) for name, each in self.polynomials.items()}

    def table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Floats:
        unit, wanted = self.space.to_unit(parameters), [self.by_label[label] for label in entries]
        values = np.empty((len(draws), len(entries)))
        for output in dict.fromkeys(entry.output for entry in wanted):
            columns = [column for column, entry in enumerate(wanted) if entry.output == output]
            places, whole = [wanted[column].place for column in columns], self.polynomials[output]
            if len(unit) == 1 and self.space.dimension:
                values[:, columns] = self.conditionals[output].at(unit, places).at_points(draws)
                continue
            own = np.broadcast_to(2 * unit - 1, (len(draws), unit.shape[1]))
            x = np.hstack([own, coordinates(whole.bends[unit.shape[1] :], draws)])
            values[:, columns] = whole.replaced(coefficients=whole.coefficients[:, places])(x)
        return self.finite(values, entries, parameters, draws)


class CorrectedModel(Model):
    """Two levels: the emulator, whose runs are free, and the model that it stands for."""

    emulated: EmulatedModel
    real: Model
    emulator: Emulator

    @property
    def widths(self) -> Mapping[str, int]:
        return self.real.widths

    @property
    def cheap(self) -> bool:
        return False

    @property
    def free_size(self) -> int:
        return -1

    @cached_property
    def sizes(self) -> dict[int, float]:
        return {self.free_size: 1.0, max(self.real.sizes): 0.0}

    def table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Floats:
        return (self.emulated if size == self.free_size else self.real).table(entries, parameters, draws, size)

    def bounded_table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Bounded:
        return self.real.bounded_table(entries, parameters, draws, size)

    @cached_property
    def domain(self) -> Domain:
        return self.real.domain

    def exact_moments(self, entries: Entries, rows: Floats, origin: Floats) -> Floats:
        """Shape (rows * entries, 2): the emulator's means of y - origin and of its square."""
        wanted, unit = [self.by_label[label] for label in entries], self.space.to_unit(rows)
        conditional, places = self.emulated.conditionals[wanted[0].output], [entry.place for entry in wanted]
        means = conditional.means(unit, places).reshape(-1, 1) - origin
        return np.hstack([means, means**2 + conditional.stds(unit, places).reshape(-1, 1) ** 2])

    def run_spreads(self, entries: Entries, rows: Floats, power: int) -> Floats:
        """For each row's entries: how one run's correction of the mean or variance scattered on the held-out runs."""
        wanted = [self.by_label[label] for label in entries]
        scales = scales_at(self.emulator.log_scales[wanted[0].output], self.space.to_unit(rows))
        return np.ravel(scales**power * self.emulator.run_spreads[power - 1, [entry.column for entry in wanted]])

    def constant(self, entries: Entries, row: Floats) -> Flags:
        return self.real.constant(entries, row)
