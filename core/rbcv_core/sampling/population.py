"""Subset simulation (Au and Beck 2001): a population of standard normal points that climbs a score.

Each level keeps the best of the points, and spreads them again by Markov moves that may not fall below the worst one
kept. It needs no gradient, and works in any dimension, however thin, curved or far out the high ground is.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rbcv_core.deadline import checkpoint
from rbcv_core.records import Floats
from rbcv_core.variables.laws import FARTHEST

Score = Callable[[Floats], Floats]
"""(points, dimension) -> (points,). NaN, where the function is not defined, counts as the lowest score."""

RAREST = 1e-16  # The probability beyond `FARTHEST`, where no draw goes.
KEPT_SHARE = 1 / 8  # A smaller share takes fewer levels, but loses separate regions sooner.
MOVES = 5  # For each level. After these, about one point in ten is still a copy of another.
_LAST_MOVES = 15  # For the level that reaches the goal, whose points are the result.
_PATIENCE = 1.2  # times the levels that lead to `rarest`. A population that is stuck on a summit makes no headway.
_FIRST_STEP = 0.6
_ACCEPTANCE = 0.4  # Near the best for Markov chains that are this short (Papaioannou et al. 2015).


class Level(NamedTuple):
    """A sample of the standard normal law, given that the score is at least `scores.min()`."""

    points: Floats
    scores: Floats
    probability: float  # Of that condition. An estimate: at 1e-9, from 256 points, good to a factor of 3 or so.
    axis: Floats | None = None  # the one direction on which the score depends, if that is known


def climb(
    score: Score,
    points: Floats,
    generator: np.random.Generator,
    goal: float = np.inf,
    rarest: float = RAREST,
    probability: float = 1.0,
) -> Iterator[Level]:
    """Ever rarer levels, from the standard normal `points`, until all scores are above `goal` or `rarest` is passed.

    If the points are a sample of an event, `probability` is that event's.
    A level takes `MOVES * len(points)` evaluations of the score.
    """
    count, step = len(points), _FIRST_STEP

    def ranked(points: Floats) -> tuple[Floats, Floats]:
        """Ties go to the point that is farther out, which carries the population across a plateau."""
        return np.fmax(score(points), -np.inf), np.vecdot(points, points)

    scores, radii = ranked(points)
    for _ in range(math.ceil(_PATIENCE * math.log(rarest, KEPT_SHARE))):
        if probability <= rarest or scores.min() > goal:
            return
        checkpoint()
        cut = np.lexsort((radii, scores))[-int(KEPT_SHARE * count)]
        floor, least_radius = (goal, np.inf) if scores[cut] > goal else (scores[cut], radii[cut])
        kept = np.flatnonzero((scores > floor) | ((scores == floor) & (radii >= least_radius)))
        probability *= len(kept) / count
        copies = np.resize(generator.permutation(kept), count)
        points, scores, radii = points[copies], scores[copies], radii[copies]
        for _ in range(_LAST_MOVES if floor == goal else MOVES):
            trial = _proposed(points, step, generator)
            trial_scores, trial_radii = ranked(trial)
            accepted = (trial_scores > floor) | ((trial_scores == floor) & (trial_radii >= least_radius))
            points[accepted], scores[accepted], radii[accepted] = (
                trial[accepted],
                trial_scores[accepted],
                trial_radii[accepted],
            )
            step = min(1.0, step * 4 ** (accepted[count // 4 :].mean() / _ACCEPTANCE - 1))
        yield Level(points, scores, probability)


def wander(score: Score, points: Floats, generator: np.random.Generator, moves: int) -> Iterator[Floats]:
    """Markov moves of points that stay where the score is positive: they tend to the typical points of their region.

    Each has its own step, since they may lie in regions of different widths.
    """
    points, steps = points.copy(), np.full((len(points), 1), _FIRST_STEP)
    for _ in range(moves):
        checkpoint()
        order = generator.permutation(len(points))
        trial = _proposed(points[order], steps[order], generator)
        accepted = score(trial) > 0
        points[order[accepted]] = trial[accepted]
        few = len(points) // 4
        steps[order[few:], 0] *= 2 ** (accepted[few:] - _ACCEPTANCE)
        steps.clip(max=1.0, out=steps)
        yield points.copy()


def _proposed(points: Floats, step: float | Floats, generator: np.random.Generator) -> Floats:
    """sqrt(1 - s^2) x + s noise, which leaves the standard normal law as it is for any s in [0, 1].

    A quarter of the points draw a few coordinates afresh instead (s is 1 or 0). In a thin region the step is tiny, and
    nothing else would move the coordinates that do not matter.
    """
    (count, dimension), noise = points.shape, generator.standard_normal(points.shape)
    trial = np.sqrt(1 - step**2) * points + step * noise
    few = count // 4
    fresh = generator.random((few, dimension)) < dimension ** -generator.random((few, 1)) / 2
    fresh[range(few), generator.integers(dimension, size=few)] = True
    trial[:few] = np.where(fresh, noise[:few], points[:few])
    return np.where(np.abs(trial) <= FARTHEST, trial, points)
