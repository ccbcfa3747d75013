"""Encloses a field's modes in a few boxes, so that the field's least value can be bounded quickly for any sample."""

import itertools
from typing import NamedTuple

import numpy as np

from rbcv_core.records import Floats, Integers
from rbcv_offline.fem.fields import Expansion, clusters, coordinates

_WEAK_BOUND = 0.3
_PATCHES = 256
_GRID_NODES = {2: 256, 3: 1024}  # by dimension
_MAX_DIVISIONS = 256


class Envelope(NamedTuple):
    """Boxes (boxes, modes) whose convex hull holds the modes' values at every point."""

    low: Floats
    high: Floats

    def least(self, amplitudes: Floats) -> Floats:
        """A lower bound on the sum of the modes, for `amplitudes` (samples, modes)."""
        return np.asarray((amplitudes.clip(min=0) @ self.low.T + amplitudes.clip(max=0) @ self.high.T).min(axis=1))


def enclose(expansion: Expansion, points: Floats, modes: Floats, means: Floats, amplitudes: Floats) -> Envelope:
    """An envelope that suits samples of the coefficient `means + amplitudes @ modes.T`."""
    # Many boxes are sharper but slow every query, so only a strong field gets them.
    strong = (np.abs(amplitudes) @ np.abs(modes).max(axis=0) > (1 - _WEAK_BOUND) * means).any()
    patches = clusters(coordinates(expansion.field, points), _PATCHES if strong else 1)
    found = [Envelope(*(np.array([end(modes[patch], axis=0) for patch in patches]) for end in (np.min, np.max)))]
    if strong and expansion.field.along is None:
        found.append(_on_grid(expansion, points, modes))
    return max(found, key=lambda envelope: envelope.least(amplitudes).mean())


def _on_grid(expansion: Expansion, points: Floats, modes: Floats) -> Envelope:
    """Multilinear interpolation is a convex combination of a grid's nodes, so a box need only hold its error.

    That is of second order in the grid's step, where the range over a patch is of first.
    """
    origin, extents = points.min(axis=0), np.ptp(points, axis=0)
    unit = (points - origin) / np.where(extents > 0, extents, 1)

    def grid(divisions: int) -> tuple[Integers, Integers, Integers]:
        """The steps along each axis, each point's cell, and the offsets of a cell's corners."""
        steps = np.ceil(divisions * extents / (extents.max() or 1) - 1e-6).astype(np.int64)
        offsets = np.array(list(itertools.product(*(range(min(step, 1) + 1) for step in steps))))
        return steps, np.minimum((unit * steps).astype(np.int64), (steps - 1).clip(min=0)), offsets

    def used(steps: Integers, cells: Integers, offsets: Integers) -> Integers:
        first = np.unique(np.ravel_multi_index(tuple(cells.T), steps + 1))
        return np.unique(first[:, None] + np.ravel_multi_index(tuple(offsets.T), steps + 1))

    divisions = 1
    while (finer := divisions + 1 + divisions // 8) <= _MAX_DIVISIONS:
        if len(used(*grid(finer))) > _GRID_NODES[len(extents)]:
            break
        divisions = finer
    steps, cells, offsets = grid(divisions)
    nodes = used(steps, cells, offsets)
    values = expansion.modes(origin + np.transpose(np.unravel_index(nodes, steps + 1)) * extents / steps.clip(min=1))
    corners = [np.searchsorted(nodes, np.ravel_multi_index(tuple((cells + o).T), steps + 1)) for o in offsets]
    errors, inside = modes.copy(), (unit * steps - cells).clip(0, 1)
    for offset, corner in zip(offsets, corners, strict=True):
        errors -= np.where(offset, inside, 1 - inside).prod(axis=1)[:, None] * values[corner]
    low, high = np.full_like(values, np.inf), np.full_like(values, -np.inf)
    for corner in corners:
        np.minimum.at(low, corner, errors)
        np.maximum.at(high, corner, errors)
    return Envelope(values + low, values + high)
