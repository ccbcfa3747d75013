"""Estimates of a discretised model's distance from the continuous one."""

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pydantic import Field

from rbcv_core.contract.answers import EstimatedModelError
from rbcv_core.errors import EvaluationError
from rbcv_core.models.base import Entries
from rbcv_core.models.comparison import Comparison
from rbcv_core.records import Array, Floats, Record

TABLE_CELLS = 12  # along each parameter entry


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

    def errors(self, entries: Entries, statistic: str, sizes: Sequence[float], unit: Floats) -> list[float | None]:
        """The size of the error in each entry's "mean" or "variance", given its size, at the parameters `unit`."""
        tables, resolved = self.tables[statistic], [entry for entry in entries if entry in self._resolved]
        shifts = {entry: _interpolated(tables[entry], unit) if entry in tables else math.nan for entry in resolved}
        if missing := tuple(entry for entry, shift in shifts.items() if math.isnan(shift)):
            with contextlib.suppress(EvaluationError):
                row = self.comparison.base.space.from_unit(unit.reshape(1, -1))
                solved = self.comparison.shift_of(missing, statistic, row)[:, 0]
                shifts.update(zip(missing, solved.tolist(), strict=True))
        relative = statistic != "mean" and self.comparison.relative

        def error(entry: str, size: float) -> float | None:
            if entry not in shifts:
                return 0.0 if entry in self.exact else None
            shift = shifts[entry] * size if relative else shifts[entry]
            return self.extrapolation * abs(shift) if math.isfinite(shift) else None

        return list(map(error, entries, sizes))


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
        return self.estimates((entry,), statistic, [value], unit)[0]

    def estimates(
        self, entries: Entries, statistic: str, values: Sequence[float], unit: Floats
    ) -> list[EstimatedModelError]:
        """`estimate` for several entries, which share the reduced solves."""
        moment, sizes = ("variance", [value**2 for value in values]) if statistic == "std" else (statistic, values)
        by_source = {name: source.errors(entries, moment, sizes, unit) for name, source in self.sources.items()}
        estimates = []
        for index, (entry, value, size) in enumerate(zip(entries, values, sizes, strict=True)):
            found = {name: errors[index] for name, errors in by_source.items()}
            for name, probed in self.errors.get(entry, {}).items():
                found[name] = probed.error(moment, size, self.probes, unit)
            if statistic == "std":
                found = {name: error and error / (math.sqrt(size + error) + value) for name, error in found.items()}
            estimates.append(EstimatedModelError(**found))
        return estimates
