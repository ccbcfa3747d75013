"""Finds and measures the part of standard normal space on which a function fails, from yes-or-no answers alone."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.mixture import Gaussian, Mixture
from rbcv_core.sampling.streams import Key

Fails = Callable[[Floats], Flags]

_BISECTIONS = 16  # A slope is then right to about 1e-4.
_STEP, _BRACKET = 0.05, 0.1  # of finite differences; and how far such a step can move an edge, relative to its distance
_ITERATIONS, _CONVERGED = 6, 0.01  # A plane takes one step, and a second to see that it is there.
_OVERSHOOT = 1.25  # A curved edge is sought this far behind its tangent plane.
_APPROACH = np.array([1e-3, 1e-6, 1e-9])  # shares of the way from an edge to the centre
_APPROACH_BISECTIONS = 38  # These place the edge 250 times closer than the last of those.
_NOISE, _OVERFLOWING = 1e-6, 1e100  # A smaller relative change may be cancellation; a larger value ends in overflow.


def centre(dimension: int) -> Floats:
    """Shape (1, dimension). It is a little off the medians, where x / x and its like fail."""
    return np.asarray(1e-3 / np.sqrt(np.arange(2.0, dimension + 2))[None])


def _edges(fails: Fails, inside: Floats, outside: Floats, bisections: int = _BISECTIONS) -> Floats:
    """On each segment from a point that is `inside` the failing part, the last such point."""
    for _ in range(bisections):
        failed = fails(middle := (inside + outside) / 2)[:, None]
        inside, outside = np.where(failed, middle, inside), np.where(failed, outside, middle)
    return inside


def nearest_failure(fails: Fails, point: Floats, least: float = 0.0) -> Floats:
    """From a failing point, the locally nearest one to the origin; or the first found that is nearer than `least`.

    If t z is on the edge, the gauge 1 / t of z is linear for a half-space, and its gradient g gives the design point
    g / |g|^2. Bisection gives the gauge, so the function needs no margin.
    """
    origin = np.zeros((1, len(point)))
    edge = _edges(fails, point[None], origin)
    for _ in range(_ITERATIONS):
        if (distance := np.linalg.norm(edge)) < least:
            break
        moved = edge + _STEP * np.eye(len(point))
        found = _edges(fails, (1 + _BRACKET) * moved, (1 - _BRACKET) * moved)
        slope = (np.linalg.norm(moved, axis=1) / np.linalg.norm(found, axis=1) - 1)[None] / _STEP
        if not slope.any() or not fails(beyond := _OVERSHOOT * slope / np.vdot(slope, slope))[0]:
            break
        if np.linalg.norm(nearer := _edges(fails, beyond, origin)) > distance - _CONVERGED:
            break
        edge = nearer
    return np.asarray(edge[0])


def half_space(edge: Floats) -> Gaussian:
    """Reaches what lies beyond a design point."""
    return Gaussian(edge, edge[None] / np.linalg.norm(edge), np.ones(1))


def failures(
    fails: Fails, dimension: int, gaussians: Sequence[Gaussian], chances: Floats, key: Key, count: int
) -> tuple[Floats, Floats]:
    """The failing ones of `count` importance draws, and their masses, whose sum estimates the part's probability.

    `chances` are rough probabilities of what each Gaussian reaches. The regions may overlap: none is counted twice.
    """
    shares = (chances / chances.sum() + 1 / len(chances)) / 2 if gaussians else chances
    draws = Mixture(dimension, False, gaussians, shares.tolist()).sobol(key, count)
    failed = fails(draws.points)
    return draws.points[failed], draws.weights[failed] / count


def approach(fails: Fails, function: Callable[[Floats], Floats], points: Floats) -> tuple[Floats, Floats]:
    """The edge between each failing point and the centre; and a, if the function grows there as distance^-a.

    The function gives a table, and a has a column for each of its own. A bounded function has a <= 0.
    """
    middle = centre(points.shape[1])
    edges = _edges(fails, points, middle, _APPROACH_BISECTIONS)
    far, near, nearest = (function(edges + share * (middle - edges)) for share in _APPROACH)
    floor = _NOISE * np.abs(far) + np.finfo(float).tiny
    growth = (np.abs(nearest - near) + floor) / (np.abs(near - far) + floor)
    return edges, np.where(
        np.abs(nearest) < _OVERFLOWING, np.log(growth) / math.log(_APPROACH[0] / _APPROACH[1]), np.inf
    )
