"""A probability as the mean of a smooth integrand, which controls can serve.

If the score rises through zero once along each line of a fixed direction, at the distance t(x) from the plane through
the origin, then P(score > 0) = E[Phi(-t(x))] over that plane's normal points x (Koutsourelakis, Pradlwarter and
Schueller 2004). The lines follow the design point, and are drawn closer together where the surface bends away.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.models.base import Bounded, Model
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.landscape import Landscape
from rbcv_core.sampling.lines import Crossings, along, crossings
from rbcv_core.sampling.regions import Region
from rbcv_core.variables.degrees import degree
from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.laws import FARTHEST

_MOST_INPUTS = 200  # A query factorises a matrix of this order.
_BESIDE, _ALONG = 1.5, 0.5  # The lines do not reach a region whose design point lies farther from their own.
_INSIDE = 0.25  # A region's Gaussian lies up to twice this far inside its edge.
_MATERIAL = 1e-5  # of the probability, for such a region to count
_HIGHEST_DEGREE = 16  # The turns of such a polynomial are about as far apart as a line's probes.
_STENCIL = 0.7  # The lines feel the surface over about this distance, so its differences are taken over the same.
_NEWTON_STEPS = 4  # A fixed number, so that the frame is a smooth function of the query.
_MOST_BEND = 1.2  # added to the lines' precision. Beyond 1, their weights need the failure region to end.
_GENTLE = 2.0  # Below this squared distance the bend is half ignored: weights cost Sobol points more than it gains.
_ROUGH, _FINE = 2e-3, 3e-4  # tolerances of the last secant step, which leave errors of about 2e-5 and 2e-6
_FARTHER = 4.5  # A line that has not crossed so far beyond the design point adds 1e-5 of a typical one's term.
_PROBED_LINES = 48  # of each batch
_PROBES = np.array([-7.0, -5.5, -4.0, -3.0, -2.0, -1.4, -0.8, -0.4, 0.4, 0.8, 1.4, 2.0, 3.0])  # from the crossing
_LEVEL = 1e-3  # of the slope: a smaller fall between two probes is a surrogate's error where the output levels off


def why_no_lines(model: Model, entry: str) -> str:
    """Empty if the entry is read to be smooth, so that a second crossing cannot hide between a line's probes."""
    if (features := model.features((entry,))) is None:
        return "the model cannot be read"
    if features.groups or model.limits((entry,)) or any(term.kind != "value" for term in features.terms):
        return "the model may jump, bend, peak or fail"
    laws = [argument for arguments in model.space.law_arguments.values() for argument in arguments]
    if degree([*model.formulas((entry,)), *laws], Encloser(model.space)) > _HIGHEST_DEGREE:
        return "the model may turn faster than a line's probes can follow"
    return "" if 2 <= len(model.columns((entry,))) <= _MOST_INPUTS else f"lines need from 2 to {_MOST_INPUTS} inputs"


class Frame(NamedTuple):
    """The second-order picture of the score at its design point, which is distance * direction."""

    threshold: float
    distance: float
    direction: Floats
    slope: float
    curvatures: Floats  # of the score along each input

    @property
    def bends(self) -> Floats:
        """What the surface adds to the precision of the event's points across the direction, for each input."""
        return np.asarray(-self.distance * self.curvatures / self.slope * (1 - self.direction**2))

    @property
    def pivot(self) -> int:
        """The input that leads the direction, counted from 1, with its sign."""
        place = int(np.abs(self.direction).argmax())
        return (place + 1) * (1 if self.direction[place] > 0 else -1)

    @property
    def probability(self) -> float:
        """Of the event, to second order."""
        return float(special.ndtr(-self.distance)) * math.exp(self.log_correction)

    def reaches(self, regions: Sequence[Region]) -> bool:
        """Whether the regions that a search found all lie around the line through the design point."""
        slabs = [region for region in regions if region.nearest is not None]
        least = _MATERIAL * self.probability
        points = np.reshape(
            [slab.gaussian.centre for slab in slabs if slab.probability > least], (-1, len(self.direction))
        )
        beside = points - np.outer(ahead := points @ self.direction, self.direction)
        others = (region.points for region in regions if region.nearest is None and region.probability > least)
        apart = self.distance > 1 and any(np.median(sample @ self.direction) < self.distance - 1 for sample in others)
        around = (np.linalg.norm(beside, axis=1) < _BESIDE) & (np.abs(ahead - self.distance - _INSIDE) < _ALONG)
        return bool(around.all()) and not apart

    @property
    def log_correction(self) -> float:
        """Breitung's factor on Phi(-distance)."""
        return float(-np.log(np.maximum(1 + self.bends, 0.5)).sum() / 2)


def find_frame(
    output: OutputIntegrand, sign: int, size: int, threshold: float | None = None, tail: float | None = None
) -> Frame:
    """For the event sign y > threshold; or for the threshold at which its probability is roughly `tail`.

    Newton's method solves z = lambda grad(z) with the Hessian's diagonal, for the multiplier lambda.
    """
    dimension = output.dimension
    stencil = _STENCIL * np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension)])
    point, correction = np.zeros(dimension), 0.0
    for _ in range(_NEWTON_STEPS):
        if not np.isfinite(point).all():  # There was no slope. The frame is NaN, and serves nothing.
            break
        values = sign * output.approximate((point + stencil).clip(-FARTHEST, FARTHEST), size).ravel()
        centre, forward, backward = values[0], values[1 : dimension + 1], values[dimension + 1 :]
        gradient, curvatures = (forward - backward) / (2 * _STENCIL), (forward + backward - 2 * centre) / _STENCIL**2
        multiplier = point @ gradient / (gradient @ gradient)
        inverse = 1 / np.maximum(1 - multiplier * curvatures, 0.5)
        rest, towards = point - inverse * point, inverse * gradient
        if threshold is None:
            wanted = -special.ndtri(min(float(tail or 0) / math.exp(correction), 0.5))
            b, a = rest @ towards, towards @ towards
            step = rest + towards * (math.sqrt(max(b * b - a * (rest @ rest - wanted**2), 0)) - b) / a - point
        else:
            step = rest + towards * (threshold - centre - gradient @ (rest - point)) / (gradient @ towards) - point
        reached, point = centre + gradient @ step + curvatures @ step**2 / 2, point + step
        gradient = gradient + curvatures * step
        slope = math.sqrt(gradient @ gradient)
        frame = Frame(
            reached if threshold is None else threshold, point @ gradient / slope, gradient / slope, slope, curvatures
        )
        correction = frame.log_correction
    return frame


@dataclass(eq=False)
class LineIntegrand:
    """w(x) Phi(-t(x)) / scale, for standard points x with one entry fewer than the output's draws."""

    output: OutputIntegrand
    sign: int
    frame: Frame
    pivot: int  # The input that the direction replaces. A bank's queries share it, so their points correspond.
    runs: int = 0  # of the model, so far

    cases, readable, featureless, analytic, weighted = 1, True, True, True, False
    evaluations = 12  # for a budget: a bounded line takes about 9, and a plain one 5

    def __post_init__(self) -> None:
        self.model, self.dimension = self.output.model, self.output.dimension - 1
        self.scale = self.frame.probability

    def landscapes(self) -> Iterator[Landscape]:
        return iter(())

    def only(self, cases: Sequence[int]) -> Self:
        return self

    def cost(self, size: int, *, bounded: bool) -> float:
        return self.output.cost(size, bounded=bounded) * (3 if bounded else 1)

    @cached_property
    def _placement(self) -> tuple[Floats, float]:
        """The matrix that takes points to the lines' bases, and the logarithm of its volume."""
        frame, identity = self.frame, np.eye(self.dimension + 1)
        normal = frame.direction + math.copysign(1, self.pivot) * identity[abs(self.pivot) - 1]
        across = np.delete(identity - np.outer(normal, normal) * 2 / (normal @ normal), abs(self.pivot) - 1, axis=0)
        bends = frame.bends * frame.distance**2 / (frame.distance**2 + _GENTLE)
        bends = np.where(bends > 0, _MOST_BEND * np.tanh(bends / _MOST_BEND), np.tanh(2 * bends) / 2)
        factor = np.linalg.cholesky(across * (1 + bends) @ across.T)
        return np.linalg.solve(factor, across), float(-np.log(factor.diagonal()).sum())

    def _lines(self, points: Floats, size: int, tolerance: float = _ROUGH) -> tuple[Floats, Floats, Crossings]:
        """Their bases, their weights over the scale, and their crossings."""
        (matrix, log_volume), frame = self._placement, self.frame
        bases = points @ matrix
        weights = np.exp((np.vecdot(points, points) - np.vecdot(bases, bases)) / 2 + log_volume) / self.scale

        def score(at: Floats) -> Floats:
            self.runs += len(at)
            return np.asarray(self.sign * self.output.approximate(at, size).ravel() - frame.threshold)

        starts = frame.distance - 2 * np.tanh((bases * bases) @ frame.curvatures / (4 * frame.slope))
        found = crossings(score, bases, frame.direction, starts, np.array(frame.slope), tolerance, self._limit)
        return bases, weights, found

    @property
    def _limit(self) -> float:
        return self.frame.distance + _FARTHER

    def approximate(self, points: Floats, size: int) -> Floats:
        _, weights, found = self._lines(points, size)
        return np.asarray(weights * special.ndtr(-found.distances)).reshape(-1, 1, 1)

    def with_density(self, points: Floats, size: int) -> Floats:
        """Shape (2, points): the terms, and how fast they fall as the threshold rises."""
        _, weights, (distances, slopes) = self._lines(points, size)
        densities = np.exp(-(distances**2) / 2) / math.sqrt(2 * math.pi) / slopes * (distances < self._limit)
        return np.asarray(weights * [special.ndtr(-distances), densities])

    def evaluate(self, points: Floats, size: int) -> Bounded:
        """The truth's crossing is bracketed by two points whose bounds leave no doubt of their sides.

        A line that shows no such bracket, or that falls anywhere between its probes, has an infinite bound.
        """
        (bases, weights, (distances, slopes)), frame = self._lines(points, size, _FINE), self.frame

        def margins(offsets: Floats) -> Floats:
            self.runs += offsets.size
            found = self.output.evaluate(along(bases, frame.direction, distances + offsets), size)
            return np.array([self.sign * found.values - frame.threshold, found.bounds]).reshape(2, *offsets.shape)

        crossed, (rest, bound) = distances < self._limit, margins(np.zeros((1, len(bases))))[:, 0]
        reach = np.where(crossed, np.minimum(3 * (np.abs(rest) + bound) / slopes, 1.0), 0.0) + 1e-12
        (before, after), bounds = margins(np.array([-reach, reach]))
        sure = (-before > bounds[0]) & ((after > bounds[1]) | ~crossed)
        sure[:_PROBED_LINES] &= self._rising(bases[:_PROBED_LINES], distances[:_PROBED_LINES], size)
        terms, most, least = special.ndtr(
            -(distances + np.array([0 * reach, -reach, np.where(crossed, reach, np.inf)]))
        )
        error = np.where(sure, weights * np.maximum(most - terms, terms - least), np.inf)
        return Bounded((weights * terms).reshape(-1, 1, 1), error.reshape(-1, 1, 1))

    def _rising(self, bases: Floats, distances: Floats, size: int) -> Flags:
        """Whether the score rises from each probe to the next. Each line has them at other places."""
        offsets = np.outer(_PROBES, np.linspace(0.7, 1.0, len(bases)))
        values = self.output.approximate(along(bases, self.frame.direction, distances + offsets), size)
        self.runs += offsets.size
        rises = np.diff(self.sign * values.reshape(offsets.shape), axis=0)
        # A line that has not crossed adds nothing, as long as it stays outside.
        outside = (self.sign * values.reshape(offsets.shape) <= self.frame.threshold)[_PROBES < 0].all(axis=0)
        return np.asarray(outside & ((rises > -_LEVEL * self.frame.slope).all(axis=0) | (distances >= self._limit)))
