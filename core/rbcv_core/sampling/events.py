"""Finds the rare sides of a model's switches, and the rare combinations of their sides.

Where margins change along one direction, that line is searched. Otherwise two searches check each other.
Scouts that land in an event lead to its separate regions, however their margins are scaled.
A population finds what is too thin or too deep for a scout, and measures its probability.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbcv_core.records import Floats
from rbcv_core.sampling.landscape import Findings, Landscape, scouts
from rbcv_core.sampling.population import Level, Score, climb
from rbcv_core.sampling.regions import Region, design_points, sampled_region, slabs, within_reach
from rbcv_core.sampling.ridges import ridge_direction, ridge_levels
from rbcv_core.variables.expressions import entry_of

_COMMON = 0.1  # Even the hundred draws of a query with controls see so likely an event.
_LEAST_HITS = 8  # So many of the usual points describe an event well enough, with no search.
_MOST_JOINT = 4  # Of more switches in one term, not every combination of sides is searched.
_MOST_EVENTS, _MOST_REGIONS = 512, 768
# One scale suits near regions, which the other would crowd together; the other reaches the far ones.
_SCOUTS, _SCALES, _BATCHES = 1024, np.resize([2.0, 3.5], (1024, 1)), 8
_CLIMBED_ENTRIES = 4  # A vector's later entries get no population, if scouts find their events.
_BISECTIONS = 10
_STARTS, _FRUITLESS = 8, 2  # Starts at a time; and how often they may lead to nothing new, as on a sphere.
_MATERIAL = 1e-4  # A region with less than this share of an event's probability does not prolong the search.
_RIDGE_SCOUTS = 512
_PARALLEL = 0.99  # the rank correlation of two margins
_NEARLY = 0.7  # A wider gap holds half of the likelier side's probability, so it is seen with that side.
_TINY = 1e-300


class Side(NamedTuple):
    switch: int  # in `_Margins.switches`
    entry: int
    above: bool


Event = tuple[Side, ...]
"""That all these sides are taken."""


class _Margins:
    """The switches of one landscape, and their margins at the usual points."""

    def __init__(self, landscape: Landscape, findings: Findings) -> None:
        self.landscape, self.findings = landscape, findings
        self.switches = [switch for group in landscape.features.groups for switch in group.switches]
        self.usual = self._at(findings.usual)
        spreads = [np.nan_to_num(np.abs(table - table[0]), posinf=0).mean(axis=0) for table in self.usual]
        self._scales = [np.where(spread > 0, spread, 1.0) for spread in spreads]
        self._batches: dict[int, tuple[Floats, list[Floats]]] = {}

    def _at(self, points: Floats) -> list[Floats]:
        values = self.landscape.variables(points)
        return [switch.margin.evaluate(values) for switch in self.switches]

    def batch(self, index: int) -> tuple[Floats, list[Floats]]:
        """Scouts, and the margins there."""
        if index not in self._batches:
            points = scouts(self.findings.key._replace(stage=2 + index), _SCOUTS, self.findings.dimension, _SCALES)
            self._batches[index] = points, self._at(points)
        return self._batches[index]

    def least(self, event: Event, tables: list[Floats]) -> Floats:
        """The least of the event's scaled margins, positive exactly in the event. `tables` are all switches'."""
        return self._least(event, [tables[side.switch][:, side.entry] for side in event])

    def _least(self, event: Event, margins: list[Floats]) -> Floats:
        scaled = (margin / self._scales[i][entry] for margin, (i, entry, _) in zip(margins, event, strict=True))
        signed = (x if side.above else _TINY - x for x, side in zip(scaled, event, strict=True))
        return np.asarray(functools.reduce(np.minimum, signed))

    def score(self, event: Event) -> Score:
        margins = [entry_of(self.switches[side.switch].margin, side.entry) for side in event]

        def score(points: Floats) -> Floats:
            values = self.landscape.variables(points)
            return self._least(event, [margin.evaluate(values)[:, 0] for margin in margins])

        return score

    def events(self) -> Iterator[Event]:
        """Scalar switches come first, then combinations, then the entries of vectors."""
        rarer = [
            [Side(i, entry, bool(share < 0.5)) for entry, share in enumerate((table > 0).mean(axis=0))]
            for i, table in enumerate(self.usual)
        ]
        yield from ((sides[0],) for sides in rarer if len(sides) == 1)
        remaining = iter(rarer)
        for group in self.landscape.features.groups:
            sides = [side for _ in group.switches for side in next(remaining)]
            if group.joint:
                yield from self._combinations(sides)
        yield from self._slivers([side for sides in rarer for side in sides][:_MOST_EVENTS])
        yield from ((side,) for sides in rarer if len(sides) > 1 for side in sides)

    def _combinations(self, rarer: list[Side]) -> Iterator[Event]:
        if len(rarer) <= _MOST_JOINT:
            yield from itertools.product(*((side, side._replace(above=not side.above)) for side in rarer))
            return
        self.findings.complete = False
        yield tuple(rarer)
        for truth in (True, False):
            yield tuple(side._replace(above=self.switches[side.switch].holds_above == truth) for side in rarer)

    def _slivers(self, sides: list[Side]) -> Iterator[Event]:
        """Between two switches that nearly coincide, as in (z > 1) - (z > 1.001), whose jumps cancel elsewhere."""
        if len(sides) < 2:
            return
        ranks = np.argsort(np.argsort([self.usual[i][:, entry] for i, entry, _ in sides], axis=1), axis=1)
        likeness, grouped = np.atleast_2d(np.corrcoef(ranks)), np.zeros(len(sides), dtype=bool)
        for first in range(len(sides)):
            if np.count_nonzero(parallel := (np.abs(likeness[first]) > _PARALLEL) & ~grouped) > 1:
                grouped |= parallel
                turned = [sides[i]._replace(above=bool(likeness[first, i] > 0)) for i in np.flatnonzero(parallel)]
                yield from self._between_neighbours(turned)

    def _between_neighbours(self, sides: list[Side]) -> Iterator[Event]:
        """For parallel switches, whose given sides face the same way."""
        distances = np.array([design_points(self.score((side,)), self.findings.usual[:1])[0][0] for side in sides])
        for near, far in itertools.pairwise(np.argsort(distances)):
            # Beside a switch at distance b, the probability changes by e within 1 / b. A NaN counts as near.
            if not (distances[far] - distances[near]) * max(1.0, abs(distances[near])) > _NEARLY:
                yield sides[near], sides[far]._replace(above=not sides[far].above)
                yield sides[near]._replace(above=not sides[near].above), sides[far]


def find_events(landscape: Landscape, findings: Findings) -> None:
    margins, searched = _Margins(landscape, findings), 0
    for event in dict.fromkeys(margins.events()):
        scores = margins.least(event, margins.usual)
        hits = scores > 0
        if hits.mean() >= _COMMON:
            continue
        if hits.sum() >= _LEAST_HITS:
            level = Level(findings.usual[hits], scores[hits], float(hits.mean()))
            findings.regions.append(sampled_region(margins.score(event), level, level))
        elif (searched := searched + 1) <= _MOST_EVENTS and len(findings.regions) < _MOST_REGIONS:
            findings.regions += _EventSearch(margins, event).run()
        elif (margins.least(event, margins.batch(0)[1]) > 0).any():
            findings.failed_checks.append("the model has more rare events than can be searched")
            return
        else:
            findings.complete = False


class _EventSearch:
    def __init__(self, margins: _Margins, event: Event) -> None:
        self.margins, self.event, self.findings = margins, event, margins.findings
        self.score, self.found = margins.score(event), list[Region]()

    def run(self) -> list[Region]:
        findings, usual = self.findings, self.margins.least(self.event, self.margins.usual)
        if self._along_a_ridge(usual):
            return self.found
        # The entries of a long vector share the effort.
        starts = max(1, 4 * _STARTS // (3 + len(self.margins.usual[self.event[0].switch][0])))
        nearest = findings.usual[np.argsort(-usual)[:starts]]
        self._add(np.concatenate([self._crossings(0)[:starts], nearest]))
        if self.found and self.event[0].entry >= _CLIMBED_ENTRIES and len(self.event) == 1:
            findings.complete = False
        elif findings.may_climb():
            self._climb()
        if all(map(self._follow, range(_BATCHES))):
            findings.failed_checks.append("a rare event has more separate regions than the search can count")
        return self.found

    def _along_a_ridge(self, usual: Floats) -> bool:
        """Finds all of the event, if its margins change in one direction only."""
        scouts, tables = self.margins.batch(0)
        points = np.concatenate([self.findings.usual, scouts[:_RIDGE_SCOUTS]])
        normal = ridge_direction(
            self.score, points, np.append(usual, self.margins.least(self.event, tables)[:_RIDGE_SCOUTS])
        )
        if normal is None or (levels := ridge_levels(self.score, normal, self.findings.usual, goal=0.0)) is None:
            return False
        for level in levels:
            ends = (level.points @ normal).argsort()[[0, -1]]
            self._add(level.points[ends])
            for _ in range(_STARTS):
                if not len(rest := level.points[~within_reach(self.found, level.points, level.probability)]):
                    return True
                self._add(rest[:1])
            self.found.append(sampled_region(self.score, level, level))
        return True

    def _climb(self) -> None:
        """A second population is sent only if the first finds what no design point reaches."""
        findings = self.findings
        *_, first = climb(self.score, findings.usual, findings.generator, goal=0.0)
        if not first.scores.min() > 0:
            return
        second = first
        if not within_reach(self.found, first.points, first.probability).all():
            *_, second = climb(self.score, findings.fresh(), findings.generator, goal=0.0)
            second = second if second.scores.min() > 0 else first
        self.found.append(sampled_region(self.score, first, second))
        # The two may have ended in different regions.
        if second is not first and not within_reach(self.found, first.points, first.probability).any():
            self.found.append(sampled_region(self.score, second, first))

    def _crossings(self, batch: int) -> Floats:
        """Where the way to each scout in the event enters it: there, one region alone is at work."""
        points, tables = self.margins.batch(batch)
        inside = points[self.margins.least(self.event, tables) > 0]
        origins = np.vstack([np.zeros(points.shape[1]), self.findings.usual[:_LEAST_HITS]])
        outside = np.broadcast_to(origins[np.argmin(self.score(origins) > 0)], inside.shape)
        for _ in range(_BISECTIONS if len(inside) else 0):
            entered = self.score(middle := (inside + outside) / 2)[:, None] > 0
            inside, outside = np.where(entered, middle, inside), np.where(entered, outside, middle)
        return inside

    def _add(self, starts: Floats) -> bool:
        """Keeps the new regions that the starts lead to, and says whether any of them matters."""
        material = False
        for region in sorted(slabs(self.score, starts, self.findings.usual), key=lambda region: -region.probability):
            if region.nearest is not None and not within_reach(self.found, region.nearest)[0]:
                material |= region.probability > _MATERIAL * sum(known.probability for known in self.found)
                self.found.append(region)
        return material

    def _follow(self, batch: int) -> bool:
        """Follows the scouts that no known region accounts for, and says whether they led to a new one."""
        crossings, news, fruitless = self._crossings(batch), False, 0
        while len(crossings) and fruitless < _FRUITLESS:
            if len(self.found) >= _MOST_REGIONS:
                return True
            # Only a slab accounts for a crossing. A wide Gaussian is dense at any point as far out as a scout.
            crossings = crossings[~within_reach([r for r in self.found if r.nearest is not None], crossings)]
            led = self._add(crossings[:_STARTS])
            crossings, news, fruitless = crossings[_STARTS:], news or led, 0 if led else fruitless + 1
        return news
