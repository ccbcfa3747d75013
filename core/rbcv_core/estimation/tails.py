"""Looks where a sample does not: far out along each input, and along the direction of steepest growth.

A rare jump or a steep tail on top of a smooth part leaves no trace in a sample that misses it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.records import Floats
from rbcv_core.sampling.streams import FARTHEST, Draws, widening

_SEEN = 10  # A tail that holds this many draws is the sample's business.
_STEPS = 10
_REACH, _BACK = 3.3, 0.5
_RADII = np.array([2, 2.5, 3.2, 4, 5, 6.5])


class Unseen(NamedTuple):
    size: float  # how far the tails may move the mean
    diverging: bool  # their share does not fall with the distance


def probe_count(dimension: int, draws: int) -> int:
    """The points that `unseen` evaluates for a sample of so many draws; 0 if they would be out of proportion."""
    count = 2 * (_STEPS + 2) * (dimension + (dimension > 1))
    return count if count <= draws // 2 else 0


def far_points(dimension: int) -> Draws:
    """Points out along each axis and the diagonal, each weighted by the chance of the tail that it stands for."""
    directions = (
        np.eye(dimension) if dimension < 2 else np.vstack([np.eye(dimension), np.full(dimension, dimension**-0.5)])
    )
    points = _RADII[1:, None, None] * np.concatenate([directions, -directions])
    weights = np.repeat(special.ndtr(-_RADII[:-1]), 2 * len(directions))
    return Draws(points=points.reshape(len(weights), dimension), weights=weights)


def unseen(function: Callable[[Floats], Floats], dimension: int, draws: int, *, widened: bool) -> Unseen:
    """Integrates, beyond the reach of `draws`, how far `function` departs from going on straight or levelling off."""
    start = min(-special.ndtri(_SEEN / draws) * (widening(dimension) if widened else 1.0), FARTHEST - 1)
    radii = np.append(start - _BACK, np.linspace(start, min(start + _REACH, FARTHEST), _STEPS + 1))

    def along(directions: Floats) -> Floats:
        points = np.array([1.0, -1.0])[:, None, None] * radii[:, None] * directions[:, None, None]
        return function(points.reshape(-1, dimension)).reshape(len(directions), 2, -1)

    lines = along(np.eye(dimension))
    if dimension > 1:
        slopes = lines[:, 0, 0] - lines[:, 1, 0]
        slopes = slopes / np.abs(slopes).max() if slopes.any() else np.ones(dimension)
        lines = np.concatenate([lines, along(slopes[None] / np.linalg.norm(slopes))])
    change = lines[..., 2:] - lines[..., 1:2]
    straight = (lines[..., 1:2] - lines[..., :1]) * (radii[2:] - start) / _BACK
    excess = np.abs(change - change.clip(np.minimum(straight, 0), np.maximum(straight, 0)))
    # Each stretch counts with the value at its far end, so a jump anywhere in it is covered.
    shares = excess.sum(axis=(0, 1)) * -np.diff(special.ndtr(-radii[1:]))
    return Unseen(float(shares.sum()), bool(shares[-1] > 0.5 * shares.max() and shares[-2] > 0.25 * shares.max()))
