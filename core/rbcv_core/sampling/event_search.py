"""Finds the separate regions of one rare event: the part of standard normal space where a score is positive.

Where the score changes along one direction, that line is searched. Otherwise two searches check each other.
Scouts that land in the event lead to its separate regions, however the score is scaled in each.
A population finds what is too thin or too deep for a scout, and measures its probability.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbcv_core.records import Floats
from rbcv_core.sampling.landscape import Findings
from rbcv_core.sampling.population import Level, Score, climb
from rbcv_core.sampling.regions import SAME, Region, sampled_region, slabs, within_reach
from rbcv_core.sampling.ridges import ridge_direction, ridge_levels

MOST_REGIONS = 768
STARTS = 8  # of searches for design points, at a time
# One scale suits near regions, which the other would crowd together; the other reaches the far ones.
SCOUTS, SCALES, _BATCHES = 1024, np.resize([2.0, 3.5], (1024, 1)), 8
_BISECTIONS, _THRIFTY_BISECTIONS = 10, 8
_FRUITLESS = 2  # So often may starts lead to nothing new, as on a sphere.
_MATERIAL = 1e-4  # A region with less than this share of an event's probability does not prolong the search.
_RIDGE_SCOUTS = 512
_ORIGINS = 8  # usual points, of which one must lie outside the event
_THRIFTY_STARTS, _THRIFTY_CROSSINGS = 2, 16  # A region then costs some 30 evaluations for each input.
_THRIFTY_REGIONS, _HITS_PER_REGION = 12, 8  # With so many scouts in each, a region like them is seldom missed.
_THRIFTY_CLOSENESS = 0.02  # On a curved surface, searches for one design point end this far apart.
_CLOSE = 1.0  # A crossing that is at most so much farther out than a design point has a tenth of its probability or so.
_JUMP_HALVINGS = 3  # A continuous score's step across a bracket falls 8 times in these, and a jump's hardly.


class Scouted(NamedTuple):
    points: Floats
    scores: Floats


class EventSearch:
    """`usual` holds the scores at `findings.usual`, and `batch` gives further batches of scouts."""

    def __init__(
        self, score: Score, usual: Floats, batch: Callable[[int], Scouted], findings: Findings, *, thrifty: bool = False
    ) -> None:
        """A `thrifty` search pays for each evaluation: it sends no population, and gives up on many regions."""
        self.score, self.usual, self.batch, self.findings, self.thrifty = score, usual, batch, findings, thrifty
        self.found = list[Region]()
        # Points of the event that may be in no region found: at a jump, to which no slope leads, or near the origin.
        self.strays = findings.usual[:0]
        self._met = list[Floats]()
        self._crossings = functools.cache(self._crossed)
        self.tolerated = 0.0  # the share of a population that may lie beyond reach, if a pilot sample will follow
        self.counted = True  # No region was left for want of effort.

    def run(self, starts: int = STARTS, *, climbing: bool = True) -> list[Region]:
        """Without `climbing`, a population is sent only if nothing else is found."""
        if self.thrifty:
            return self._run_thriftily()
        if self._along_a_ridge():
            return self.found
        nearest = self.findings.usual[np.argsort(-self.usual)[:starts]]
        self._add(np.concatenate([self._crossings(0)[:starts], nearest]))
        if self.found and not climbing:
            self.findings.complete = False
        elif self.findings.may_climb():
            self._climb()
        self.counted = not all(map(self._follow, range(_BATCHES)))
        return self.found

    def _run_thriftily(self) -> list[Region]:
        """Follows a few scouts at a time, until they lead to nothing new and each region has met several."""
        self._add(self.findings.usual[[np.argmax(np.fmax(self.usual, -np.inf))]])
        hits, self.counted = 0, False
        for batch in range(_BATCHES):
            known, hits = len(self.found), hits + int(np.count_nonzero(self.batch(batch).scores > 0))
            while self._follow(batch):
                if len(self.found) >= _THRIFTY_REGIONS:
                    return self.found
                self._crossings.cache_clear()
            if len(self.found) == known or hits >= _HITS_PER_REGION * len(self.found):
                self.counted = True
                break
        return self.found

    def _along_a_ridge(self) -> bool:
        """Finds all of the event, if its score changes in one direction only."""
        usual, (scouts, scores) = self.findings.usual, self.batch(0)
        points = np.concatenate([usual, scouts[:_RIDGE_SCOUTS]])
        normal = ridge_direction(self.score, points, np.append(self.usual, scores[:_RIDGE_SCOUTS]))
        if normal is None or (levels := ridge_levels(self.score, normal, usual, goal=0.0)) is None:
            return False
        for level in levels:
            ends = (level.points @ normal).argsort()[[0, -1]]
            self._add(level.points[ends])
            for _ in range(STARTS):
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
        second: Level = first
        if (~within_reach(self.found, first.points, first.probability)).mean() > self.tolerated:
            *_, second = climb(self.score, findings.fresh(), findings.generator, goal=0.0)
            second = second if second.scores.min() > 0 else first
        self.found.append(sampled_region(self.score, first, second))
        # The two may have ended in different regions.
        if second is not first and not within_reach(self.found, first.points, first.probability).any():
            self.found.append(sampled_region(self.score, second, first))

    def _unexplained(self, points: Floats) -> Floats:
        """Only a slab accounts for a point. A wide Gaussian is dense at any point as far out as a scout."""
        return points[~within_reach([region for region in self.found if region.nearest is not None], points)]

    def _crossed(self, batch: int) -> Floats:
        """Where the way to each scout in the event enters it: there, one region alone is at work."""
        points, scores = self.batch(batch)
        inside = points[scores > 0]
        if self.thrifty:
            inside = self._promising_first(self._unexplained(inside))[:_THRIFTY_CROSSINGS]
        if not len(inside):
            return inside
        origins = np.vstack([np.zeros(points.shape[1]), self.findings.usual[:_ORIGINS]])
        outside = np.broadcast_to(origins[np.argmin(self.score(origins) > 0)], inside.shape)
        ends, steps = np.full((2, len(inside)), np.nan), []
        for _ in range(_THRIFTY_BISECTIONS if self.thrifty else _BISECTIONS):
            entered = (found := self.score(middle := (inside + outside) / 2)) > 0
            inside, outside = np.where(entered[:, None], middle, inside), np.where(entered[:, None], outside, middle)
            ends[entered.astype(int), range(len(found))] = found
            steps.append(ends[1] - ends[0])
        self.strays = np.concatenate([self.strays, inside[2 * steps[-1] > steps[-1 - _JUMP_HALVINGS]]])
        return inside

    def _promising_first(self, points: Floats) -> Floats:
        """In turn, the one nearest the origin, and the one at the widest angle to every known design point."""
        known = np.array([region.gaussian.centre for region in self.found]).reshape(-1, points.shape[1])
        lengths, directions = np.linalg.norm(points, axis=1), known / np.linalg.norm(known, axis=1, keepdims=True)
        orders = np.argsort([lengths, (points @ directions.T).max(axis=1, initial=-np.inf) / lengths], axis=1)
        return points[list(dict.fromkeys(orders.T.ravel().tolist()))]

    def _add(self, starts: Floats) -> bool:
        """Keeps the new regions that the starts lead to, and says whether any of them matters."""
        material, closeness = False, _THRIFTY_CLOSENESS if self.thrifty else SAME
        reached = slabs(self.score, starts, self.findings.usual, self._met, closeness)
        for region in sorted(reached, key=lambda region: -region.probability):
            if region.nearest is not None and not within_reach(self.found, region.nearest)[0]:
                material |= region.probability > _MATERIAL * sum(known.probability for known in self.found)
                self.found.append(region)
        return material

    def _follow(self, batch: int) -> bool:
        """Follows the scouts that no known region accounts for, and says whether they led to a new one."""
        crossings, news, fruitless = self._crossings(batch), False, 0
        starts = _THRIFTY_STARTS if self.thrifty else STARTS
        while len(crossings) and fruitless < _FRUITLESS:
            if len(self.found) >= (_THRIFTY_REGIONS if self.thrifty else MOST_REGIONS):
                return True
            crossings = self._unexplained(crossings)
            crossings = self._promising_first(crossings) if self.thrifty else crossings
            led = self._add(crossings[:starts])
            crossings, news, fruitless = crossings[starts:], news or led, 0 if led else fruitless + 1
        nearest = min((np.linalg.norm(r.nearest) for r in self.found if r.nearest is not None), default=np.inf)
        crossings = self._crossings(batch)
        self.strays = np.concatenate([self.strays, crossings[np.linalg.norm(crossings, axis=1) < nearest + _CLOSE]])
        return news
