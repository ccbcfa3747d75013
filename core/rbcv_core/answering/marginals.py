"""Each input's own law, found numerically from its map of standard normal draws.

A law becomes weighted points: a grid in its draw, or a sample if its arguments name other inputs. Moments and
densities are read from those.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from rbcv_core.contract.marginals import InputDensity, InputSummary
from rbcv_core.deadline import checkpoint
from rbcv_core.errors import EvaluationError, QueryError, unknown
from rbcv_core.records import Flags, Floats
from rbcv_core.variables.laws import FARTHEST
from rbcv_core.variables.marginal import Distribution
from rbcv_core.variables.space import Space
from rbcv_core.variables.spelling import as_declared

_EVALUATIONS = 1 << 21  # for all entries together, unless there are so many that each has the fewest
_NODES, _SAMPLES = (32, 2048), (256, 1 << 16)  # the fewest and the most: on each side of the median, and in a sample
_RADII = np.array([FARTHEST - 4, FARTHEST - 2, FARTHEST])  # Wide apart, so that a discrete law's steps average out.
_STRIDE = _RADII[1] - _RADII[0]
_MOST_BEYOND = 0.05  # the share of a moment that may be extrapolated; a Student's t with 2.2 degrees has 3%
_NEGLIGIBLE = 1e-9  # of a moment
_MOST_IN_ONE = (0.01, 0.05)  # the share of the first and second moment in one sample; a pole gives more
_NEARLY_DIVERGENT = 0.9  # For `_curvature`, which reads 0.97 where a moment just diverges.
_RAY_GROUPS = 32
_BINS, _MOST_BARS, _SHOWN_TAIL = 80, 100, 1e-3
_FENCE = 5  # interquartile ranges beyond the quartiles: a heavy tail would leave the body one bin


class _Points(NamedTuple):
    """Each array has a column for each law."""

    values: Floats  # ascending
    weights: Floats
    far: Floats  # (2, radii, laws): the least and the greatest value at each of `_RADII`
    ends: Floats  # (2, laws): the same over all draws


class Marginals:
    """The laws of the inputs at one row of parameters: all, or the one that `only` names, such as `z` or `z[3]`.

    Raises `EvaluationError` if a law's arguments are not valid there.
    """

    def __init__(self, space: Space, row: Floats, only: str | None = None) -> None:
        self._space, self._row = space, row
        only = None if only is None else _declared(space, only)
        names = list(space.inputs) if only is None else [only.partition("[")[0]]
        self._widths = {name: self._distinct(name) for name in names}
        nested = {name: any(other in space.inputs for other in space.marginals[name].names) for name in names}
        found: dict[str, tuple[InputSummary, _Points, int]] = {}
        with np.errstate(all="ignore"):
            for sampled in (False, True):
                if group := [name for name in names if nested[name] == sampled]:
                    points = self._sampled(group) if sampled else self._gridded(group)
                    pairs = zip(self._labels(group), _summaries(points, sampled), strict=True)
                    found |= {label: (summary, points, column) for column, (label, summary) in enumerate(pairs)}
        if only is not None and only not in space.inputs:
            self._found = {only: found.get(only) or found[names[0]]}
        else:
            self._found = {label: found[label] for label in self._labels(names)}

    @property
    def summaries(self) -> dict[str, InputSummary]:
        return {label: summary for label, (summary, *_) in self._found.items()}

    def density(self, label: str) -> InputDensity:
        summary, points, column = self._found[label]
        discrete = self._space.marginals[label.partition("[")[0]].law.discrete
        bins = min(_BINS, math.isqrt(len(points.values))) if summary.sampled else _BINS
        return _density(points.values[:, column], points.weights[:, column], bins, discrete=discrete)

    def _distinct(self, name: str) -> int:
        """1 if the input's entries share one law, else their number."""
        marginal = self._space.marginals[name]
        # A categorical law has a weight for each value, not for each entry.
        arguments = zip(marginal.keys, marginal.arguments, strict=True)
        return max((argument.width for key, argument in arguments if key != "weights"), default=1)

    def _labels(self, names: Sequence[str]) -> Iterator[str]:
        for name in names:
            yield from [name] if self._widths[name] == 1 else (f"{name}[{i}]" for i in range(self._widths[name]))

    def _gridded(self, names: Sequence[str]) -> _Points:
        """The trapezoidal rule in the draw, which converges exponentially for a smooth map."""
        space, widths = self._space, [self._widths[name] for name in names]
        side = int(np.clip(_EVALUATIONS // (2 * sum(widths)), *_NODES))
        grid: Floats = np.arange(-side, side + 1.0)[:, None] / side * FARTHEST
        draws, rule = np.vstack([grid, -_RADII[:, None], _RADII[:, None]]), np.exp(-(grid**2) / 2)
        rule[[0, -1]] /= 2
        values, weights = np.empty((len(draws), sum(widths))), np.tile(rule / rule.sum(), sum(widths))
        parameters, start = space.parameter_values(self._row), 0
        for name, width in zip(names, widths, strict=True):
            checkpoint()
            marginal, columns = space.marginals[name], slice(start, start := start + width)
            if not (law := marginal.at(parameters)).valid.all():
                raise EvaluationError(f"{marginal.requirement}, which fails at {space.unpack(self._row)}")
            values[:, columns] = law(draws.repeat(width, axis=1))
            if marginal.law.discrete:
                weights[:, columns] = _step_weights(law, grid, values[: len(grid), columns])
        return _Points(values[: len(grid)], weights, values[len(grid) :].reshape(2, len(_RADII), -1), values[[0, -1]])

    def _sampled(self, names: Sequence[str]) -> _Points:
        """A Latin hypercube; and for the tails, rays on which one input is far out and the others are at +1 or -1."""
        space = self._space
        count = int(np.clip(_EVALUATIONS // space.dimension, *_SAMPLES))
        strata = special.ndtri((np.arange(count) + 0.5) / count)

        def table(values: dict[str, Floats]) -> Floats:
            return np.hstack([values[name][:, : self._widths[name]] for name in names])

        draws = np.random.default_rng(0).permuted(np.tile(strata, (space.dimension, 1)), axis=1).T
        sample = table(values := space.values(self._row, draws, names))
        if (invalid := space.first_invalid(values)) is not None:
            raise EvaluationError(f"an input has no value at {space.describe(self._row, draws, invalid)}")
        checkpoint()
        groups = np.repeat(np.arange(len(space.inputs)) % _RAY_GROUPS, [space.widths[name] for name in space.inputs])
        chosen: Flags = groups == np.unique(groups)[:, None]

        def extremes(one: float, others: float) -> list[Floats]:
            ends = np.vstack([np.where(chosen, a, b) for a in (-one, one) for b in (-others, others)])
            rays = table(space.values(self._row, ends, names))  # NaN where a law is invalid so far out
            return [np.fmin.reduce(rays), np.fmax.reduce(rays)]

        far = np.stack([extremes(radius, 1.0) for radius in _RADII], axis=1)
        weights = np.broadcast_to(1 / count, sample.shape)
        return _Points(np.sort(sample, axis=0), weights, far, np.array(extremes(FARTHEST, FARTHEST)))


def _declared(space: Space, label: str) -> str:
    """The label of an input or an entry, as the spec spells it."""
    name, bracket, index = label.partition("[")
    name = as_declared(name, space.inputs)
    if name not in space.inputs:
        raise QueryError(
            f"input: {unknown('random input', name, space.inputs)}", "input", label, ", ".join(space.inputs)
        )
    if bracket and index not in (f"{i}]" for i in range(space.widths[name])):
        allowed = f"{name}[0] to {name}[{space.widths[name] - 1}]"
        raise QueryError(f"input: choose an entry from {allowed}, got {label[:80]!r}", "input", label, allowed)
    return name + bracket + index


def _step_weights(law: Distribution, grid: Floats, values: Floats) -> Any:
    """Two nodes share the probability between them at the law's step if there is just one, and else half way."""
    middles = ((grid[1:] + grid[:-1]) / 2).repeat(values.shape[1], axis=1)
    steps = np.where(values[1:] > values[:-1], law.step_draws(values[1:]), middles).clip(grid[:-1], grid[1:])
    edges = np.where(law(steps - _NEGLIGIBLE) == values[:-1], steps, middles)
    edges = np.pad(edges, ((1, 1), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
    below, above = special.ndtr(edges), special.ndtr(-edges)
    return np.where(edges[1:] < 0, np.diff(below, axis=0), -np.diff(above, axis=0))


def _curvature(distances: Floats) -> Floats:
    """c, if the distances at `_RADII` grow as exp(c g^2 / 2). The moment of order k is finite if k c < 1."""
    return np.asarray(np.diff(np.log(distances), 2, axis=-2)[..., 0, :] / _STRIDE**2)


def _beyond(distances: Floats, order: int) -> Floats:
    """The integral of d(g)^order phi(g) beyond the farthest draw, with log d continued as a parabola in g."""
    curvature = _curvature(distances)
    slope = np.log(distances[:, -1] / distances[:, -2]) / _STRIDE + curvature * _STRIDE / 2
    a, b = FARTHEST - order * slope, 1 - order * curvature
    edge = distances[:, -1] ** order * math.exp(-(FARTHEST**2) / 2) / 2
    return np.where(b > 0, edge * special.erfcx(a / np.sqrt(2 * b)) / np.sqrt(b), np.inf)


def _summaries(points: _Points, sampled: bool) -> list[InputSummary]:
    values, weights, far, ends = points
    median = values[len(values) // 2]
    scale = np.maximum(np.maximum(values[-1] - median, median - values[0]), np.finfo(float).tiny)
    deviations, distances = (values - median) / scale, np.abs(far - median) / scale
    moments, growing = [], (distances[:, 0] > 0) & (distances[:, -1] > distances[:, -2])
    for order in (1, 2):
        terms = weights * deviations**order
        size, moment = np.abs(terms).sum(axis=0), terms.sum(axis=0)
        matters = growing & (distances[:, -1] ** order * special.ndtr(-FARTHEST) > _NEGLIGIBLE * size)
        if sampled:
            lopsided = np.abs(terms).max(axis=0) > max(_MOST_IN_ONE[order - 1], 40 / len(values)) * size
            heavy = lopsided | (matters & (order * _curvature(distances) > _NEARLY_DIVERGENT)).any(axis=0)
        else:
            lower, upper = np.where(matters, _beyond(distances, order), 0)
            moment, heavy = moment + upper + (-1) ** order * lower, ~(lower + upper <= _MOST_BEYOND * size)
        moments.append(np.where(heavy, np.nan, moment))
    mean, std = median + scale * moments[0], scale * np.sqrt(moments[1] - moments[0] ** 2)
    spread = scale * (weights * np.abs(deviations)).sum(axis=0)
    mean[np.abs(mean) < _NEGLIGIBLE * spread] = 0  # Round-off.
    if sampled:  # to the second digit of the spread
        place = 10 ** (np.floor(np.log10(np.where(std > 0, std, spread))) - 1)
        mean, std = (np.where(place > 0, np.round(column / place) * place + 0.0, column) for column in (mean, std))
    table = np.array([mean, std, median, np.fmin(values[0], ends[0]), np.fmax(values[-1], ends[1])])
    rows = ([value if math.isfinite(value) else None for value in row] for row in table.T.tolist())
    return [InputSummary(mean=m, std=s, median=q, low=a, high=b, sampled=sampled) for m, s, q, a, b in rows]


def _density(values: Floats, weights: Floats, bins: int, *, discrete: bool) -> InputDensity:
    finite = np.isfinite(values)
    atoms, which = np.unique(values[finite], return_inverse=True)
    masses = np.bincount(which, weights[finite])
    below = np.cumsum(masses) - masses / 2
    if not len(atoms):
        return InputDensity(values=[], heights=[], discrete=False)
    low, first, third, high = np.interp([_SHOWN_TAIL, 0.25, 0.75, 1 - _SHOWN_TAIL], below, atoms)
    edges = np.linspace(
        max(low, first - _FENCE * (third - first)), min(high, third + _FENCE * (third - first)), bins + 1
    )
    shown = masses >= _SHOWN_TAIL * masses.max()
    with np.errstate(all="ignore"):
        # Between nodes the draw is nearly linear in the value, as the probability is not.
        probabilities = special.ndtr(np.interp(edges, atoms, special.ndtri(below.clip(1e-300, 1 - 1e-16))))
        heights = np.diff(probabilities) / np.diff(edges)
    if (discrete and shown.sum() <= _MOST_BARS) or not np.isfinite(heights).all():
        return InputDensity(values=atoms[shown].tolist(), heights=masses[shown].tolist(), discrete=True)
    return InputDensity(values=(edges[1:] / 2 + edges[:-1] / 2).tolist(), heights=heights.tolist(), discrete=False)
