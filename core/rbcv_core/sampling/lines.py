"""Where a score crosses zero along parallel lines."""

from typing import NamedTuple

import numpy as np

from rbcv_core.records import Floats
from rbcv_core.sampling.population import Score
from rbcv_core.variables.laws import FARTHEST

_MOST_STEPS = 40  # Halving alone then reaches 1e-11.


class Crossings(NamedTuple):
    distances: Floats  # from -`FARTHEST` to a limit: there, the line has not crossed
    slopes: Floats  # of the score along each line, from its last step that rose


def along(bases: Floats, direction: Floats, distances: Floats) -> Floats:
    """The points base + distance direction, for distances of shape (..., lines), as rows."""
    return (bases + distances[..., None] * direction).clip(-FARTHEST, FARTHEST).reshape(-1, len(direction))


def crossings(
    score: Score,
    bases: Floats,
    direction: Floats,
    starts: Floats,
    slopes: Floats,
    tolerance: float = 1e-6,
    limit: float = FARTHEST,
) -> Crossings:
    """For each base, a t at which score(base + t direction) rises through zero, by the secant method.

    A step that would leave the bracket so far halves it instead. A line is done when its step is below `tolerance`;
    the error is then far smaller still. `slopes` are positive guesses.
    """
    count = len(bases)
    found = Crossings(np.empty(count), np.empty(count))
    lines, low, high = np.arange(count), np.full(count, -np.inf), np.full(count, np.inf)
    at, slope, before = starts + np.zeros(count), slopes + np.zeros(count), None
    for _ in range(_MOST_STEPS):
        value = score(along(bases[lines], direction, at))
        low, high = np.where(value > 0, low, at), np.where(value > 0, at, high)
        if before is not None:
            secant = (value - before[1]) / (at - before[0])
            slope = np.where(secant > 0, secant, slope / 4)
        step = at - value / slope
        step = np.where((low <= step) & (step <= high), step, (low + high) / 2).clip(-FARTHEST, limit)
        found.distances[lines], found.slopes[lines] = step, slope
        if not (moving := np.abs(step - at) > tolerance).any():
            break
        before, at = (at[moving], value[moving]), step[moving]
        lines, low, high, slope = lines[moving], low[moving], high[moving], slope[moving]
    return found
