"""Estimates of a discretised model's distance from the continuous one."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import Field

from rbcv_core.contract.answers import EstimatedModelError
from rbcv_core.errors import EvaluationError
from rbcv_core.models.comparison import ROUND_OFF, Comparison, confirmed
from rbcv_core.records import Array, Floats, Record

TABLE_CELLS = 12  # along each parameter entry
# The moments that have an estimate, each with the one whose shift the build measured for it.
_MEASURED = {"mean": "mean", "variance": "variance", "std": "variance"}


class Move(NamedTuple):
    """What a finer model does to an entry at one draw."""

    shift: float  # signed; over the finer model's further inputs, the mean
    variance: float = 0.0  # that those inputs add


class ErrorSource(Record):
    """One cause of error. An output that is neither `resolved` nor `exact` has no estimate."""

    comparison: Comparison
    extrapolation: float  # the error over the comparison's shift
    resolved: list[str]  # the outputs whose shift the comparison predicted on full solves
    exact: list[str]  # those that no full solve shifted
    # A shortcut for few parameters. By statistic and output, (cells, corners): the logarithm of the size of
    # `shift_of`, on a grid over the unit cube. NaN in a cell where interpolation fails.
    tables: dict[str, dict[str, Array]]

    @cached_property
    def _resolved(self) -> frozenset[str]:
        return frozenset(self.resolved)

    def error(self, entry: str, statistic: str, size: float, unit: Floats) -> float | None:
        """The size of the error in the entry's "mean" or "variance", given its size, at the parameters `unit`."""
        if entry not in self._resolved:
            return 0.0 if entry in self.exact else None
        table = self.tables[statistic].get(entry)
        shift = math.nan if table is None else _interpolated(table, unit)
        if math.isnan(shift):
            try:
                row = self.comparison.base.space.from_unit(unit.reshape(1, -1))
                shift = self.comparison.shift_of((entry,), statistic, row).item()
            except EvaluationError:
                return None
        if statistic != "mean" and self.comparison.relative:
            shift *= size
        return self.extrapolation * abs(shift) if math.isfinite(shift) else None

    def moves(self, entry: str, row: Floats, unit: Floats, draw: Floats) -> list[Move]:
        """Those that it may make at one draw; none if there is no telling."""
        if entry not in self._resolved:
            return [Move(0.0)] * (entry in self.exact)
        if not self.comparison.relative:  # Further inputs matter by their variance, which no one draw shows.
            mean, variance = (self.error(entry, moment, 1.0, unit) for moment in ("mean", "variance"))
            return [] if mean is None or variance is None else [Move(mean, variance), Move(-mean, variance)]
        values, shifts = self.comparison.shift_table((entry,), row, draw)
        shift = confirmed(shifts[0], shifts[1], ROUND_OFF * np.abs(values[0])).item()
        return [Move(self.extrapolation * shift)] * math.isfinite(shift)


def _interpolated(table: Floats, unit: Floats) -> float:
    """Multilinear in the logarithm. Cells and corners are in C order. Plain floats are faster than arrays here."""
    cell, offsets = 0, []
    for position in unit.ravel().tolist():
        index = min(int(position * TABLE_CELLS), TABLE_CELLS - 1)
        cell = cell * TABLE_CELLS + index
        offsets.append(position * TABLE_CELLS - index)
    corners = table[cell].tolist()
    for offset in reversed(offsets):
        corners = [low + offset * (high - low) for low, high in zip(corners[::2], corners[1::2], strict=True)]
    return math.exp(corners[0])


class ErrorProbes(Record):
    """Format 1: one source of error in one output, as measured at each probe."""

    mean: Array  # (probes,): the size of the error in the mean
    variance: Array  # (probes,): the size of the error in the variance, as a share of the variance

    def error(self, statistic: str, size: float, probes: Floats, unit: Floats) -> float | None:
        """Up to nine probes can follow one parameter entry, but not more."""
        errors = self.mean if statistic == "mean" else size * self.variance
        if probes.shape[1] != 1:
            return None if probes.shape[1] else float(errors[0])
        order = np.argsort(probes[:, 0])
        return float(np.interp(unit.item(), probes[order, 0], errors[order]))


class Discretisation(Record):
    sources: dict[str, ErrorSource] = Field(default_factory=dict)  # by field of `EstimatedModelError`
    # Format 1 has these instead.
    probes: Array = np.empty((0, 0))  # (probes, parameter entries), in the unit cube
    errors: dict[str, dict[str, ErrorProbes]] = Field(default_factory=dict)  # by output, then by source

    def estimate(self, entry: str, statistic: str, value: float, unit: Floats) -> EstimatedModelError:
        """For a statistic whose estimate is `value`, at the parameters `unit` in the unit cube."""
        if (measured := _MEASURED.get(statistic)) is None:
            return EstimatedModelError()
        size = value**2 if statistic == "std" else value
        found = {name: source.error(entry, measured, size, unit) for name, source in self.sources.items()}
        for name, probed in self.errors.get(entry, {}).items():
            found[name] = probed.error(measured, size, self.probes, unit)
        if statistic == "std":
            found = {name: error and error / (math.sqrt(size + error) + value) for name, error in found.items()}
        return EstimatedModelError(**found)

    def moves(self, entry: str, row: Floats, unit: Floats, draw: Floats, distance: float) -> dict[str, list[Move]]:
        """For each source, the moves that it may make at a draw whose value is `distance` from the median.

        Format 1 knows sizes but no signs: the mean's error, and that of the spread, may add up either way.
        """
        found = {name: source.moves(entry, row, unit, draw) for name, source in self.sources.items()}
        for name, probed in self.errors.get(entry, {}).items():
            mean, share = (probed.error(moment, 1.0, self.probes, unit) for moment in ("mean", "variance"))
            if mean is not None and share is not None:
                size = mean + (math.sqrt(1 + share) - 1) * abs(distance)
                found[name] = [Move(size), Move(-size)]
        return found
