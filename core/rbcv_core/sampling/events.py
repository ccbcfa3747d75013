"""Finds the rare sides of a model's switches, and the rare combinations of their sides."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbcv_core.records import Floats
from rbcv_core.sampling.event_search import MOST_REGIONS, SCALES, SCOUTS, STARTS, EventSearch, Scouted
from rbcv_core.sampling.landscape import Findings, Landscape, scouts
from rbcv_core.sampling.population import Level, Score
from rbcv_core.sampling.regions import Region, design_points, sampled_region
from rbcv_core.variables.expressions import entry_of

_COMMON = 0.1  # Even the hundred draws of a query with controls see so likely an event.
_LEAST_HITS = 8  # So many of the usual points describe an event well enough, with no search.
_MOST_JOINT = 4  # Of more switches in one term, not every combination of sides is searched.
_MOST_EVENTS = 512
_CLIMBED_ENTRIES = 4  # A vector's later entries get no population, if scouts find their events.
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
            points = scouts(self.findings.key._replace(stage=2 + index), SCOUTS, self.findings.dimension, SCALES)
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
        elif (searched := searched + 1) <= _MOST_EVENTS and len(findings.regions) < MOST_REGIONS:
            findings.regions += _search(margins, event, scores)
        elif (margins.least(event, margins.batch(0)[1]) > 0).any():
            findings.failed_checks.append("the model has more rare events than can be searched")
            return
        else:
            findings.complete = False


def _search(margins: _Margins, event: Event, usual: Floats) -> list[Region]:
    def batch(index: int) -> Scouted:
        points, tables = margins.batch(index)
        return Scouted(points, margins.least(event, tables))

    search, (first, *others) = EventSearch(margins.score(event), usual, batch, margins.findings), event
    starts = max(1, 4 * STARTS // (3 + len(margins.usual[first.switch][0])))  # A vector's entries share the effort.
    regions = search.run(starts, climbing=first.entry < _CLIMBED_ENTRIES or bool(others))
    if not search.counted:
        margins.findings.failed_checks.append("a rare event has more separate regions than the search can count")
    return regions
