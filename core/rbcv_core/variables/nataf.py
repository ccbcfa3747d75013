"""The correlation rho of two normal draws that gives their inputs a stated correlation (Nataf 1962).

Write the standardised inputs as sum a_k h_k(g) and sum b_k h_k(g'), in orthonormal Hermite polynomials. By Mehler's
formula, their correlation is sum a_k b_k rho^k, which increases with rho. Spearman's coefficient is Pearson's of the
grades P(X < x) + P(X = x) / 2, so it is found in the same way where an input is discrete.
"""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from rbcv_core.records import Floats
from rbcv_core.variables.marginal import Distribution

_REACH, _PER_UNIT, _NODES = 16, 8, 6  # of the quadrature in g: pieces for each unit, and Gauss points in each
_TERMS, _TERMS_OF_STAIRCASES = 256, 2048  # The series of two staircases converges slowly.
_MOST_PAIRS_OF_STEPS = 4096  # Up to here, two staircases have their closed form instead.
_MOST_STEPS = 1 << 18
_FAR_VARIANCE = 1e-9  # With a larger share in the last unit of the reach, a variance counts as infinite.
_WORST_ERROR = 1e-6  # of a coefficient. The series errs by over 1e-12 only beyond |rho| = 0.9.
_ROUND_OFF = 1e-9  # A coefficient this near to a limit is at it.
_BISECTIONS = 53


def _quadrature(knots: Floats) -> tuple[Floats, Floats]:
    """Points and weights for the standard normal law, with a piece's end at each of `knots`."""
    ends = np.union1d(np.arange(-_REACH * _PER_UNIT, _REACH * _PER_UNIT + 1) / _PER_UNIT, knots)
    (nodes, weights), halves = np.polynomial.legendre.leggauss(_NODES), np.diff(ends)[:, None] / 2
    g = (ends[:-1, None] + halves * (1 + nodes)).ravel()
    return g, (halves * weights).ravel() * _density(g)


def _density(g: Floats) -> Any:
    return np.exp(-(g**2) / 2) / np.sqrt(2 * np.pi)


def _hermite_sums(g: Floats, weights: Floats, count: int) -> Floats:
    """sum weights h_k(g), for k below `count`."""
    sums, before, current = np.empty(count), np.zeros(len(g)), weights
    for k in range(count):
        sums[k] = current.sum()
        before, current = current, (g * current - k**0.5 * before) / (k + 1) ** 0.5
    return sums


@functools.cache
def _plain_rule() -> tuple[Floats, Floats, Floats]:
    """Points, weights, and h_1 to h_TERMS at the points."""
    g, weights = _quadrature(np.empty(0))
    table = [np.ones(len(g)), g]
    for k in range(1, _TERMS):
        table.append((g * table[k] - k**0.5 * table[k - 1]) / (k + 1) ** 0.5)
    return g, weights, np.array(table[1:])


class Standardised:
    """One entry of an input, or its grade, with mean 0 and variance 1. Raises `ValueError` if it has no variance.

    No `distribution` is needed for a normal input, or for the grade of a continuous one.
    """

    def __init__(self, distribution: Distribution | None, *, grade: bool) -> None:
        self.steps = np.empty(0)  # the draws at which a discrete input steps up
        self._values: Callable[[Floats], Floats] = special.ndtr if grade else np.positive
        self.discrete = distribution is not None and distribution.law.discrete
        if distribution and self.discrete:
            self._climb(distribution, grade)
        elif distribution:
            self._values = lambda g: distribution(g[:, None])[:, 0]
        g, weights = _quadrature(self.steps) if self.discrete else _plain_rule()[:2]
        self._mean, self._std = float(self._values(np.zeros(1))[0]), 1.0
        values = self(g)
        self._mean += (mean := float(weights @ values))
        shares = weights * (values - mean) ** 2
        self._std = float(np.sqrt(shares.sum()))
        self.at_points = (
            values - mean
        ) / self._std  # of its own quadrature, which is the plain one if it is continuous
        reached = g[values != 0]
        if self._std and not self.discrete:
            outermost = ((g < reached.min() + 1) | (g > reached.max() - 1)) & (np.abs(g) > _REACH / 4)
            if not shares[outermost].sum() < _FAR_VARIANCE * shares.sum():
                raise ValueError("has an infinite variance, or one that lies too far out in its tail")
        self.constant = self._std == 0

    def _climb(self, distribution: Distribution, grade: bool) -> None:
        low, high = (end.item() for end in distribution.extremes)
        if (levels := distribution.law.values) is None:
            if high - low > _MOST_STEPS:
                raise ValueError(f"takes more than {_MOST_STEPS} values")
            levels = np.arange(low, high + 1)
        levels = levels[(low <= levels) & (levels <= high)]
        self.steps = np.maximum.accumulate(distribution.step_draws(levels[1:, None])[:, 0])
        if grade:
            below = special.ndtr(np.concatenate([[-np.inf], self.steps, [np.inf]]))
            levels = (below[:-1] + below[1:]) / 2
        self._rises, self._values = np.diff(levels), lambda g: levels[self.steps.searchsorted(g)]

    def __call__(self, g: Floats) -> Floats:
        """Zero where a law from scipy gives out, far beyond any draw."""
        return np.nan_to_num((self._values(g) - self._mean) / self._std, posinf=0, neginf=0)

    @property
    def rises(self) -> Floats:
        return self._rises / self._std

    def coefficients(self, count: int) -> Floats:
        """From a_1. A unit step at t has a_k = phi(t) h_(k-1)(t) / sqrt(k)."""
        if self.discrete:
            sums = _hermite_sums(self.steps, self.rises * _density(self.steps), count)
            return np.asarray(sums / np.sqrt(np.arange(1, count + 1)))
        _, weights, table = _plain_rule()
        return table @ (weights * self.at_points)


class Pair:
    """The correlation of two standardised inputs, as a function of rho."""

    def __init__(self, first: Standardised, second: Standardised) -> None:
        self.first, self.second = first, second
        self._staircases = first.discrete and second.discrete
        self._closed = self._staircases and len(first.steps) * len(second.steps) <= _MOST_PAIRS_OF_STEPS

    @cached_property
    def limits(self) -> tuple[float, float]:
        """At rho = -1 and 1."""

        def limit(sign: int) -> float:
            if not (self.first.discrete or self.second.discrete):
                return float(_plain_rule()[1] @ (self.first.at_points * self.second.at_points[::sign]))
            g, weights = _quadrature(np.append(self.first.steps, sign * self.second.steps))
            return float(weights @ (self.first(g) * self.second(sign * g)))

        return limit(-1), limit(1)

    @cached_property
    def _series(self) -> tuple[Floats, float]:
        """Its coefficients, and a bound on the sum of the others' sizes."""
        count = _TERMS_OF_STAIRCASES if self._staircases else _TERMS
        a, b = self.first.coefficients(count), self.second.coefficients(count)
        return a * b, float(np.sqrt(abs(1 - a @ a) * abs(1 - b @ b)))

    def _correlation(self, rho: Floats) -> Any:
        if self._closed:
            covariances = _covariance_of_steps(self.first.steps[:, None], self.second.steps, rho[:, None, None])
            return covariances @ self.second.rises @ self.first.rises
        series, _ = self._series
        return np.cumprod(np.broadcast_to(rho[:, None], (len(rho), len(series))), axis=1) @ series

    def solve(self, goals: Floats) -> Floats:
        """rho for each goal. Raises `ValueError` for one that cannot be reached."""
        if self.first.constant or self.second.constant:  # Then every rho gives the same joint law.
            return goals
        least, most = self.limits
        for goal in goals[(goals < least - _ROUND_OFF) | (goals > most + _ROUND_OFF)]:
            raise ValueError(f"can only have a correlation from {least:.6g} to {most:.6g}, not {goal:.6g}")
        rho = np.zeros(len(goals))
        for step in 0.5 ** np.arange(1, _BISECTIONS):
            rho += step * np.sign(goals - self._correlation(rho))
        limiting = (goals < least + _ROUND_OFF) | (goals > most - _ROUND_OFF)
        if not self._closed:
            series, rest = self._series
            for goal in goals[~limiting & (rest * np.abs(rho) ** len(series) > _WORST_ERROR)]:
                raise ValueError(
                    f"have a correlation from {least:.6g} to {most:.6g}, and {goal:.6g} is too near to that limit "
                    "to be met accurately"
                )
        return np.where(goals == 0, 0.0, np.where(limiting, np.sign(goals), rho))


def _covariance_of_steps(s: Floats, t: Floats, rho: Floats) -> Any:
    """Of g > s and g' > t, by Owen's T function (Owen 1956). Each step is mirrored below 0, which saves digits."""
    signs = np.where(s > 0, -1, 1) * np.where(t > 0, -1, 1)
    h, k, rho = np.minimum(-np.abs(s), -1e-150), np.minimum(-np.abs(t), -1e-150), signs * rho
    root, p, q = np.sqrt((1 - rho) * (1 + rho)), special.ndtr(h), special.ndtr(k)
    both = (p + q) / 2 - special.owens_t(h, (k / h - rho) / root) - special.owens_t(k, (h / k - rho) / root)
    return signs * (both - p * q)
