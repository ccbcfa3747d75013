"""How far the outputs move when a model is replaced by a finer one, from a small reduced model of each.

Both are built from solutions at the same samples, so their reduction errors largely cancel in the difference.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import Field

from rbcv_core.models import kernel
from rbcv_core.models.coefficients import CoefficientFunction, Coefficients
from rbcv_core.records import Array, Floats, Record
from rbcv_core.variables.space import Space

ROUND_OFF = 1e-9  # A shift below this share of the output may be the solver's round-off.
# With Richardson's 4/3, an estimate that is off by this share is still within a factor of 3.
_AGREEMENT = 0.5
_NO_MATRIX = np.empty((0, 0))


class GalerkinModel(Record):
    """A symmetric affine system on one nested basis of N vectors, which serves all outputs. It has no bound."""

    space: Space
    coefficients: Coefficients
    lower: Array  # (N (N + 1) / 2, Q): each term's lower triangle, by rows
    load: Array  # (N, Qf)
    functionals: dict[str, Array]  # (N,)
    checked_size: int  # The basis without its last few samples, against which a shift is checked.

    @cached_property
    def _thetas(self) -> CoefficientFunction:
        return CoefficientFunction(self.coefficients, self.space)

    @cached_property
    def _system(self) -> kernel.System:
        return kernel.System(self.lower, _NO_MATRIX, self.load, _NO_MATRIX, np.empty(0, np.int64), np.empty(0))

    def values(self, output: str, parameters: Floats, draws: Floats) -> Floats:
        """Shape (2, samples): on the whole basis, and on the checked one. NaN where the operator is not definite."""
        operator, load, factor, offset = self._thetas(output, parameters, draws[:, : self.space.dimension])
        system, functional = self._system, self.functionals[output]
        solved = [
            kernel.solve_batch(system, system, functional, _NO_MATRIX, size, 0, operator, load, 0)[kernel.VALUE]
            for size in (len(self.load), self.checked_size)
        ]
        return np.asarray(factor * np.array(solved) + offset)


class Shifts(NamedTuple):
    """An output, and the finer model's less it. Each is (2, rows, draws): on the whole bases, and the checked ones."""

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

    def shifts(self, output: str, parameters: Floats, draws: Floats) -> Shifts:
        """At each row of `parameters` and each draw."""
        rows = len(parameters)
        if rows > 1:
            parameters, draws = np.repeat(parameters, len(draws), axis=0), np.tile(draws, (rows, 1))
        base, finer = (side.values(output, parameters, draws).reshape(2, rows, -1) for side in (self.base, self.finer))
        return Shifts(base, finer - base)

    @cached_property
    def relative(self) -> bool:
        """Whether a shift of the variance is given as a share of it.

        A finer mesh scales the variance, so a ratio needs fewer draws. Further inputs add to it.
        """
        return self.finer.space.dimension == self.base.space.dimension

    def moved(self, found: Shifts, statistic: str, count: int | None = None) -> Floats:
        """The shift of the "mean" or the "variance" over the first `count` draws, (2, rows)."""
        values, shifts = found.values[..., :count], found.shifts[..., :count]
        count = shifts.shape[-1]
        mean: Floats = shifts.sum(axis=-1) / count
        if statistic == "mean":
            return mean
        values, shifts = values - values.mean(axis=-1, keepdims=True), shifts - mean[..., None]
        scale = np.vecdot(values, values) if self.relative else count
        return np.asarray(np.vecdot(shifts, 2 * values + shifts) / np.where(scale > 0, scale, np.inf))

    def shift_of(self, output: str, statistic: str, parameters: Floats) -> Floats:
        """`moved` at each row; NaN unless the checked basis, on half of the draws, confirms it."""
        draws = self.draws[statistic]
        found = self.shifts(output, parameters, draws)
        negligible: Floats | float = ROUND_OFF * np.abs(found.values[0, :, 0])
        if statistic != "mean":
            negligible = ROUND_OFF if self.relative else negligible**2
        second = self.moved(found, statistic, (len(draws) + 1) // 2)[1]
        return confirmed(self.moved(found, statistic)[0], second, negligible)
