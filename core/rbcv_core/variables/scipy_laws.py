"""The univariate laws of scipy.stats, by name. Importing that package is slow, so only a law of its own does.

Where a law has no formula for its quantile or its distribution function, scipy works point by point, and finds an upper
tail as 1 - P(X <= x). Those fallbacks are replaced here, since they can take hours.
"""

import contextlib
import functools
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from rbcv_core.errors import unknown
from rbcv_core.records import EPSILON, Flags, Floats
from rbcv_core.variables.discrete import least_count
from rbcv_core.variables.laws import Law
from rbcv_core.variables.normal import score_of
from rbcv_core.variables.tables import REACH

_LAST_DIGIT = 7.9  # the greatest score at which 1 - P(X <= x) surely has a digit left
_WINDOWS = 4 ** np.arange(5, 11)  # how many counts' probabilities are added up
_UNSUMMED = 1e-13  # So much probability may be missing from their sum by round-off alone.
_FILTERS = threading.RLock()  # The filters of warnings are global, so two threads could restore each other's.
_KEPT = 64  # sums and integrals, for recent shapes
_NEVER = 40.0  # stands for an infinite score in a search
_KNOTS = np.arange(-100, 100, 1 / 32)  # of a density's quadrature, in the variable of `_spread`
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_UNINTEGRATED = 1e-10  # If the total is farther from 1, the quadrature has missed a peak.
_SLOW_CDF = ("genhyperbolic", "geninvgauss", "zipfian")  # scipy takes a whole integral or sum for each value.
_POINT_BY_POINT = "scipy computes it one value at a time, which takes too long"
_UNAVAILABLE = dict.fromkeys(("ksone", "kstwo", "levy_stable", "studentized_range"), _POINT_BY_POINT) | {
    "irwinhall": f"{_POINT_BY_POINT}. Add up a vector of uniform inputs",
    "poisson_binom": "its shape is a list. Add up a vector of bernoulli inputs",
}


@functools.cache
def scipy_law(name: str) -> Law:
    """Raises `ValueError` unless `name` is a distribution's. Nothing else in scipy can be reached."""
    from scipy import stats

    known = {key: law for key, law in vars(stats).items() if isinstance(law, stats.rv_continuous | stats.rv_discrete)}
    if name not in known:
        near = unknown("scipy law", name, known).split(" Choose from")[0]
        raise ValueError(f"{near} Name a univariate distribution of scipy.stats")
    if name in _UNAVAILABLE:
        raise ValueError(f"scipy.{name} is not available: {_UNAVAILABLE[name]}")
    law, discrete = known[name], isinstance(known[name], stats.rv_discrete)
    standard = _Discrete(law, stats.rv_discrete) if discrete else _Continuous(law, stats.rv_continuous)
    shapes = tuple(law.shapes.replace(",", " ").split()) if law.shapes else ()
    count, defaults = len(shapes), {"loc": 0.0} if discrete else {"loc": 0.0, "scale": 1.0}

    def placed(arguments: tuple[Floats, ...]) -> tuple[Any, ...]:
        """The location and the scale."""
        return (*arguments[count:], *(0.0, 1.0)[len(arguments) - count :])

    def score(x: Floats, *arguments: Floats) -> Any:
        location, scale = placed(arguments)
        z = (x - location) / scale
        if discrete:  # Rounding in that difference must not move x across one of the values.
            z = np.round(z) - (location + np.round(z) > x)
        return standard.score(z, *arguments[:count])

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
        noise=4 * EPSILON * (not standard.has("_isf") and (discrete or not standard.added_up)),
        discrete=discrete,
        added_up=standard.limit * standard.added_up,
    )


def _quietly(function: Callable[..., Floats]) -> Callable[..., Floats]:
    """scipy warns of lost digits in far tails, where every table and search goes on purpose."""

    def quiet(*arguments: Floats) -> Floats:
        with _FILTERS, warnings.catch_warnings(action="ignore"):
            return function(*arguments)

    return quiet


class _Standard(ABC):
    """A law at location 0 and scale 1."""

    limit: str  # of adding up its probabilities

    def __init__(self, law: Any, base: type) -> None:
        self.law, self._base = law, base
        self.added_up = not self.has("_cdf") or law.name in _SLOW_CDF

    def has(self, method: str) -> bool:
        """Whether it has its own formula for one of the methods that scipy documents for subclasses."""
        own = getattr(type(self.law), method) is not getattr(self._base, method)
        return own and (method == "_cdf" or not self.added_up)  # Then its other functions integrate too.

    def score(self, z: Floats, *shapes: Floats) -> Any:
        z, *given = np.broadcast_arrays(z, *shapes)
        if self.added_up:
            sets, which = np.unique(np.reshape(given, (len(given), -1)).T, axis=0, return_inverse=True)
            found = np.empty(z.size)
            for index, row in enumerate(sets):
                found[which == index] = self._added_score(z.ravel()[which == index], *row.tolist())
            return found.reshape(z.shape)
        below = np.asarray(np.clip(self.law.cdf(z, *given), 0, 1))  # That of an angle goes on beyond one turn.
        above, upper = np.asarray(1 - below), below > 0.5
        if upper.any() and self.has("_sf"):
            above[upper] = self.law.sf(z[upper], *(shape[upper] for shape in given))
        return score_of(below, above)

    @abstractmethod
    def _added_score(self, z: Floats, *shapes: float) -> Any:
        """For one set of shapes, from the density or the masses."""


class _Continuous(_Standard):
    limit = "Its density may be too sharp to integrate"

    def quantile(self, g: Floats, *shapes: Floats) -> Floats:
        g, *given = np.broadcast_arrays(g, *shapes)
        z, reached = np.full(g.shape, np.nan), np.abs(g) <= REACH

        def fill(part: Flags, inverse: Callable[..., Floats]) -> None:
            if part.any():
                with contextlib.suppress(ArithmeticError):  # Some raise where others give infinity.
                    z[part] = inverse(g[part], *(shape[part] for shape in given))

        for side, inverse in ((g < 0, self._lower), (g >= 0, self._upper)):
            fill(side & reached, inverse)
            fill(side & ~reached, inverse)
        fill(reached & (z == -np.inf), self._root)  # A formula in 1 - p has no digit left there.
        return z

    def _lower(self, g: Floats, *shapes: Floats) -> Any:
        return self.law.ppf(special.ndtr(g), *shapes) if self.has("_ppf") else self._root(g, *shapes)

    def _upper(self, g: Floats, *shapes: Floats) -> Any:
        if self.has("_isf"):
            return self.law.isf(special.ndtr(-g), *shapes)
        if self.has("_sf") or self.added_up:
            return self._root(g, *shapes)
        held = np.where(g > REACH, np.nan, np.minimum(g, _LAST_DIGIT))
        return self.law.ppf(special.ndtr(held), *shapes) if self.has("_ppf") else self._root(held, *shapes)

    def _root(self, g: Floats, *shapes: Floats) -> Floats:
        from scipy.optimize import elementwise

        def excess(u: Floats, g: Floats, low: Floats, high: Floats, *shapes: Floats) -> Any:
            score = self.score(_spread(u, low, high), *shapes)
            return np.where(np.isnan(score), np.sign(u) * _NEVER, np.clip(score, -_NEVER, _NEVER)) - g

        ends = self.law.support(*shapes)
        arguments = (g, *ends, *shapes)
        bracket = elementwise.bracket_root(excess, -0.5, 0.5, args=arguments, maxiter=10).bracket
        found = elementwise.find_root(excess, bracket, args=arguments, tolerances={"xatol": EPSILON, "fatol": EPSILON})
        z = _spread(found.x, *ends)
        return np.where(np.isnan(self.score(z, *shapes)), np.nan, z) if self.added_up else z

    def _added_score(self, z: Floats, *shapes: float) -> Any:
        knots, below, above = _integrated(self.law, *shapes)
        z = z.clip(knots[0], knots[-1])
        piece = (knots.searchsorted(z) - 1).clip(0, len(knots) - 2)
        lower = below[piece] < 0.5  # Each tail is added up from its own end.
        mass = _masses(self.law, np.where(lower, knots[piece], z), np.where(lower, z, knots[piece + 1]), shapes)
        return np.where(lower, special.ndtri(below[piece] + mass), -special.ndtri(above[piece + 1] + mass))


def _spread(u: Floats, low: Floats, high: Floats) -> Floats:
    """The value for a variable u that spreads the support's ends, and a tail, over the whole line."""
    between = np.where(u < 0, low + (high - low) * special.expit(u), high - (high - low) * special.expit(-u))
    above = np.where(np.isinf(high), low + np.exp(u), between)
    return np.where(np.isinf(low), np.where(np.isinf(high), np.sinh(u), high - np.exp(-u)), above)


def _masses(law: Any, low: Floats, high: Floats, shapes: tuple[float, ...]) -> Any:
    """Of short pieces, by Gauss's rule. Some densities are NaN where they should underflow."""
    halves = (high - low) / 2
    densities = law.pdf(low[:, None] + halves[:, None] * (1 + _NODES), *shapes)
    return halves * (np.nan_to_num(densities, posinf=0) @ _WEIGHTS)


@functools.lru_cache(maxsize=_KEPT)
def _integrated(law: Any, *shapes: float) -> tuple[Floats, Floats, Floats]:
    """Knots, and the probabilities below and above each: NaN if they do not add up to 1."""
    knots = np.sort(_spread(_KNOTS, *law.support(*shapes)))
    masses = _masses(law, knots[:-1], knots[1:], shapes)
    masses /= total if abs((total := masses.sum()) - 1) < _UNINTEGRATED else np.nan
    return knots, np.append(0, np.cumsum(masses)), np.append(np.cumsum(masses[::-1])[::-1], 0)


class _Discrete(_Standard):
    limit = f"Its probabilities are added up over at most {_WINDOWS[-1]:,} values: use `truncate` to end it sooner"

    def quantile(self, g: Floats, *shapes: Floats) -> Floats:
        guess = self.law.median(*shapes) if self.has("_ppf") else self.law.support(*shapes)[0]
        return least_count(self.score, g, np.nan_to_num(guess, nan=np.nan, neginf=0), *shapes)

    def _added_score(self, z: Floats, *shapes: float) -> Any:
        first, scores = _summed(self.law, *shapes)
        return scores[np.nan_to_num(z - first + 1).clip(0, len(scores) - 1).astype(np.intp)]


@functools.lru_cache(maxsize=_KEPT)
def _summed(law: Any, *shapes: float) -> tuple[float, Floats]:
    """The first count, and the scores from the one before it on. Beyond too long a tail, the last stays finite."""
    first, last = law.support(*shapes)
    if np.isnan(first):
        return 0.0, np.full(1, np.nan)
    for window in _WINDOWS:
        counts = np.arange(first, min(first + window, last) + 1)
        if law.name == "zipfian":  # scipy would find the same normalising sum again for each count.
            masses = np.append(0, law.pmf(1, *shapes) * counts ** -shapes[0])
        else:
            masses = np.append(0, law.pmf(counts, *shapes))
        rest = 1 - masses.sum()
        if first + window >= last or (rest < _UNSUMMED and masses[-1] * window < EPSILON**2):
            break
    above = np.append(np.cumsum(masses[:0:-1])[::-1], 0) + (rest if rest > _UNSUMMED and first + window < last else 0)
    return float(first), np.maximum.accumulate(score_of(np.cumsum(masses), above))
