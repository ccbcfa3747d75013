"""From a sample to the half-width of its mean, and the checks on whether to trust it."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.jit import compiled
from rbcv_core.records import Floats, Record

CALIBRATED_RISKS = (0.2, 0.07, 0.02, 0.005)
LARGEST_FACTOR = 20.0  # A calibration factor is capped here: a pool that asks for more is too small to say how much.
# A sample that missed its tail understates its skewness too, so Edgeworth's term is taken this many times.
_SKEW_ALLOWANCE = 1.5
_LEAST_CONTRIBUTORS = 16
_HEAVIEST_TAIL, _LARGEST_SHARE = 0.6, 0.04


class Spread(NamedTuple):
    size: int
    mean: float
    std: float
    skewness: float
    contributors: float  # (sum |x|)^2 / sum x^2 about the mean: how many values carry the spread

    def half_width(self, risk: float) -> float:
        """Student's half-width, widened on both sides by the first Edgeworth term for a skewed sample."""
        base, per_skewness = quantile_terms(risk, self.size)
        return (base + per_skewness * abs(self.skewness)) * self.std / math.sqrt(self.size)


@functools.lru_cache(maxsize=1024)
def quantile_terms(risk: float, count: int) -> tuple[float, float]:
    """The two-sided quantile for a symmetric sample, and what each unit of skewness adds."""
    z = float(special.ndtri(risk / 2))
    student = -float(special.stdtrit(max(count - 1, 1), risk / 2))
    return student, _SKEW_ALLOWANCE * (2 * z * z + 1) / (6 * math.sqrt(count))


@compiled
def shape(x: Floats) -> tuple[float, float, float, float]:
    """The fields of `Spread` after the size."""
    count = len(x)
    mean = x.sum() / count
    largest = 0.0
    for value in x:
        largest = max(largest, abs(value - mean))
    if count < 2 or largest == 0:
        return mean, 0.0, 0.0, 0.0
    first = second = third = 0.0
    for value in x:
        # Scaled, so that the powers of tiny or huge outputs stay in range.
        deviation = (value - mean) / largest
        first += abs(deviation)
        second += deviation * deviation
        third += deviation * deviation * deviation
    std = largest * math.sqrt(second / (count - 1))
    return mean, std, third * math.sqrt(count) / second**1.5, first * first / second


def spread(x: Floats) -> Spread:
    return Spread(len(x), *shape(x))


@compiled
def _combined(terms: Floats, direction: Floats) -> Floats:
    result = np.zeros(len(terms))
    for i in range(len(terms)):
        for j in range(len(direction)):
            result[i] += terms[i, j] * direction[j]
    return result


@compiled
def _shape_along(terms: Floats, direction: Floats) -> tuple[float, float, float, float]:
    return shape(_combined(terms, direction))


def spread_along(terms: Floats, direction: Floats) -> Spread:
    """The spread of `terms @ direction`."""
    return Spread(len(terms), *_shape_along(terms, direction))


@compiled
def column_means(terms: Floats) -> Floats:
    means = np.zeros(terms.shape[1])
    for i in range(len(terms)):
        for j in range(len(means)):
            means[j] += terms[i, j]
    return means / len(terms)


@compiled
def weighted_scales(moments: Floats, direction: Floats, weights: Floats) -> tuple[float, float]:
    """The standard deviation of `moments @ direction`, and the mean magnitude of the first moment."""
    x = _combined(moments, direction)
    x -= x[0]
    x -= (weights * x).sum() / weights.sum()
    return shape(np.sqrt(weights) * x)[1], (weights * np.abs(moments[:, 0])).mean()


@compiled
def _bound_shape(bounds: Floats, direction: Floats) -> tuple[float, float, int]:
    x = _combined(bounds, np.abs(direction))
    unproved = ~np.isfinite(x)
    x[unproved] = 0.0
    mean, std, _, _ = shape(x)
    return mean, std, unproved.sum()


def upper_mean(bounds: Floats, direction: Floats, risk: float) -> tuple[float, int]:
    """An upper confidence bound on the mean of `bounds @ |direction|`; and how many were infinite and left out.

    It takes the root mean square for the standard deviation: the bounded errors may vary by their whole size.
    """
    mean, std, unproved = _bound_shape(bounds, direction)
    count = len(bounds)
    margin = quantile_terms(risk, count)[0] * math.hypot(mean, std) / math.sqrt(count) if count > 1 else 0.0
    return mean + margin, unproved


def tail_doubt(values: Floats, weights: Floats, *, pareto: bool = True) -> str:
    """Why a sample of values, not all equal, cannot vouch for its own spread; empty if it can."""
    sizes = weights * np.abs(values - np.median(values))
    sizes /= sizes.max() or 1.0
    contributors = float(sizes.sum() ** 2 / (sizes @ sizes or 1.0))
    if contributors < _LEAST_CONTRIBUTORS:
        return f"a rare event: about {contributors:.0f} of {len(values)} samples carry the estimate"
    # Bounded spikes can look like a power law too, but then no single one carries much of the variance.
    if pareto and sizes @ sizes < 1 / _LARGEST_SHARE and (index := _tail_index(sizes)) > _HEAVIEST_TAIL:
        return f"the tail is too heavy (Pareto index {index:.2f}): the variance may be infinite"
    return ""


def _tail_index(magnitudes: Floats) -> float:
    """Hill's estimate of k in P(X > x) ~ x^(-1/k). The variance is infinite from 0.5, the mean from 1."""
    count = min(math.isqrt(len(magnitudes)), int(np.count_nonzero(magnitudes)) // 8)
    if count < 8:
        return 0.0
    top = np.partition(magnitudes, -count - 1)[-count - 1 :]
    return float(np.log(top[1:] / top[0]).mean())


class Multiplier(Record):
    """By how much `Spread.half_width` had to grow to hold on every held-out query, at `CALIBRATED_RISKS`."""

    factors: list[float]

    def at(self, risk: float) -> float:
        return _interpolated(tuple(self.factors), risk)


@functools.lru_cache(maxsize=1024)
def _interpolated(factors: tuple[float, ...], risk: float) -> float:
    levels, level = -np.log(CALIBRATED_RISKS), -math.log(risk)
    slope = max(0.0, (factors[-1] - factors[0]) / (levels[-1] - levels[0]))
    return float(np.interp(level, levels, factors) + slope * max(0.0, level - levels[-1]))


def compile_kernels() -> None:
    terms, ones = np.ones((2, 1)), np.ones(2)
    spread_along(terms, column_means(terms))
    weighted_scales(terms, ones[:1], ones)
    upper_mean(terms, ones[:1], 0.5)
