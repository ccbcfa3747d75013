"""How far the outputs move when a model is replaced by a finer one, from a small reduced model of each.

Both are built from solutions at the same samples, so their reduction errors largely cancel in the difference.
"""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import Field

from rbcv_core.models import kernel
from rbcv_core.models.base import Entries
from rbcv_core.models.coefficients import CoefficientFunction, Coefficients, Scaling
from rbcv_core.records import Array, Floats, Record
from rbcv_core.variables.space import Space

ROUND_OFF = 1e-9  # A shift below this share of the output may be the solver's round-off.
# With Richardson's 4/3, an estimate that is off by this share is still within a factor of 3.
_AGREEMENT = 0.5
_NO_MATRIX = np.empty((0, 0))
_KEPT_SELECTIONS = 256


class GalerkinModel(Record):
    """A symmetric affine system on one nested basis of N vectors, which serves all outputs. It has no bound."""

    space: Space
    coefficients: Coefficients
    lower: Array  # (N (N + 1) / 2, Q): each term's lower triangle, by rows
    load: Array  # (N, Qf)
    functionals: dict[str, Array]  # (N,), by entry
    checked_size: int  # The basis without its last few samples, against which a shift is checked.

    @cached_property
    def _thetas(self) -> CoefficientFunction:
        return CoefficientFunction(self.coefficients, self.space)

    @cached_property
    def _selection(self) -> Callable[[Entries], tuple[Floats, Scaling]]:
        @functools.lru_cache(_KEPT_SELECTIONS)
        def selection(entries: Entries) -> tuple[Floats, Scaling]:
            outputs = [label.partition("[")[0] for label in entries]
            functionals = np.array([self.functionals[label] for label in entries])
            return functionals, Scaling(self.coefficients, self.space, outputs)

        return selection

    def values(self, entries: Entries, parameters: Floats, draws: Floats) -> Floats:
        """Shape (2, entries, samples): on the whole basis, and on the checked one.

        It is NaN where the operator is not definite.
        """
        functionals, scaling = self._selection(entries)
        thetas = self._thetas.at(parameters, draws[:, : self.space.dimension], scaling)
        solved = [
            kernel.solve(self.lower, _NO_MATRIX, self.load, size, thetas.operator.T, thetas.load.T, functionals)[1]
            for size in (len(self.load), self.checked_size)
        ]
        return np.array([scaling.values(values, thetas).T for values in solved])


class Shifts(NamedTuple):
    """Entries, and the finer model's less them. Each is (2, entries, rows, draws): on the whole and checked bases."""

    values: Floats
    shifts: Floats


def confirmed(shift: Floats, second: Floats, negligible: Floats | float) -> Floats:
    """`shift` where a second estimate of it agrees, and NaN elsewhere."""
    return np.where(np.abs(shift - second) <= _AGREEMENT * np.abs(shift) + negligible, shift, np.nan)


class Comparison(Record):
    """The finer model's draws start with the columns of the base's, and may have more."""

    base: GalerkinModel
    finer: GalerkinModel
    # For "mean" and "variance", (samples, finer dimension): so many that their first half would do.
    draws: dict[str, Array] = Field(default_factory=dict)

    def shift_table(self, entries: Entries, parameters: Floats, draws: Floats) -> Shifts:
        """At each row of `parameters` and each draw."""
        rows = len(parameters)
        if rows > 1:
            parameters, draws = np.repeat(parameters, len(draws), axis=0), np.tile(draws, (rows, 1))
        shape = (2, len(entries), rows, -1)
        base, finer = (side.values(entries, parameters, draws).reshape(shape) for side in (self.base, self.finer))
        return Shifts(base, finer - base)

    @cached_property
    def relative(self) -> bool:
        """Whether a shift of the variance is given as a share of it.

        A finer mesh scales the variance, so a ratio needs fewer draws. Further inputs add to it.
        """
        return self.finer.space.dimension == self.base.space.dimension

    def moved(self, found: Shifts, statistic: str, count: int | None = None) -> Floats:
        """The shift of the "mean" or the "variance" over the first `count` draws, (2, entries, rows)."""
        values, shifts = found.values[..., :count], found.shifts[..., :count]
        count = shifts.shape[-1]
        mean: Floats = shifts.sum(axis=-1) / count
        if statistic == "mean":
            return mean
        values, shifts = values - values.mean(axis=-1, keepdims=True), shifts - mean[..., None]
        scale = np.vecdot(values, values) if self.relative else count
        return np.asarray(np.vecdot(shifts, 2 * values + shifts) / np.where(scale > 0, scale, np.inf))

    def shift_of(self, entries: Entries, statistic: str, parameters: Floats) -> Floats:
        """`moved` for each entry and row; NaN unless the checked basis, on half of the draws, confirms it."""
        draws = self.draws[statistic]
        found = self.shift_table(entries, parameters, draws)
        negligible: Floats | float = ROUND_OFF * np.abs(found.values[0, ..., 0])
        if statistic != "mean":
            negligible = ROUND_OFF if self.relative else negligible**2
        second = self.moved(found, statistic, (len(draws) + 1) // 2)[1]
        return confirmed(self.moved(found, statistic)[0], second, negligible)
