"""Rare regions of standard normal space, and a Gaussian that reaches each."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from rbcv_core.deadline import checkpoint
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.mixture import Gaussian, log_ratios
from rbcv_core.sampling.population import Level, Score
from rbcv_core.variables.laws import FARTHEST

COMPONENT_DRAWS = 256  # The least that each component of a mixture gets.
ENOUGH_DRAWS = 6.0  # See `expected_draws`. A half-space gets 17 at its edge from its own component.

_STEP = 1e-6  # of finite differences
_STAND_OFF = 1e-4  # Gradients are taken this far outside a region, so that no difference reaches across a thin one.
_STENCIL_NUMBERS = 1 << 21  # in one call
_ITERATIONS, _CONVERGED = 12, 1e-3  # A plane takes two steps; the curved surfaces that take more are seldom helped.
_OFFSETS = 2.0 ** np.arange(-24, 4)  # Along a normal, to find how deep a region is.
SAME = 1e-5  # Two searches that end at one design point agree to this.
_SLAB_POINTS, _OFF_THE_LINE = 32, 1e-9
_GRADIENTS = 24
_AXIS_COUNTS = (1, 2, 4, 8, _GRADIENTS)
# A region's own spread makes too light a tail for the weights. Twice as much reaches all but e^-9 of a half-space.
_INFLATION = 2.0
_NARROWEST = 1e-11  # Draws are rounded to 1e-15 or so, and their weights must not feel that.
_CLOSE_INFLATION = 1.2  # for a fit that a wider Gaussian backs up
_LEAST_EFFECTIVE = 10  # draws for a mean. A whole covariance takes half as many for each input.
_LEAST_TO_SPLIT = 6  # for each entry of the covariance. With fewer, two halves fit only noise.
_THIN = 0.1  # A Gaussian that is narrower than this must keep its axes.
_LEAST_REST = 0.72  # Below 1 / sqrt(2), the weights' variance would be infinite.


@dataclass(frozen=True, eq=False)
class Region:
    points: Floats  # typical of the region
    probability: float  # an estimate
    fit: Callable[[], Gaussian]
    nearest: Floats | None = None  # For a slab, a point just inside its design point. A fitted region has none.

    @cached_property
    def gaussian(self) -> Gaussian:
        return self.fit()


def expected_draws(probability: float, draws: float, log_ratio: Floats) -> Floats:
    """n P q / phi at some points of a region: how many draws it would get if all of it were sampled as they are."""
    return np.asarray(draws * probability * np.exp(np.minimum(log_ratio, 200)))


def within_reach(regions: Sequence[Region], points: Floats, probability: float = 1.0) -> Flags:
    """Which points lie where some region's Gaussian samples densely enough: for it, and for a part of `probability`."""
    if not regions:
        return np.zeros(len(points), dtype=bool)
    ratios = log_ratios([region.gaussian for region in regions], points)
    ratios += np.log([min(region.probability, probability) for region in regions])
    return np.asarray(expected_draws(1.0, COMPONENT_DRAWS, ratios.max(axis=1)) >= ENOUGH_DRAWS)


def gradients(score: Score, points: Floats) -> tuple[Floats, Floats]:
    """The score at each point, and its gradient by forward differences."""
    (count, dimension), rows = points.shape, max(1, _STENCIL_NUMBERS // points.shape[1])
    values = np.empty(count * (dimension + 1))
    for start in range(0, len(values), rows):
        checkpoint()
        point, column = np.divmod(np.arange(start, min(start + rows, len(values))), dimension + 1)
        stencil, moved = points[point], np.flatnonzero(column)
        stencil[moved, column[moved] - 1] += _STEP
        values[start : start + rows] = score(stencil)
    table = values.reshape(count, -1)
    return table[:, 0], (table[:, 1:] - table[:, :1]) / _STEP


def design_points(score: Score, starts: Floats) -> tuple[Floats, Floats]:
    """Points of the surface score = 0 that are locally nearest the origin: each is distance * normal.

    The step z <- (g.z - s) g / |g|^2 goes to the nearest point of the tangent plane (Hasofer and Lind; Rackwitz and
    Fiessler). The unit normals point to where the score is positive. A start that finds no slope gives NaN.
    """
    points, normals, distances = starts.copy(), np.zeros_like(starts), np.zeros(len(starts))
    moving = np.arange(len(starts))
    for iteration in range(_ITERATIONS):
        values, slopes = gradients(score, points[moving])
        lengths = np.linalg.norm(slopes, axis=1)
        normals[moving] = slopes / lengths[:, None]
        distances[moving] = np.vecdot(normals[moving], points[moving]) - values / lengths
        steps = ((distances[moving, None] - _STAND_OFF) * normals[moving]).clip(-FARTHEST, FARTHEST) - points[moving]
        # Whole steps swing from side to side on a strongly curved surface.
        points[moving] += steps if iteration < 2 else steps / 2
        if not len(moving := moving[np.linalg.norm(steps, axis=1) > _CONVERGED]):
            break
    return distances, normals


def slabs(
    score: Score, starts: Floats, across: Floats, met: list[Floats] | None = None, closeness: float = SAME
) -> list[Region]:
    """The regions score > 0 that the starts lead to, each taken as distance < normal.z < distance + depth.

    `across` are standard normal points. The regions' own points take their other coordinates from them. Design
    points within `closeness` of one in `met` are passed over, and the others are added to it.
    """
    regions, met = [], [] if met is None else met
    for distance, normal in zip(*design_points(score, starts), strict=True) if len(starts) else ():
        known = np.reshape(met, (-1, 1 + len(normal)))
        same = (np.abs(known[:, 0] - distance) < closeness) & (known[:, 1:] @ normal > 1 - closeness)
        if abs(distance) < FARTHEST and not same.any():
            met.append(np.append(distance, normal))
            regions.append(_slab(score, distance, normal, across))
    return [region for region in regions if region]


def _slab(score: Score, distance: float, normal: Floats, across: Floats) -> Region | None:
    inside = np.append(score(((distance + _OFFSETS)[:, None] * normal).clip(-FARTHEST, FARTHEST)) > 0, False)
    first = int(np.argmax(inside))
    end = first + int(np.argmin(inside[first:]))
    depth, reach = _OFFSETS[min(end, len(_OFFSETS) - 1)], 1 / max(distance, 1.0)  # The mass falls by e in `reach`.
    edge = distance + (_OFFSETS[first - 1] if first else 0.0)
    beyond = special.ndtr([-edge, -distance - depth])
    if not inside[first] or not beyond[0] > beyond[1]:
        return None
    gaussian = Gaussian((edge + min(depth, reach) / 2) * normal, normal[None], np.array([min(depth, 1.0)]))
    offset = _OFFSETS[np.clip(np.searchsorted(_OFFSETS, min(depth / 4, reach)), first, end - 1)]
    nearest = ((distance + offset) * normal[None]).clip(-FARTHEST, FARTHEST)

    along = across[:_SLAB_POINTS] @ normal
    distances = -special.ndtri(beyond[1] + (beyond[0] - beyond[1]) * special.ndtr(along))
    points = (across[:_SLAB_POINTS] + np.outer(distances - along, normal)).clip(-FARTHEST, FARTHEST)
    points = points[score(points) > 0]
    # On the line itself most inputs are at their median, where a formula such as x / x fails.
    points = points if len(points) else nearest + _OFF_THE_LINE * across[:1]
    return Region(points, float(beyond[0] - beyond[1]), lambda: gaussian, nearest)


def sampled_region(score: Score, training: Level, sample: Level) -> Region:
    """From two independent samples of it. A fit would seem to reach its own `training` points, however poor it is."""

    def best_fit() -> Gaussian:
        fits = list(_fits(score, training.points, training.axis))
        return fits[int(np.nanargmax(log_ratios(fits, sample.points).mean(axis=0)))]

    return Region(sample.points, math.sqrt(training.probability * sample.probability), best_fit)


def _inflated(spreads: Floats, factor: float = _INFLATION) -> Floats:
    return np.asarray(np.maximum(spreads, np.minimum(factor * spreads, 1.0)).clip(_NARROWEST))


def _fits(score: Score, points: Floats, axis: Floats | None) -> Iterator[Gaussian]:
    """Gaussians with the points' moments in more and more of the directions in which the score changes.

    Each direction that is fitted adds noise, whose cost grows exponentially with their number (Uribe et al. 2021).
    """
    dimension, mean = points.shape[1], points.mean(axis=0)
    if axis is not None:
        yield Gaussian((axis @ mean) * axis, axis[None], _inflated((points @ axis).std(keepdims=True)))
        return
    slopes = gradients(score, points[:_GRADIENTS])[1]
    slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True), posinf=0, neginf=0)
    directions = np.linalg.svd(slopes, full_matrices=False)[2]
    for count in sorted({0, *(min(count, len(directions)) for count in _AXIS_COUNTS)}):
        along = (points - mean) @ directions[:count].T / math.sqrt(len(points))
        _, spreads, rotation = np.linalg.svd(along, full_matrices=False)
        axes, spreads = (rotation @ directions[:count])[::-1], spreads[::-1]  # The narrowest first.
        scales = _inflated(spreads)
        for centre in ((axes @ mean) @ axes, mean):
            yield Gaussian(centre, axes, scales)
            if count < dimension:
                variance = (((points - centre) ** 2).sum() / len(points) - spreads @ spreads) / (dimension - count)
                yield Gaussian(centre, axes, scales, math.sqrt(max(variance, _LEAST_REST**2)))


def refitted(gaussian: Gaussian, points: Floats, weights: Floats) -> list[Gaussian]:
    """Fits to a weighted sample, as far as its effective size resolves them: to all of it, and to its two halves.

    Their tails may be too light, so they must be sampled together with `gaussian`.
    """
    if (whole := _weighted_fit(gaussian, points, weights)) is None:
        return []
    if _effective(weights) < _LEAST_TO_SPLIT * points.shape[1] ** 2 or whole.scales[-1] < 1:
        return [whole]
    upper = (points - whole.centre) @ whole.axes[-1] > 0  # A bent or forked region is widest across its parts.
    return [whole, *filter(None, (_weighted_fit(whole, points, weights * half) for half in (upper, ~upper)))]


def _effective(weights: Floats) -> float:
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def _weighted_fit(gaussian: Gaussian, points: Floats, weights: Floats) -> Gaussian | None:
    dimension, effective = points.shape[1], _effective(weights)
    if effective < _LEAST_EFFECTIVE:
        return None
    shares, axes = weights / weights.sum(), gaussian.axes
    shift = shares @ points - gaussian.centre
    across = shift - (axes @ shift) @ axes
    # James and Stein's shrinkage: noise alone moves the mean by dimension / effective, squared.
    noise = (dimension - len(axes)) / effective
    centre = gaussian.centre + shift - across * min(1.0, noise / max(across @ across, 1e-300))
    if 2 * effective >= _LEAST_EFFECTIVE * dimension:
        axes = np.eye(dimension)
    elif gaussian.scales.min(initial=1.0) > _THIN and centre @ centre > _THIN:
        axes = centre[None] / np.linalg.norm(centre)
    deviations, others = np.sqrt(shares)[:, None] * (points - centre), dimension - len(axes)
    _, spreads, rotation = np.linalg.svd(deviations @ axes.T, full_matrices=False)
    factor, rest = _CLOSE_INFLATION + 2 / math.sqrt(effective), 1.0
    if others:
        rest = math.sqrt(max((deviations**2).sum() - spreads @ spreads, 0.0) / others)
        rest = float(_inflated(np.array(rest), factor ** (1 / others)))
    return Gaussian(centre, (rotation @ axes)[::-1], _inflated(spreads[::-1], factor), rest)
