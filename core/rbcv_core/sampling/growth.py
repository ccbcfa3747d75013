"""Follows a model's steep terms and denominators to where they are largest.

The *height* of a term T is log |T|. If it rises by r for each standard deviation, as exp(r z) does, the mean of |T|^k
has its mass k r standard deviations out. So a term is *tame*, and needs no search, if k r is at most 1.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.landscape import POPULATION, Findings, Ladder, Landscape, scouts
from rbcv_core.sampling.population import KEPT_SHARE, Level, Score, climb
from rbcv_core.sampling.regions import Region, design_points, sampled_region
from rbcv_core.sampling.ridges import pieces, ridge_direction, ridge_levels
from rbcv_core.variables.features import Term

CLIMBERS = POPULATION // 2  # Heights need less care than probabilities: they only rank the shells.

_USUAL_TOP = 0.9  # A term's usual height is this quantile, 1.28 standard deviations out.
_SCOUTED = 6.5  # standard deviations, from there to the farthest scouts
_DIP = math.log(16)  # A denominator that cannot reach zero is followed if the scouts make it so much smaller.
_DEEPEST = 700.0  # A height this far below another is that of a term that underflows beside it.
_POLE_MARGIN = 0.5  # The part left out begins this many standard deviations before the pole, if that is allowed.
_JUST_BEYOND = 0.01  # standard deviations: more than the error of a design point
_ERROR_OF_A_CLIMB = 30.0  # Its probabilities are within this factor.
_GATES = 3  # A term that is usually zero is followed from so many of the events in which it is not.


def find_growth(landscape: Landscape, findings: Findings, power: int) -> None:
    """For a statistic that averages the model's `power`-th power."""
    samples = (findings.usual, scouts(findings.key._replace(stage=2), POPULATION, findings.dimension))
    variables = [(landscape.sketch or landscape.variables)(points) for points in samples]
    # Poles come first, since what they leave out is no reason to distrust a term.
    for term in sorted(landscape.features.terms, key=lambda term: term.kind != "pole"):
        usual, far = (term.evaluate(at) for at in variables)
        centres = np.sort(usual, axis=0)[len(usual) // 2]
        near, far = (
            _heights(term, usual, centres),
            _heights(term, far if term.kind == "pole" else far[findings.kept(samples[1])], centres),
        )
        usual_tops, scouted = _usual_top(near), np.maximum(near.max(axis=0), far.max(axis=0))
        limit = {"pole": -np.inf, "dip": _DIP}.get(term.kind, _SCOUTED / power)
        rises = scouted - usual_tops
        # Entries that rank the scouts alike have the same shells, so the steepest stands for all.
        steep = [entry for entry in np.argsort(rises).tolist() if rises[entry] > limit]
        for entry in {np.argsort(far[:, entry]).tobytes(): entry for entry in steep}.values():
            search = _TermSearch(term, entry, float(centres[entry]), landscape, findings, power)
            search.run(np.concatenate(samples), float(usual_tops[entry]), float(scouted[entry]))


def _heights(term: Term, values: Floats, centre: Floats | float) -> Floats:
    """A value counts by its distance from the usual one, `centre`. NaN counts as lowest."""
    if term.kind != "exponent":
        values = np.log(np.abs(values - centre)) if term.kind == "value" else -np.log(np.abs(values))
    return np.fmax(values, -np.inf)


def _usual_top(heights: Floats) -> Floats:
    return np.asarray(np.sort(heights, axis=0)[int(_USUAL_TOP * len(heights))])


@dataclass(frozen=True)
class _TermSearch:
    """For one entry of a term."""

    term: Term
    entry: int
    centre: float
    landscape: Landscape
    findings: Findings
    power: int

    def value(self, points: Floats) -> Floats:
        return self.term.evaluate(self.landscape.variables(points))[:, self.entry]

    def height(self, points: Floats) -> Floats:
        heights = _heights(self.term, self.value(points), self.centre)
        return heights if self.term.kind == "pole" else np.where(self.findings.kept(points), heights, -np.inf)

    def run(self, tried: Floats, usual_top: float, scouted: float) -> None:
        """`scouted` is the greatest height at the points `tried`."""
        findings = self.findings
        normal = ridge_direction(self.value, tried, self.value(tried)) if findings.free else None
        if normal is not None and (levels := ridge_levels(self.height, normal, findings.usual)):
            self._keep(levels, levels, self.height, usual_top)
            return
        reached = self._climb(self.height, None, usual_top)
        if usual_top == -np.inf:
            gates = [region for region in findings.regions if np.median(self.height(region.points)) > -np.inf]
            for gate in sorted(gates, key=lambda region: -region.probability)[:_GATES]:
                reached = max(reached, self._climb(self.height, gate, float(_usual_top(self.height(gate.points)))))
        elif reached < scouted:  # A gentler slope led the population away. The next sees none below a floor.
            floor = max(usual_top + _SCOUTED / 2, scouted - _DEEPEST)
            reached = self._climb(lambda points: np.maximum(self.height(points), floor), None, floor)
        if reached < scouted - _SCOUTED:
            findings.complete = False

    def _climb(self, height: Score, gate: Region | None, usual_top: float) -> float:
        """From the usual points, or from those of an event. Returns the greatest height that it found."""
        findings = self.findings

        def levels() -> list[Level]:
            if gate is None:
                return list(climb(height, findings.fresh(CLIMBERS), findings.generator))
            starts = np.resize(gate.points, (CLIMBERS, findings.dimension))
            return list(climb(height, starts, findings.generator, probability=gate.probability))

        if not findings.may_climb() or not (first := levels()):
            return -np.inf
        base = gate.probability if gate else 1.0
        if not self._is_tame(first, usual_top, base) and findings.may_climb():
            self._keep(first, levels(), height, None)
        return float(first[-1].scores.max())

    def _is_tame(self, levels: list[Level], usual_top: float, base: float = 1.0) -> bool:
        distances = -special.ndtri([level.probability / base for level in levels]) - special.ndtri(_USUAL_TOP)
        allowed = usual_top + np.maximum(distances, 1) / self.power
        return bool(([level.scores.min() for level in levels] <= allowed).all())

    def _keep(self, training: list[Level], levels: list[Level], height: Score, usual_top: float | None) -> None:
        """Adds the ladder, without what lies beyond a far pole; unless what is left is tame."""
        if self.term.kind in ("pole", "dip") and self._leave_out_a_far_pole(levels):
            levels = [level for level in levels if self.findings.beyond_poles[-1](level.points).mean() < KEPT_SHARE]
        if usual_top is None or not self._is_tame(levels, usual_top):
            if levels and levels[0].axis is not None:  # An exact sample needs no second one.
                shells = [sampled_region(height, piece, piece) for level in levels for piece in pieces(_shell(level))]
            else:
                shells = [sampled_region(height, *map(_shell, pair)) for pair in zip(training, levels, strict=False)]
            self.findings.ladders.append(Ladder(self.term.text, shells))

    @cached_property
    def _sign(self) -> float:
        return math.copysign(1.0, self.centre)

    def _leave_out_a_far_pole(self, levels: list[Level]) -> bool:
        """If the denominator reaches zero, and only beyond a probability of `max_undefined`."""
        allowed, undefined = self.findings.max_undefined, self.findings.undefined
        if not _ends_at_a_pole(levels, self._sign * self.value(levels[-1].points) <= 0, allowed):
            return False
        (distance,), (normal,) = design_points(lambda points: -self._sign * self.value(points), levels[-1].points[:1])
        if not special.ndtr(-distance) < allowed:
            return False
        if self.term.kind == "pole" and undefined and undefined((distance + _JUST_BEYOND) * normal[None])[0]:
            return False  # The model ends there. The rest has a mean only if the pole is weak or removable.
        distance = max(distance - _POLE_MARGIN, -special.ndtri(allowed))
        least = self._sign * self.value(distance * normal[None])[0]
        # On a curved surface, the distance can understate the probability.
        beyond = [level.probability for level in levels if least > 0 and level.scores.min() > -math.log(least)]
        if not least > 0 or max(beyond, default=0.0) > _ERROR_OF_A_CLIMB * allowed:
            return False
        self.findings.left_out += float(special.ndtr(-distance))
        self.findings.beyond_poles.append(lambda points: self._sign * self.value(points) < least)
        return True


def _ends_at_a_pole(levels: list[Level], crossed: Flags, allowed: float) -> bool:
    """Whether the last level is at a zero of the denominator, which the likelier levels are far from.

    A level's share of the mean of 1 / |denominator| is its probability times exp(height). Near a pole the shares stop
    falling. If they have not fallen before, the denominator sinks with the probability, as that of 1 / uniform does.
    """
    shares = [math.log(level.probability) + level.scores.min() for level in levels]
    at_the_limit = [share for share, level in zip(shares, levels, strict=True) if level.probability > allowed][-1:]
    fell = bool(at_the_limit) and at_the_limit[0] < shares[0] - 2 * math.log(_ERROR_OF_A_CLIMB)
    return fell and bool(crossed.any() or shares[-1] > shares[-3] + math.log(KEPT_SHARE))


def _shell(level: Level) -> Level:
    """Without the highest points, which belong to the next level."""
    lower = level.scores <= np.quantile(level.scores, 1 - KEPT_SHARE, method="lower")
    return level._replace(points=level.points[lower], scores=level.scores[lower])
