"""Calibrates the interval on held-out queries, by resampling a large pool of their residuals."""

import bisect
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.bank import Calibration
from rbcv_core.estimation.diagnostics import LEAST_REDUCTION, few_contributors, heavy_tail
from rbcv_core.estimation.integrands import Integrand, whole_spread
from rbcv_core.estimation.intervals import (
    CALIBRATED_RISKS,
    LARGEST_FACTOR,
    Multiplier,
    along,
    quantile_terms,
    shape,
    spread_along,
    tails,
    weighted_scales,
)
from rbcv_core.estimation.statistics import Statistic, combined
from rbcv_core.estimation.terms import residuals
from rbcv_core.jit import compiled
from rbcv_core.records import EPSILON, Flags, Floats, Integers
from rbcv_core.sampling.streams import Draws

_RESAMPLES = 2000  # The rarest calibrated risk is then ten of them.
_LARGEST_MULTIPLIER = 2.5  # A residual that needs more is heavy-tailed.
_LARGEST_OWN_MULTIPLIER = 2 * _LARGEST_MULTIPLIER  # What one query has and the others lack is a residual at its worst.
NOISE = 64 * EPSILON  # of a mean: a smaller spread is round-off
NEGLIGIBLE_RESIDUAL = 1e-4  # Relative to the integrand, so small a residual may be heavy-tailed.


class Pool(NamedTuple):
    """Draws that stand for the whole law, and ways to resample them."""

    draws: Draws
    controls: Floats
    fit_points: Floats
    pseudo_inverse: Floats
    picks: tuple[Integers, Integers]  # (resamples, count): for the residual, and for the correction
    sizes: tuple[int, int]  # coarse and fine


class Evidence(NamedTuple):
    """What one held-out query shows about one statistic. All but `factors` have a value for each entry."""

    varies: Flags
    ratio: Floats  # of the residual's standard deviation to the integrand's
    skewness: Floats
    wild: Flags  # The integrand's own tail is heavy. The controls would hide that in the bank's means.
    heavy_tailed: Flags  # The residual's is.
    factors: Floats  # (2, risks): what the other entries' residuals need, and their corrections


@compiled
def _studentised(pool: Floats, picks: Integers) -> Floats:
    """For each row of picks: the mean's error in standard errors, and the sample's absolute skewness."""
    truth, result, sample = pool.mean(), np.empty((2, len(picks))), np.empty(picks.shape[1])
    for row in range(len(picks)):
        for i in range(len(sample)):
            sample[i] = pool[picks[row, i]]
        mean, std, skewness, _ = shape(sample)
        result[0, row] = abs(mean - truth) * np.sqrt(len(sample)) / std if std > 0 else 1e30
        result[1, row] = skewness
    return result


def resamples(generator: np.random.Generator, pool: int, count: int) -> Integers:
    return generator.integers(pool, size=(_RESAMPLES, count))


def needed_factors(pool: Floats, picks: Integers) -> list[float]:
    """What the half-width must be multiplied by to hold on this pool, at each calibrated risk."""
    errors, skewness = _studentised(pool, picks)
    factors = []
    for risk in CALIBRATED_RISKS:
        base, per_skewness = quantile_terms(risk, picks.shape[1])
        rank = len(errors) - 1 - int(risk * len(errors))
        factors.append(float(np.partition(errors / (base + per_skewness * skewness), rank)[rank]))
    return factors


def too_heavy(term: Floats, picks: Integers) -> bool:
    """For what a control has that the others lack."""
    return max(needed_factors(term, picks)) > _LARGEST_OWN_MULTIPLIER


def rough_entries(values: Floats, known: Integers, weights: Floats, picks: Integers) -> Flags:
    """Of `values`, (draws, entries): those whose part beyond the span of the `known` entries is `too_heavy`."""
    if len(known) == values.shape[1]:
        return np.zeros(len(known), dtype=bool)
    shifted = weights[:, None] * (values - values[0])
    spanning, scales = np.column_stack([weights, shifted[:, known]]), shifted.std(axis=0)
    basis = np.linalg.qr(spanning)[0]
    own = shifted - basis @ (basis.T @ shifted)
    noise = np.maximum(NEGLIGIBLE_RESIDUAL * scales, NOISE * np.abs(values[0]))
    return heaviest(own[..., None], np.ones((len(scales), 1)), noise, picks, _LARGEST_OWN_MULTIPLIER)[0]


def examine(pool: Pool, statistics: Sequence[Statistic], query: Integrand) -> tuple[list[Evidence], Floats]:
    """The evidence for each statistic, and the query's values on the pool."""
    (coarse, top), points = pool.sizes, pool.draws.points
    fit, values = query.approximate(pool.fit_points, coarse), query.approximate(points, coarse)
    fine = query.approximate(points, top) if coarse < top else None
    return [_evidence(pool, statistic, query, fit, values, fine) for statistic in statistics], values


def _evidence(
    pool: Pool, statistic: Statistic, query: Integrand, fit: Floats, values: Floats, fine: Floats | None
) -> Evidence:
    weights, origin = pool.draws.weights, statistic.origin(values)
    values = values - origin
    moments = statistic.moments(values)
    means = combined(weights[None], moments)[0] / weights.sum()
    gradient = statistic.gradient(means)
    plain, magnitude = weighted_scales(moments, gradient, weights, origin)
    own, plain, noise = plain, whole_spread(query, plain), statistic.round_off(means, magnitude)
    varies, deviations = plain > noise, moments - means
    own_tails = tails(along(deviations, gradient), weights)
    fitted = combined(pool.controls, combined(pool.pseudo_inverse, fit - origin))
    residual = residuals(statistic, values, fitted, weights)
    factors = np.ones((2, len(CALIBRATED_RISKS)))
    heavy, factors[0] = heaviest(residual, gradient, noise, pool.picks[0], _LARGEST_MULTIPLIER)
    if fine is not None:
        correction = residuals(statistic, fine - origin, values, weights)
        factors[1] = heaviest(correction, gradient, noise, pool.picks[1], np.inf)[1]
    return Evidence(
        varies,
        np.divide(spread_along(residual, gradient).std, plain, np.zeros(len(plain)), where=varies),
        varies * spread_along(weights[:, None, None] * deviations, gradient).skewness,
        varies & (own > NEGLIGIBLE_RESIDUAL * plain) & (few_contributors(own_tails) | heavy_tail(own_tails)),
        varies & heavy,
        factors,
    )


def heaviest(
    terms: Floats, gradient: Floats, noise: Floats, picks: Integers, limit: float
) -> tuple[Flags, list[float]]:
    """The entries that need a factor above `limit`, and the factors of the heaviest one that does not.

    Resampling is dear, so the entries are ranked by how few draws carry their spread, and the border is bisected.
    """
    spread, pools = spread_along(terms, gradient), along(terms, gradient)
    order = np.argsort(spread.contributors / (1 + spread.skewness))
    ranked = order[spread.std[order] > noise[order]].tolist()
    factors = functools.cache(lambda entry: needed_factors(pools[entry], picks))

    def modest(entry: int) -> bool:
        return max(factors(entry)) <= limit

    border = 0 if not ranked or modest(ranked[0]) else bisect.bisect_left(ranked, True, lo=1, key=modest)
    unit = [1.0] * len(CALIBRATED_RISKS)
    return np.isin(np.arange(len(pools)), ranked[:border]), factors(ranked[border]) if border < len(ranked) else unit


def calibrate(found: Sequence[Evidence], widest_range: Floats, trusted: Flags) -> Calibration:
    """From all held-out queries. `trusted` says which entries may use the controls at all."""
    varies, ratios, skewness, wild, heavy_tailed, factors = map(np.array, zip(*found, strict=True))
    worst, heavy, varying = ratios.max(axis=0), heavy_tailed.any(axis=0), varies.any(axis=0)
    helped = 2 * (varies & (ratios**2 * LEAST_REDUCTION < 1)).sum(axis=0) > varies.sum(axis=0)
    usable = trusted & helped & ~wild.any(axis=0) & (~heavy | (worst < NEGLIGIBLE_RESIDUAL))
    residual, correction = np.maximum(factors.max(axis=0), 1.0)
    return Calibration(
        residual=Multiplier(factors=residual.tolist()),
        correction=Multiplier(factors=np.minimum(correction, LARGEST_FACTOR).tolist()),
        use_controls=usable | (~varying & usable.any()),  # A constant entry must not send its array to direct sampling.
        heavy_tailed=heavy,
        worst_residual=np.where(varying, worst, 1.0),
        worst_skewness=skewness.max(axis=0),
        widest_range=widest_range,
    )
