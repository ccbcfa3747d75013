"""The formulas of the discrete laws. At a draw g, each takes its least value whose score is at least g."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from rbcv_core.jit import compiled
from rbcv_core.records import Floats, Integers
from rbcv_core.variables.continuous import lower_gamma
from rbcv_core.variables.normal import score_of

_SMALL_TAIL = 0.01
_DOUBLINGS = 64  # of the search's stride: doubles hold no whole numbers that far apart.


def least_count(score: Callable[..., Floats], g: Floats, guess: Floats, *shapes: Floats) -> Floats:
    """The least whole k with score(k, *shapes) >= g. Strides from `guess` double until they pass it, then halve."""
    g, guess, *arguments = np.broadcast_arrays(g, np.round(guess), *shapes)
    shape, g, k, arguments = g.shape, g.ravel(), guess.flatten(), [argument.ravel() for argument in arguments]
    low, high = np.full(len(g), -np.inf), np.full(len(g), np.inf)  # score(low) < g <= score(high)
    usable = np.isfinite(k + g)
    active = np.flatnonzero(usable)
    for step in range(2 * _DOUBLINGS):
        reached = score(k[active], *(argument[active] for argument in arguments)) >= g[active]
        high[active[reached]], low[active[~reached]] = k[active[reached]], k[active[~reached]]
        below, above, stride = low[active], high[active], 2.0**step
        middle = np.floor((below + above) / 2)
        k[active] = np.where(np.isinf(below), above - stride, np.where(np.isinf(above), below + stride, middle))
        active = active[np.isinf(above - below) | ((below < middle) & (middle < above))]
        if not len(active):
            break
    return np.where(usable, high, np.nan).reshape(shape)


def places(scores: Floats, g: Floats) -> Integers:
    """As `scores.searchsorted(g)`, which is several times slower among many scores."""
    return _places(np.ascontiguousarray(scores), g.flatten()).reshape(g.shape)


@compiled
def _places(scores: Floats, g: Floats) -> Integers:
    """All draws take each step of the bisection together and without a branch, so their loads overlap."""
    found, left = np.zeros(len(g), dtype=np.int64), len(scores)
    while left:
        stride = max(left // 2, 1)
        for i in range(len(g)):
            found[i] += stride * (scores[found[i] + stride - 1] < g[i])
        left -= stride
    return found


def _score(lower_tail: Callable[..., Floats], upper_tail: Callable[..., Floats], *arguments: Floats) -> Any:
    """The lower tail's own function is called only where 1 less the upper would lose digits."""
    above = np.asarray(upper_tail(*arguments))
    below = np.asarray(1 - above)
    if (small := below < _SMALL_TAIL).any():
        below[small] = lower_tail(*(np.broadcast_to(argument, small.shape)[small] for argument in arguments))
    return score_of(below, above)


def poisson_score(x: Floats, mean: Floats) -> Any:
    return np.where(x < 0, -np.inf, _score(special.gammaincc, lower_gamma, np.floor(x) + 1, mean))


def poisson(g: Floats, mean: Floats) -> Floats:
    """The guess is the Cornish-Fisher expansion."""
    return least_count(poisson_score, g, np.maximum(mean + np.sqrt(mean) * g + (g**2 - 1) / 6, 0), mean)


def binomial_score(x: Floats, n: Floats, p: Floats) -> Any:
    k = np.floor(x)
    score = _score(special.betaincc, special.betainc, k + 1, n - k, p)
    return np.where(k < 0, -np.inf, np.where(k < n, score, np.inf))


def binomial(g: Floats, n: Floats, p: Floats) -> Floats:
    guess = n * p + np.sqrt(n * p * (1 - p)) * g + (1 - 2 * p) * (g**2 - 1) / 6
    return least_count(binomial_score, g, np.clip(guess, 0, n), n, p)


class Choice:
    """Among given values. Its functions take their `scores`: one row, or one for each draw."""

    def __init__(self, values: Floats) -> None:
        self._order = np.argsort(values, kind="stable")
        self.values, self._starts = np.unique(values[self._order], return_index=True)

    def scores(self, weights: Floats) -> tuple[Floats]:
        weights = np.broadcast_to(weights, (len(weights), len(self._order)))[:, self._order]
        weights = np.add.reduceat(weights, self._starts, axis=1)  # of a value that is listed twice
        below, above = np.cumsum(weights, axis=1), np.zeros(weights.shape)
        above[:, :-1] = np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1]
        return (np.maximum.accumulate(score_of(below / below[:, -1:], above / below[:, -1:]), axis=1),)

    def transform(self, g: Floats, scores: Floats) -> Any:
        inner = scores[:, :-1]
        return self.values[places(inner[0], g) if len(inner) == 1 else (inner[:, None] < g[..., None]).sum(2)]

    def score(self, x: Floats, scores: Floats) -> Floats:
        index = self.values.searchsorted(x, side="right") - 1
        return np.where(index < 0, -np.inf, scores[np.arange(len(scores))[:, None], index])
