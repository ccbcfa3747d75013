"""Reference values for probabilities, quantiles and CVaR, from a large sample that owes nothing to a search."""

import numpy as np

from rbcv_core.contract.requests import StatisticOptions
from rbcv_core.errors import QueryError
from rbcv_core.estimation.integrands import Integrand, in_batches
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key, Stream
from rbcv_offline.verification.reference import REPLICATES, Reference, from_replicates, per_replicate

_LEAST_EFFECTIVE = 400  # draws on the rarer side. With 25 in each replicate, their spread tells the error.
_AGREEMENT = 4  # standard errors
UNRESOLVED = Reference(0.0, np.inf)


def _statistic(values: Floats, weights: Floats, request: StatisticOptions) -> tuple[float, Floats]:
    """Of a weighted sample; and the weights of the draws on the rarer side of its threshold."""
    weights = weights / weights.sum()
    if (level := request.level) is None:
        above, below = request.above, request.below
        inside = (values > (-np.inf if above is None else above)) & (values < (np.inf if below is None else below))
        share = float(weights[inside].sum())
        return share, weights[inside if share < 0.5 else ~inside]
    quantile = float(np.quantile(values, level, weights=weights, method="inverted_cdf"))
    rarer = weights[values >= quantile if level > 0.5 else values <= quantile]
    if request.statistic == "quantile":
        return quantile, rarer
    sign, tail = (-1, level) if request.tail == "lower" else (1, 1 - level)
    return quantile + sign * float(weights @ (sign * (values - quantile)).clip(0)) / tail, rarer


def from_sample(values: Floats, weights: Floats, request: StatisticOptions) -> Reference:
    """Each array has a row for each replicate. The value is the pooled sample's, since one replicate's is biased."""
    if not weights.any(axis=1).all():
        return UNRESOLVED
    value, rarer = _statistic(values.ravel(), weights.ravel(), request)
    if rarer.sum() ** 2 <= _LEAST_EFFECTIVE * (rarer @ rarer):
        return UNRESOLVED
    each = [_statistic(*replicate, request)[0] for replicate in zip(values, weights, strict=True)]
    return Reference(value, from_replicates(np.array(each)).error)


def resolved(reference: Reference, samples: int) -> Reference:
    if reference is UNRESOLVED:
        raise QueryError(
            f"statistic: a reference of {samples:,} draws does not reach so far into the tail, or the event cannot "
            'happen. Add the exact value to the request, as "exact", or verify a likelier event',
            "statistic",
        )
    return reference


def risk_reference(
    integrand: Integrand, request: StatisticOptions, samples: int, seed: int, *, widen: bool
) -> Reference:
    """Widened draws reach further, but are thin near the origin: they count if sharper, and if plain ones agree."""
    plain = from_sample(*_sample(integrand, samples, seed, widen=False), request)
    wide = from_sample(*_sample(integrand, samples, seed, widen=True), request) if widen else UNRESOLVED
    better = wide.error < plain.error and abs(wide.value - plain.value) < _AGREEMENT * np.hypot(plain.error, wide.error)
    return resolved(wide if better else plain, samples)


def _sample(integrand: Integrand, samples: int, seed: int, *, widen: bool) -> tuple[Floats, Floats]:
    size, count = max(integrand.model.sizes), per_replicate(samples, integrand.dimension)
    values, weights = np.empty((2, REPLICATES, count))
    for replicate in range(REPLICATES):
        key = Key(seed, Stream.VERIFY, None, 7 + widen, replicate)
        draws = streams.sobol(key, count, integrand.dimension, widen=widen)
        values[replicate] = in_batches(lambda points: integrand.approximate(points, size), draws.points).ravel()
        weights[replicate] = draws.weights
    return values, weights
