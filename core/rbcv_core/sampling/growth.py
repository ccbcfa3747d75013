"""Follows a model's steep terms and denominators to where they are largest.

The *height* of a term T is log |T|. If it rises by r for each standard deviation, as exp(r z) does, the mean of
|T|^k has its mass k r standard deviations out. So a term is *tame*, and needs no search, if k r is at most 1.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.landscape import POPULATION, Findings, Ladder, Landscape, scouts
from rbcv_core.sampling.population import KEPT_SHARE, Level, Score, climb
from rbcv_core.sampling.regions import design_points, sampled_region
from rbcv_core.variables.features import Term

FAR_POLE = 1e-8  # A pole with less probability beyond it is left out.
CLIMBERS = POPULATION // 2  # Heights need less care than probabilities: they only rank the shells.

_USUAL_TOP = 0.9  # A term's usual height is this quantile, 1.28 standard deviations out.
_SCOUTED = 6.5  # Standard deviations, from there to the farthest scouts.
_DEEPEST = 700.0  # A height this far below another is that of a term that underflows beside it.
_POLE_MARGIN = 0.5  # The part left out begins this many standard deviations before the pole, if FAR_POLE allows.
_ERROR_OF_A_CLIMB = 30.0  # Its probabilities are within this factor.


def find_growth(landscape: Landscape, findings: Findings, power: int) -> None:
    """For a statistic that averages the model's `power`-th power."""
    usual = findings.usual
    samples = (usual, scouts(findings.key._replace(stage=2), POPULATION, findings.dimension))
    values = [landscape.variables(points) for points in samples]
    # Poles come first, since what they leave out is no reason to distrust a term.
    for term in sorted(landscape.features.terms, key=lambda term: not term.fall):
        near, far = (np.fmax(_height(term, term.evaluate(at)), -np.inf) for at in values)
        usual_top = np.sort(near, axis=0)[int(_USUAL_TOP * len(usual))]
        rises = np.maximum(near.max(axis=0), far[findings.kept(samples[1])].max(axis=0)) - usual_top
        limit = math.log(term.fall) if term.fall else _SCOUTED / power
        for entry in np.argsort(-rises)[: np.count_nonzero(rises > limit)]:
            value, scouted = _entry(landscape, term, entry), usual_top[entry] + rises[entry]
            # A population that ends below the scouts was led away by a gentler slope. The next sees none below a floor.
            if _follow(term, value, -np.inf, usual_top[entry], findings, power) < scouted and np.isfinite(scouted):
                _follow(
                    term,
                    value,
                    max(usual_top[entry] + limit / 2, scouted - _DEEPEST),
                    usual_top[entry],
                    findings,
                    power,
                )


def _height(term: Term, values: Floats) -> Floats:
    return np.asarray(-np.log(np.abs(values))) if term.fall else values


def _entry(landscape: Landscape, term: Term, entry: int) -> Score:
    return lambda points: term.evaluate(landscape.variables(points))[:, entry]


def _follow(term: Term, value: Score, floor: float, usual_top: float, findings: Findings, power: int) -> float:
    """Adds the term's ladder, unless it is tame. Returns the greatest height found; infinity if none was sought."""

    def height(points: Floats) -> Floats:
        return np.where(findings.kept(points), np.maximum(_height(term, value(points)), floor), np.nan)

    if not findings.may_climb():
        return np.inf
    levels = list(climb(height, findings.usual[:CLIMBERS], findings.generator))
    top = float(levels[-1].scores.max())
    if term.fall and (beyond := _beyond_a_far_pole(value, levels, findings)):
        findings.beyond_poles.append(beyond)
        levels = [level for level in levels if not beyond(level.points).mean() > KEPT_SHARE]
    distances = -special.ndtri([level.probability for level in levels]) - special.ndtri(_USUAL_TOP)
    tame = np.maximum(usual_top + np.maximum(distances, 1) / power, floor)
    if ([level.scores.min() for level in levels] <= tame).all() or not findings.may_climb():
        return top
    others = climb(height, findings.fresh(CLIMBERS), findings.generator)
    shells = [
        sampled_region(height, _shell(level), _shell(other), other.probability)
        for level, other in zip(levels, others, strict=False)
    ]
    findings.ladders.append(Ladder(term.text, shells))
    return top


def _shell(level: Level) -> Floats:
    """Without the highest points, which belong to the next level."""
    return np.asarray(level.points[level.scores <= np.quantile(level.scores, 1 - KEPT_SHARE, method="lower")])


def _beyond_a_far_pole(value: Score, levels: list[Level], findings: Findings) -> Callable[[Floats], Flags] | None:
    """The test for the part to leave out, if the denominator reaches zero, and only beyond `FAR_POLE`."""
    sign, last = np.sign(np.median(value(findings.usual))), levels[-1]
    # Near a pole, each level adds as much to the mean of 1 / |value| as the one before, or more.
    masses = [math.log(level.probability) + level.scores.min() for level in levels]
    reached = (sign * value(last.points) <= 0).any() or masses[-1] > masses[-3] - math.log(1 / KEPT_SHARE)
    common = [mass for mass, level in zip(masses, levels, strict=True) if level.probability > FAR_POLE]
    if not reached or common[-1] > common[0] - math.log(_ERROR_OF_A_CLIMB**2):
        return None  # No pole; or the denominator falls as the probability does, like that of 1 / uniform.
    (distance,), (normal,) = design_points(lambda points: -sign * value(points), last.points[:1])
    if not special.ndtr(-distance) < FAR_POLE:
        return None
    distance = max(distance - _POLE_MARGIN, -special.ndtri(FAR_POLE))
    least = sign * value(distance * normal[None])[0]
    # On a curved surface, the distance can understate the probability.
    if not least > 0 or any(
        level.scores.min() > -math.log(least) and level.probability > _ERROR_OF_A_CLIMB * FAR_POLE for level in levels
    ):
        return None
    findings.left_out += float(special.ndtr(-distance))
    return lambda points: sign * value(points) < least
