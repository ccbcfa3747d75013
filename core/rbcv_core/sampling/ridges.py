"""The levels of a score that depends on one direction alone, by quadrature along that line.

Most switches and terms are of this kind, such as those of one input or of a sum of normal ones. They need no
population: the line is quicker, its probabilities are exact, and no peak is lost.
"""

import math

import numpy as np

from rbcv_core.records import Floats
from rbcv_core.sampling.population import KEPT_SHARE, RAREST, Level, Score
from rbcv_core.sampling.regions import gradients
from rbcv_core.variables.laws import FARTHEST

_NODES = np.linspace(-FARTHEST, FARTHEST, 512)  # The density changes by at most 30% from one to the next.
_MOST_PEAKS, _ZOOMS, _ZOOM = 8, 15, np.linspace(-1, 1, 17)  # Each zoom is 8 times closer, down to round-off.
_AROUND_A_PEAK = np.outer([-1, 1], 2.0 ** np.arange(-52, -3, 0.5)).ravel()
_POINTS = 32  # for each level
_LEAP = 100.0  # times the length that the points fill between such leaps
_TRIED = 3  # points at which a slope is sought
_AGREEMENT = 1e-4  # of a score on and off the line, relative to its size and spread
_LEVEL_AGREEMENT = 0.25  # The same within one level, relative to its range. Thin levels ask more of the direction.


def ridge_direction(score: Score, points: Floats, scores: Floats) -> Floats | None:
    """The unit vector n with score(z) = score((n.z) n) at all the points, if there is one."""
    order = np.argsort(-np.nan_to_num(scores, nan=-np.inf))
    slopes = gradients(score, points[order[np.arange(_TRIED) ** 4]])[1]
    usable = [slope for slope in slopes if 0 < np.linalg.norm(slope) < np.inf]
    # A step has no slope. Then the highest points show the direction, if it is an axis.
    normal = (
        usable[-1] if usable else np.eye(1, points.shape[1], int(np.argmax(np.abs(points[order[:_TRIED]].sum(0)))))[0]
    )
    normal = normal / np.linalg.norm(normal)
    on_line, finite = score(np.outer(points @ normal, normal)), scores[np.isfinite(scores)]
    spread = float(np.median(np.abs(finite - np.median(finite)))) if len(finite) else 0.0
    agrees = np.isclose(on_line, scores, _AGREEMENT, _AGREEMENT * spread, equal_nan=True).all()
    return normal if agrees and not (scores == scores[0]).all() else None


def ridge_levels(score: Score, normal: Floats, across: Floats, goal: float = np.inf) -> list[Level] | None:
    """What `climb` would give, with standard normal points `across`; with a goal, only the level above it, if any.

    None if the line will not do after all.
    """

    def on_line(distances: Floats) -> Floats:
        return np.fmax(score(np.outer(distances.ravel(), normal)), -np.inf).reshape(distances.shape)

    if (nodes := _refined(on_line)) is None:
        return None
    heights, masses = on_line(nodes), np.gradient(nodes) * np.exp(-(nodes**2) / 2) / math.sqrt(2 * math.pi)
    order = np.lexsort((-np.abs(nodes), -heights))
    beyond = np.cumsum(masses[order])
    if goal < np.inf:
        probabilities = beyond[: np.count_nonzero(heights > goal)][-1:]
    else:
        probabilities = KEPT_SHARE ** np.arange(1, math.ceil(math.log(RAREST, KEPT_SHARE)) + 1)
    if not len(probabilities):
        return []
    chosen = order[np.searchsorted(beyond, np.outer(probabilities, _shares()))]
    # Each point lies somewhere in its node's cell. An event's stay on the nodes, which are known to be inside it.
    distances = nodes[chosen] + (goal == np.inf) * np.gradient(nodes)[chosen] * (_shares(math.sqrt(2)) - 0.5)
    across = across[:_POINTS] - np.outer(across[:_POINTS] @ normal, normal)
    points = distances[..., None] * normal + across
    scores, expected = (
        np.fmax(score(points.reshape(-1, len(normal))), -np.inf).reshape(distances.shape),
        on_line(distances),
    )
    allowed = _LEVEL_AGREEMENT * np.ptp(expected, axis=1, keepdims=True) + _AGREEMENT * np.abs(expected)
    if not (
        ((scores == expected) | (np.abs(scores - expected) <= allowed)) & ((scores > goal) == (expected > goal))
    ).all():
        return None
    return [Level(*level, normal) for level in zip(points, scores, probabilities.tolist(), strict=True)]


def pieces(level: Level) -> list[Level]:
    """A level of `ridge_levels`, split where it leaps from one peak to another."""
    distances = level.points @ np.asarray(level.axis)
    order = np.argsort(distances)
    gaps = np.diff(distances[order])
    groups = np.split(order, 1 + np.flatnonzero(gaps > _LEAP * np.sort(gaps)[:-_MOST_PEAKS].sum()))
    if len(groups) > _MOST_PEAKS or min(map(len, groups)) < 2:
        return [level]
    return [
        Level(level.points[g], level.scores[g], level.probability * len(g) / len(order), level.axis) for g in groups
    ]


def _shares(step: float = (math.sqrt(5) - 1) / 2) -> Floats:
    """Evenly spaced in (0, 1), and in an order in which each leading part is evenly spaced too."""
    return np.asarray((np.arange(_POINTS) * step + 0.5) % 1)


def _refined(on_line: Score) -> Floats | None:
    """The nodes, with ever closer ones around each peak; None if there are too many peaks."""
    heights = on_line(_NODES)
    peaks = _NODES[1:-1][(heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])]
    if len(peaks) > _MOST_PEAKS:
        return None
    step = _NODES[1] - _NODES[0]
    for _ in range(_ZOOMS if len(peaks) else 0):
        trials = peaks[:, None] + step * _ZOOM
        peaks, step = trials[range(len(peaks)), on_line(trials).argmax(axis=1)], step * (_ZOOM[1] - _ZOOM[0])
    return np.unique(np.append(_NODES, peaks[:, None] + _AROUND_A_PEAK))
