"""The univariate laws of scipy.stats, by name. Importing that package is slow, so only a law of its own does.

Where a law has no formula for its quantile or its distribution function, scipy works point by point, and finds an upper
tail as 1 - P(X <= x). Those two fallbacks are replaced here.
"""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from rbcv_core.errors import unknown
from rbcv_core.records import EPSILON, Floats
from rbcv_core.variables.discrete import least_count
from rbcv_core.variables.laws import Law
from rbcv_core.variables.normal import score_of
from rbcv_core.variables.tables import REACH

_LAST_DIGIT = 7.9  # the greatest score at which 1 - P(X <= x) surely has a digit left
_WINDOWS = 4 ** np.arange(5, 11)  # how many counts' probabilities are added up
_UNSUMMED = 1e-13  # So much probability may be missing from their sum by round-off alone.
_FILTERS = threading.RLock()  # The filters of warnings are global, so two threads could restore each other's.
_NEVER = 40.0  # stands for an infinite score in a search


@functools.cache
def scipy_law(name: str) -> Law:
    """Raises `ValueError` unless `name` is a distribution's. Nothing else in scipy can be reached."""
    from scipy import stats

    known = {key: law for key, law in vars(stats).items() if isinstance(law, stats.rv_continuous | stats.rv_discrete)}
    if name not in known:
        near = unknown("scipy law", name, known).split(" Choose from")[0]
        raise ValueError(f"{near} Name a univariate distribution of scipy.stats")
    law, discrete = known[name], isinstance(known[name], stats.rv_discrete)
    standard = _Discrete(law, stats.rv_discrete) if discrete else _Continuous(law, stats.rv_continuous)
    shapes = tuple(law.shapes.replace(",", " ").split()) if law.shapes else ()
    count, defaults = len(shapes), {"loc": 0.0} if discrete else {"loc": 0.0, "scale": 1.0}

    def placed(arguments: tuple[Floats, ...]) -> tuple[Any, ...]:
        """The location and the scale."""
        return (*arguments[count:], *(0.0, 1.0)[len(arguments) - count :])

    def score(x: Floats, *arguments: Floats) -> Any:
        location, scale = placed(arguments)
        return standard.score((x - location) / scale, *arguments[:count])

    def transform(z: Floats, *arguments: Floats) -> Any:
        location, scale = placed(arguments)
        return location + scale * z

    def holds(*arguments: Floats) -> Any:
        return ~np.isnan(law.support(*arguments[:count])[0]) & (placed(arguments)[1] >= 0)

    needs = [f"values of {', '.join(shapes)} that scipy.stats.{name} allows"] * bool(shapes)
    return Law(
        (*shapes, *defaults),
        transform,
        _quietly(score),
        " and ".join(needs + ["scale >= 0"] * (not discrete)),
        holds,
        defaults,
        steep=True,
        power_tail=True,
        standard=_quietly(standard.quantile),
        shapes=count,
        noise=4 * EPSILON * (not standard.has("_isf")),
        discrete=discrete,
    )


def _quietly(function: Callable[..., Floats]) -> Callable[..., Floats]:
    """scipy warns of lost digits in far tails, where every table and search goes on purpose."""

    def quiet(*arguments: Floats) -> Floats:
        with _FILTERS, warnings.catch_warnings(action="ignore"):
            return function(*arguments)

    return quiet


class _Standard:
    """A law at location 0 and scale 1."""

    def __init__(self, law: Any, base: type) -> None:
        self.law, self._base = law, base

    def has(self, method: str) -> bool:
        """Whether it has its own formula for one of the methods that scipy documents for subclasses."""
        return getattr(type(self.law), method) is not getattr(self._base, method)

    def score(self, z: Floats, *shapes: Floats) -> Any:
        z, *given = np.broadcast_arrays(z, *shapes)
        below = np.asarray(self.law.cdf(z, *given))
        above, upper = np.asarray(1 - below), below > 0.5
        if upper.any() and self.has("_sf"):
            above[upper] = self.law.sf(z[upper], *(shape[upper] for shape in given))
        return score_of(below, above)


class _Continuous(_Standard):
    def quantile(self, g: Floats, *shapes: Floats) -> Floats:
        g, *given = np.broadcast_arrays(g, *shapes)
        z, reached = np.full(g.shape, np.nan), np.abs(g) <= REACH
        for side, inverse in ((g < 0, self._lower), (g >= 0, self._upper)):
            for part in (side & reached, side & ~reached):
                if part.any():
                    with contextlib.suppress(ArithmeticError):  # Some raise where others give infinity.
                        z[part] = inverse(g[part], *(shape[part] for shape in given))
        return z

    def _lower(self, g: Floats, *shapes: Floats) -> Any:
        return self.law.ppf(special.ndtr(g), *shapes) if self.has("_ppf") else self._root(g, *shapes)

    def _upper(self, g: Floats, *shapes: Floats) -> Any:
        if self.has("_isf"):
            return self.law.isf(special.ndtr(-g), *shapes)
        if self.has("_sf"):
            return self._root(g, *shapes)
        held = np.where(g > REACH, np.nan, np.minimum(g, _LAST_DIGIT))
        return self.law.ppf(special.ndtr(held), *shapes) if self.has("_ppf") else self._root(held, *shapes)

    def _root(self, g: Floats, *shapes: Floats) -> Floats:
        """Searches in a variable u that spreads the support's ends, and a tail, over the whole line."""
        from scipy.optimize import elementwise

        def value(u: Floats, low: Floats, high: Floats) -> Any:
            between = np.where(u < 0, low + (high - low) * special.expit(u), high - (high - low) * special.expit(-u))
            above = np.where(np.isinf(high), low + np.exp(u), between)
            return np.where(np.isinf(low), np.where(np.isinf(high), np.sinh(u), high - np.exp(-u)), above)

        def excess(u: Floats, g: Floats, low: Floats, high: Floats, *shapes: Floats) -> Any:
            score = self.score(value(u, low, high), *shapes)
            return np.where(np.isnan(score), np.sign(u) * _NEVER, np.clip(score, -_NEVER, _NEVER)) - g

        ends = self.law.support(*shapes)
        arguments = (g, *ends, *shapes)
        bracket = elementwise.bracket_root(excess, -0.5, 0.5, args=arguments, maxiter=10).bracket
        found = elementwise.find_root(excess, bracket, args=arguments, tolerances={"xatol": EPSILON, "fatol": EPSILON})
        return np.asarray(value(found.x, *ends))


class _Discrete(_Standard):
    def quantile(self, g: Floats, *shapes: Floats) -> Floats:
        guess = self.law.median(*shapes) if self.has("_cdf") else self.law.support(*shapes)[0]
        return least_count(self.score, g, guess, *shapes)

    def score(self, z: Floats, *shapes: Floats) -> Any:
        if self.has("_cdf"):
            return super().score(np.floor(z), *shapes)
        z, *given = np.broadcast_arrays(np.floor(z), *shapes)
        sets, which = np.unique(np.reshape(given, (len(given), -1)).T, axis=0, return_inverse=True)
        found, counts = np.empty(z.size), z.ravel()
        for index, row in enumerate(sets):
            first, scores = _summed(self.law, *row.tolist())
            places = np.nan_to_num(counts[which == index] - first + 1).clip(0, len(scores) - 1)
            found[which == index] = scores[places.astype(np.intp)]
        return found.reshape(z.shape)


@functools.lru_cache(maxsize=16)
def _summed(law: Any, *shapes: float) -> tuple[float, Floats]:
    """The first count, and the scores from the one before it on. Beyond too long a tail, the last stays finite."""
    first, last = law.support(*shapes)
    if np.isnan(first):
        return 0.0, np.full(1, np.nan)
    for window in _WINDOWS:
        masses = np.append(0, law.pmf(np.arange(first, min(first + window, last) + 1), *shapes))
        rest = 1 - masses.sum()
        if first + window >= last or (rest < _UNSUMMED and masses[-1] * window < EPSILON**2):
            break
    above = np.append(np.cumsum(masses[:0:-1])[::-1], 0) + (rest if rest > _UNSUMMED and first + window < last else 0)
    return float(first), np.maximum.accumulate(score_of(np.cumsum(masses), above))
