"""Finds the regions of standard normal space in which a score lies on the rare side of a threshold."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from rbcv_core.estimation.integrands import Integrand, in_batches
from rbcv_core.models.base import Bounded
from rbcv_core.records import Flags, Floats
from rbcv_core.risk.reading import add_branches, add_feature
from rbcv_core.risk.statistics import Cut
from rbcv_core.sampling.event_search import SCALES, SCOUTS, EventSearch, Scouted
from rbcv_core.sampling.landscape import POPULATION, Findings, scouts
from rbcv_core.sampling.mixture import Gaussian, log_ratios
from rbcv_core.sampling.population import KEPT_SHARE, Level, Score, climb, wander
from rbcv_core.sampling.regions import Region, slabs, within_reach
from rbcv_core.sampling.streams import Key, replicated_sobol
from rbcv_core.sampling.survey import MOST_CLIMBS, survey, where_defined

COMMON = 0.15  # So likely a side needs no search: plain draws then have at most twice the variance of placed ones.
_THRIFTY_USUAL = 96  # These tell a common side from a rare one, to a factor of 2.
_THRIFTY_SCOUTS = 512  # Nine of them land in a half-space that is 6 standard deviations out, in any dimension.
_PER_CORNER, _CORNER = 4, 3.0  # scouts, for each that is sent to a corner of the cube of this half-width
_MINOR = 1e-3  # A feature with this share of the event's probability can add no more to it.
_FEATURE_SCOUTS, _MOST_FEATURES = 64, 256  # for each region of the model's own features
_WANDERERS, _SETTLING_MOVES, _MOST_COLONIES = 16, 8, 12
_COLONY, _COLONY_MOVES = 8, 20  # Its fit need only let a pilot sample land there. It grows with the dimension.
_ISLAND = 4.0  # times the spread of a colony, which starts from one point and so understates its region's
_TOLERATED = 0.25  # A curved surface leaves so much beyond its design point's reach, and a pilot then fits it.
_FEW_INPUTS = 4  # With more, a sphere is too large for a few hundred draws to cover.
_TINY, _HUGE = 1e-300, 1e100  # The second stands for an infinite bound.


class OutOfRunsError(Exception):
    """The search's share of the budget is spent."""


@dataclass
class Meter:
    budget: int
    spent: int = 0

    def pay(self, runs: int) -> None:
        if self.spent + runs > self.budget:
            raise OutOfRunsError
        self.spent += runs


class Scores(Protocol):
    """The truth is within its bound of each value."""

    @property
    def values(self) -> Floats: ...

    @property
    def bounds(self) -> Floats: ...


class Side(NamedTuple):
    """The event sign (s - threshold) > 0 for the score s; if `closed`, >= 0.

    A surrogate's score is taken as far as its bound allows. An upper limit rests on that wider event, which may have
    regions that the surrogate itself does not show.
    """

    sign: int
    threshold: float
    closed: bool

    def margin(self, scores: Scores) -> Floats:
        """Positive exactly in the event."""
        margins = self.sign * (scores.values - self.threshold) + np.minimum(scores.bounds, _HUGE)
        return np.asarray(margins + self.closed * _TINY)


class Terrain:
    """A score over the points of an integrand with one case, and what has been found of its rare sides."""

    def __init__(
        self,
        integrand: Integrand,
        score: Callable[[Floats], Floats],
        size: int,
        key: Key,
        meter: Meter,
        thrifty: bool,
    ) -> None:
        self.integrand, self.size, self.meter, self.thrifty, self.score = integrand, size, meter, thrifty, score
        self.findings = Findings(key, integrand.dimension, MOST_CLIMBS)
        self.regions: dict[Side, list[Region]] = {}
        self.likeliest: dict[Side, Floats] = {}  # of the points that were met in each
        self.trusted = True  # Every search came to its end.
        self.atoms: set[float] = set()  # thresholds that are known to have a probability of their own
        self._scouts = functools.cache(self._scouted)

    def scores(self, points: Floats) -> Bounded:
        """NaN where the model fails."""

        def both(batch: Floats) -> Floats:
            self.meter.pay(len(batch) * self.integrand.evaluations)
            return np.column_stack([part[:, 0, -1] for part in self.integrand.evaluate(batch, self.size)])

        table, known = np.full((len(points), 2), np.nan), np.isfinite(points).all(axis=1)
        if known.any():
            table[known] = where_defined(functools.partial(in_batches, both), points[known], 2)
        return Bounded(self.score(table[:, 0]), table[:, 1])

    @cached_property
    def usual(self) -> Bounded:
        """The scores at `findings.usual`; if thrifty, at the first few."""
        return self.scores(self.findings.usual[: _THRIFTY_USUAL if self.thrifty else None])

    @cached_property
    def features(self) -> Findings:
        """What the model's own jumps, kinks and peaks show. Reading them takes no runs."""
        return survey(self.integrand.landscapes(), self.findings.key._replace(replicate=1), self.integrand.dimension)

    @property
    def read(self) -> bool:
        """Whether the model is readable, and no search of what was read has been skipped."""
        return self.integrand.readable and self.features.complete and self.findings.complete

    def _scouted(self, batch: int) -> tuple[Floats, Bounded]:
        fewer = batch or self.integrand.dimension <= _FEW_INPUTS  # With few inputs, the guards look too.
        count = _THRIFTY_SCOUTS // (2 if fewer else 1) if self.thrifty else SCOUTS
        key = self.findings.key._replace(stage=2 + batch)
        points = scouts(key, count, self.integrand.dimension, SCALES[:count])
        if not fewer:
            # All of k inputs are large at one in 2^k corners, and far more seldom at a normal point.
            signs = np.sign(replicated_sobol(key, 1, count // _PER_CORNER, self.integrand.dimension))
            points = np.concatenate([points, _CORNER * signs + points[: len(signs)] / _CORNER**2])
        return points, self.scores(points)

    def be_thorough(self) -> None:
        """Forgets what a thrifty search found."""
        self.thrifty, self.trusted, self.regions = False, True, {}
        self._scouts.cache_clear()
        vars(self).pop("usual", None)

    def guards(self) -> list[Gaussian]:
        """For each side, the normal law that is densest on the sphere through its likeliest point.

        With few inputs, it reaches any other part of the side that is as near, whether a search has found it or not.
        """
        dimension, met = self.integrand.dimension, [self.likeliest[s] for s in self.regions if s in self.likeliest]
        scales = [math.sqrt(1 + np.vdot(point, point) / dimension) for point in met if dimension <= _FEW_INPUTS]
        return [Gaussian(np.zeros(dimension), np.empty((0, dimension)), np.empty(0), scale) for scale in scales]

    def is_common(self, side: Side) -> bool:
        return bool((side.margin(self.usual) > 0).mean() >= COMMON)

    def margin(self, side: Side) -> Score:
        def margin(points: Floats) -> Floats:
            self.met(side, points, (margins := side.margin(self.scores(points))) > 0)
            return margins

        return margin

    def met(self, side: Side, points: Floats, inside: Flags) -> None:
        if inside.any():
            known = np.vstack([self.likeliest.get(side, points[:0]), points[inside]])
            self.likeliest[side] = known[[np.vecdot(known, known).argmin()]]

    def rarer_sides(self, cut: Cut, threshold: float | None) -> list[Side]:
        """At `threshold`, or else at a guess of it. A quantile at an atom lies between two such sides."""
        if cut.tail is None:
            sign = 1 if (self.usual.values > (threshold or 0.0)).mean() < 0.5 else -1
            return [Side(sign, threshold or 0.0, closed=sign < 0)]
        sign = 1 if cut.tail < 0.5 else -1
        at = self._guess(sign, cut.rarer) if threshold is None else threshold
        return [Side(sign, at, closed) for closed in (False, True)[: 1 + (at in self.atoms)]]

    def _guess(self, sign: int, tail: float) -> float:
        """Roughly the score beyond which `tail` lies, by subset simulation."""
        height = Side(sign, 0.0, closed=False).margin
        level = Level(self.findings.usual[: len(self.usual.values)], height(self.usual), 1.0)
        deeper = climb(lambda at: height(self.scores(at)), level.points, self.findings.generator)
        while level.probability * KEPT_SHARE > tail and (following := next(deeper, None)):
            level = following
        share = min(tail / level.probability, 1.0)
        found = float(np.quantile(level.scores[np.isfinite(level.scores)], 1 - share, method="inverted_cdf"))
        if len(np.unique(level.points[level.scores == found], axis=0)) > 1:
            self.atoms.add(sign * found)
        return sign * found

    def locate(self, side: Side) -> None:
        """For a common side, which needs no search: its design point, if that comes cheaply."""
        with contextlib.suppress(OutOfRunsError):
            margin, usual = self.margin(side), self.findings.usual
            if margin(0 * usual[:1]) <= 0 and self.integrand.dimension <= POPULATION:
                slabs(margin, usual[[np.nanargmin(np.abs(side.margin(self.usual)))]], usual)

    def search(self, side: Side) -> None:
        def batch(index: int) -> Scouted:
            points, scores = self._scouts(index)
            return Scouted(points, side.margin(scores))

        margin = self.margin(side)
        search = EventSearch(margin, side.margin(self.usual), batch, self.findings, thrifty=self.thrifty)
        regions = self.regions[side] = search.found
        search.tolerated = _TOLERATED
        margin(0 * self.findings.usual[:1])
        search.run()
        self.trusted &= search.counted
        add_branches(
            regions, self.integrand, lambda y: side.margin(Bounded(self.score(y), 0 * y)), batch(0), self.findings
        )
        hits = self.findings.usual[np.flatnonzero(side.margin(self.usual) > 0)]
        self.settle(side, np.concatenate([hits, search.strays, *self._within_features(regions, margin)]))
        if not regions:
            self.settle(side, batch(0).points[batch(0).scores > 0])
        for region in regions:
            region.gaussian  # noqa: B018 (A fit takes runs, so it belongs to the search.)

    def give_up(self) -> None:
        """When the runs have ended: keeps the regions whose Gaussians need no more."""
        for regions in self.regions.values():
            regions[:] = [region for region in regions if region.nearest is not None or "gaussian" in vars(region)]

    def _within_features(self, regions: list[Region], margin: Score) -> list[Floats]:
        least = _MINOR * min(max((region.probability for region in regions), default=0.0), _MINOR)
        features = sorted((r for r in self.features.all_regions if r.probability > least), key=lambda r: -r.probability)
        self.trusted &= len(features) <= _MOST_FEATURES
        standard, switches = self.findings.usual[: _FEATURE_SCOUTS // (1 + self.thrifty)], self.features.regions
        return [add_feature(regions, f, margin, standard, climbing=f in switches) for f in features[:_MOST_FEATURES]]

    def settle(self, side: Side, strays: Floats, probability: float = 1.0) -> None:
        """Gives a region to the points of the event that have none. They wander first, and most so find one.

        A region may claim more than it holds, so none is believed beyond `probability`.
        """
        regions, margin, generator = self.regions.setdefault(side, []), self.margin(side), self.findings.generator
        for _ in range(_MOST_COLONIES):
            if not len(strays := strays[~within_reach(regions, strays, probability)]):
                return
            strays = strays[np.argsort(np.vecdot(strays, strays))[:_WANDERERS]]
            *_, strays = wander(margin, strays, generator, _SETTLING_MOVES)
            if len(strays := strays[~within_reach(regions, strays, probability)]):
                count = min(_COLONY + 2 * self.integrand.dimension, POPULATION) * (1 if self.thrifty else 4)
                path = list(wander(margin, np.repeat(strays[:1], count, axis=0), generator, _COLONY_MOVES))
                regions.append(_colonised(np.array(path[_COLONY_MOVES // 2 :])))
                strays = strays[1:]
        self.trusted &= bool(within_reach(regions, strays, probability).all())


def _colonised(path: Floats) -> Region:
    """A unit Gaussian at the mean of a path of shape (moves, points, dimension); narrower, if all of it is.

    Over a region of probability P, the mean of q / phi is at most 1 / P, and near it if q fits.
    """
    centre, spread = path.mean(axis=(0, 1)), float(path.std(axis=(0, 1)).max())
    axis = centre[None] / np.linalg.norm(centre)
    scale = float(np.clip(_ISLAND * spread, 1e-6, 1.0))
    gaussian = Gaussian(centre, axis, np.array([scale]), scale)
    ratios = log_ratios([gaussian], path[-1])[:, 0]
    return Region(path[-1], float(min(1.0, np.exp(-np.median(ratios)))), lambda: gaussian)
