"""Sets of parameter values and draws on which the builder trains and checks."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.errors import SpecError
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Key, unit_sobol
from rbcv_core.variables.laws import FARTHEST
from rbcv_core.variables.space import Space

_MAX_GRID = 20_000
_OVERHANG = 0.1


class Samples(NamedTuple):
    parameters: Floats
    draws: Floats

    def take(self, rows: list[int]) -> "Samples":
        return Samples(self.parameters[rows], self.draws[rows])

    def joined(self, other: "Samples") -> "Samples":
        return Samples(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def _reaching_the_edges(unit: Floats) -> Floats:
    """Put a share of the points on the cube's faces and corners, where errors are largest."""
    return ((1 + 2 * _OVERHANG) * unit - _OVERHANG).clip(0, 1)


def _from_unit(space: Space, unit: Floats) -> Floats:
    """In every other row a vector's entries are equal, as in a query that gives one number for all."""
    unit = unit.copy()
    for span in space.parameter_columns.values():
        unit[1::2, span] = unit[1::2, span.start, None]
    return space.from_unit(unit)


def parameter_set(space: Space, key: Key, count: int) -> Floats:
    """Scattered parameter values; with few parameters, the corners of their range come first."""
    dimension = space.parameter_count
    if not dimension:
        return np.empty((1, 0))
    rows = _from_unit(space, _reaching_the_edges(unit_sobol(key.generator(), count, dimension)))
    if 2**dimension <= count // 4:
        rows[: 2**dimension] = space.from_unit(np.array(list(itertools.product((0.0, 1.0), repeat=dimension))))
    return rows


def held_out_set(space: Space, key: Key, count: int) -> Floats:
    """Parameter values that crowd towards the edges but are not on them, so none is a training value."""
    if not space.parameter_count:
        return np.empty((1, 0))
    return _from_unit(space, np.sin(np.pi / 2 * unit_sobol(key.generator(), count, space.parameter_count)) ** 2)


def parameter_grid(space: Space, count: int) -> Floats:
    if count**space.parameter_count > _MAX_GRID:
        raise SpecError(f"bank.grid: {count}^{space.parameter_count} points are more than {_MAX_GRID}")
    return space.from_unit(np.array(list(itertools.product(np.linspace(0, 1, count), repeat=space.parameter_count))))


def sample_set(space: Space, key: Key, count: int) -> Samples:
    """Scattered pairs of parameters and draws."""
    unit = unit_sobol(key.generator(), count, space.parameter_count + space.dimension)
    return Samples(
        _from_unit(space, _reaching_the_edges(unit[:, : space.parameter_count])),
        special.ndtri(unit[:, space.parameter_count :]).clip(-FARTHEST, FARTHEST),
    )
