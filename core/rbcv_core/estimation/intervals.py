"""From a sample to the half-width of its mean, and to the shape of its tails."""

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
_HEAVY_FACTOR = 3.0
_LEAST_TAIL = 8  # Hill's estimate takes at least so many values, and at most one in so many.


class Spread(NamedTuple):
    """Of a sample of terms, for each case."""

    std: Floats
    skewness: Floats  # its absolute value
    contributors: Floats  # (sum |x|)^2 / sum x^2 about the mean: how many terms carry the spread


@functools.lru_cache(maxsize=1024)
def quantile_terms(risk: float, count: int) -> tuple[float, float]:
    """Student's two-sided quantile t; and a = (2 z^2 + 1) / (6 sqrt(n)), which each unit of skewness adds."""
    z = float(special.ndtri(risk / 2))
    student = -float(special.stdtrit(max(count - 1, 1), risk / 2))
    return student, _SKEW_ALLOWANCE * (2 * z * z + 1) / (6 * math.sqrt(count))


@compiled
def shape(x: Floats) -> tuple[float, float, float, float]:
    """The mean, and the fields of `Spread`."""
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
    return mean, std, abs(third) * math.sqrt(count) / second**1.5, first * first / second


@compiled
def along(terms: Floats, direction: Floats) -> Floats:
    """Each case's terms, combined by that case's direction: shape (cases, count)."""
    count, cases, moments = terms.shape
    result = np.empty((cases, count))
    for i in range(count):
        for case in range(cases):
            total = 0.0
            for j in range(moments):
                total += terms[i, case, j] * direction[case, j]
            result[case, i] = total
    return result


@compiled
def _spreads(terms: Floats, direction: Floats) -> tuple[Floats, Floats, Floats]:
    x, result = along(terms, direction), np.empty((3, len(direction)))
    for case in range(len(x)):
        _, result[0, case], result[1, case], result[2, case] = shape(x[case])
    return result[0], result[1], result[2]


def spread_along(terms: Floats, direction: Floats) -> Spread:
    return Spread(*_spreads(terms, direction))


@compiled
def column_means(terms: Floats) -> Floats:
    count, cases, moments = terms.shape
    means = np.zeros((cases, moments))
    for i in range(count):
        for case in range(cases):
            for j in range(moments):
                means[case, j] += terms[i, case, j]
    means /= count
    return means


@compiled
def weighted_scales(moments: Floats, direction: Floats, weights: Floats, origin: Floats) -> Floats:
    """The standard deviation of the combined moments under the inputs' own law, above the values' mean magnitude."""
    x, result = along(moments, direction), np.zeros((2, len(direction)))
    roots, total = np.sqrt(weights), weights.sum()
    for case in range(len(x)):
        row, first, mean = x[case], x[case, 0], 0.0
        for i in range(len(row)):
            mean += weights[i] * (row[i] - first) / total
            result[1, case] += weights[i] * abs(moments[i, case, 0]) / len(row)
        for i in range(len(row)):
            row[i] = roots[i] * (row[i] - first - mean)
        result[0, case] = shape(row)[1]
        result[1, case] += abs(origin[case, 0])
    return result


@compiled
def means_of_sum(main: Floats, correction: Floats, bank: Floats) -> Floats:
    """A term that a round does not have is empty."""
    means = column_means(main)
    for term in (correction, bank):
        if len(term):
            means += column_means(term)
    return means


class Measures(NamedTuple):
    """What `measure` finds, for each case."""

    sampling: Floats  # the half-widths of the three terms' means
    correction: Floats
    bank: Floats
    surrogate: Floats  # an upper limit on the bounds' mean
    unproved: Floats  # how many bounds were infinite, and left out
    std: Floats  # of the main term, as in `Spread`
    contributors: Floats


def measure(
    terms: tuple[Floats, Floats, Floats],
    bounds: Floats,
    direction: Floats,
    risk: float,
    factors: tuple[float, float, float],
    heavy_std: Floats,
) -> Measures:
    """Of the mean of direction . term, for the main term, the correction and the bank's.

    Each half-width is factor (t + a |skewness|) std / sqrt(n): Student's, widened by the first Edgeworth term. Where
    `heavy_std` is positive, the main term is too heavy-tailed to speak for itself: it takes at least that standard
    deviation, and a factor above any that a calibration accepts. The bounds' limit is mean + t rms / sqrt(n), with the
    root mean square, since the bounded errors may vary by their whole size.
    """
    quantiles = _quantiles(risk, len(terms[0]), len(terms[1]), len(terms[2]), len(bounds))
    return Measures(*_measure(*terms, bounds, direction, quantiles, *factors, heavy_std))


@functools.lru_cache(maxsize=1024)
def _quantiles(risk: float, *counts: int) -> Floats:
    """t / sqrt(n) and a / sqrt(n) for each count; zero for a term that is no sample."""
    return np.array([np.divide(quantile_terms(risk, n), math.sqrt(n)) if n > 1 else (0.0, 0.0) for n in counts])


@compiled
def _measure(
    main: Floats,
    correction: Floats,
    bank: Floats,
    bounds: Floats,
    direction: Floats,
    quantiles: Floats,
    main_factor: float,
    correction_factor: float,
    bank_factor: float,
    heavy_std: Floats,
) -> Floats:
    result, factors = np.zeros((7, len(direction))), (main_factor, correction_factor, bank_factor)
    for row, term in enumerate((main, correction, bank)):
        x = along(term, direction)
        for case in range(len(x) if len(term) else 0):
            (_, std, skewness, contributors), factor = shape(x[case]), factors[row]
            if row == 0:
                result[5, case], result[6, case] = std, contributors
                if heavy_std[case] > 0:
                    std, factor = max(std, heavy_std[case]), _HEAVY_FACTOR
            result[row, case] = factor * (quantiles[row, 0] + quantiles[row, 1] * skewness) * std
    x = along(bounds, np.abs(direction))
    for case in range(len(x)):
        for i in range(len(bounds)):
            if not np.isfinite(x[case, i]):
                x[case, i] = 0.0
                result[4, case] += 1
        mean, std, _, _ = shape(x[case])
        result[3, case] = mean + quantiles[3, 0] * math.hypot(mean, std)
    return result


class Tails(NamedTuple):
    """Of the sizes x = weight |value - median|, for each case."""

    contributors: Floats  # (sum x)^2 / sum x^2
    largest_share: Floats  # max x^2 / sum x^2
    pareto_index: Floats  # Hill's estimate of k in P(X > x) ~ x^(-1/k). The variance is infinite from 0.5.


def tails(values: Floats, weights: Floats) -> Tails:
    """`values` has shape (cases, draws)."""
    return tails_of(weights * np.abs(values - np.median(values, axis=1, keepdims=True)))


def tails_of(sizes: Floats) -> Tails:
    sizes, count = sizes / np.maximum(sizes.max(axis=1, keepdims=True), np.finfo(float).tiny), sizes.shape[1]
    squares, most = np.maximum(np.vecdot(sizes, sizes), 1.0), min(math.isqrt(count), count - 1)
    counts = np.minimum(most, np.count_nonzero(sizes, axis=1) // _LEAST_TAIL)
    with np.errstate(all="ignore"):
        logs = np.log(-np.sort(np.partition(-sizes, most, axis=1)[:, : most + 1], axis=1))
        index = logs.sum(axis=1, where=np.arange(most + 1) < counts[:, None]) / counts - logs[range(len(logs)), counts]
    return Tails(sizes.sum(axis=1) ** 2 / squares, 1 / squares, np.where(counts < _LEAST_TAIL, 0.0, index))


class Multiplier(Record):
    """By how much a half-width of `measure` had to grow to hold on every held-out query, at `CALIBRATED_RISKS`."""

    factors: list[float]

    def at(self, risk: float) -> float:
        """Linear in the logarithm of the risk. Beyond the last, it goes on with its mean slope."""
        return _interpolated(tuple(self.factors), risk)


@functools.lru_cache(maxsize=1024)
def _interpolated(factors: tuple[float, ...], risk: float) -> float:
    levels, level = -np.log(CALIBRATED_RISKS), -math.log(risk)
    slope = max(0.0, (factors[-1] - factors[0]) / (levels[-1] - levels[0]))
    return float(np.interp(level, levels, factors) + slope * max(0.0, level - levels[-1]))


def compile_kernels() -> None:
    terms = np.ones((2, 1, 1))
    spread_along(terms, means := means_of_sum(terms, terms, terms))
    column_means(terms)
    weighted_scales(terms, means, np.ones(2), means)
    measure((terms, terms, terms), terms, means, 0.5, (1.0, 1.0, 1.0), np.ones(1))
    along(terms, means)
