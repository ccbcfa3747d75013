"""Calibrates the interval on held-out queries, by resampling a large pool of their residuals."""

from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.bank import Calibration
from rbcv_core.estimation.intervals import (
    CALIBRATED_RISKS,
    LARGEST_FACTOR,
    Multiplier,
    quantile_terms,
    shape,
    spread,
    tail_doubt,
)
from rbcv_core.estimation.rounds import LEAST_REDUCTION
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.estimation.summary import residuals
from rbcv_core.jit import compiled
from rbcv_core.records import Floats, Integers

_RESAMPLES = 2000
_LARGEST_MULTIPLIER = 2.5
_NEGLIGIBLE_RESIDUAL = 1e-4


class HeldOut(NamedTuple):
    """One query's values, each (draws, components): at the fit points, then on the pool."""

    fit: Floats
    values: Floats
    fine: Floats | None  # at the largest size, if there is a second level


@compiled
def _studentised(pool: Floats, picks: Integers) -> Floats:
    """For each row of picks: the mean's error in standard errors, and the sample's absolute skewness."""
    truth, result, sample = pool.mean(), np.empty((2, len(picks))), np.empty(picks.shape[1])
    for row in range(len(picks)):
        for i in range(len(sample)):
            sample[i] = pool[picks[row, i]]
        mean, std, skewness, _ = shape(sample)
        result[0, row] = abs(mean - truth) * np.sqrt(len(sample)) / std if std > 0 else 1e30
        result[1, row] = abs(skewness)
    return result


def needed_factors(pool: Floats, picks: Integers) -> list[float]:
    """What the half-width must be multiplied by to hold on this pool, at each calibrated risk."""
    errors, skewness = _studentised(pool, picks)
    factors = []
    for risk in CALIBRATED_RISKS:
        base, per_skewness = quantile_terms(risk, picks.shape[1])
        rank = len(errors) - 1 - int(risk * len(errors))
        factors.append(float(np.partition(errors / (base + per_skewness * skewness), rank)[rank]))
    return factors


def calibrate(
    statistic: Statistic,
    queries: list[HeldOut],
    controls: Floats,
    own_parts: Floats | None,
    solver: Floats,
    weights: Floats,
    counts: tuple[int, int],
    generator: np.random.Generator,
) -> Calibration:
    """`counts` are the sample sizes of the residual and of the correction.

    `own_parts` has a column for each source: the residual that it would leave if it were not a control.
    """
    picks = [generator.integers(len(weights), size=(_RESAMPLES, count)) for count in counts]
    factors = np.ones((2, len(CALIBRATED_RISKS)))
    ratios, skewness, tame = [], 0.0, True
    for query in queries:
        origin = statistic.origin(query.values)
        values = query.values - origin
        moments = statistic.moments(values)
        means = weights @ moments / weights.sum()
        gradient = statistic.gradient(means)
        influence = (moments - means) @ gradient
        noise = statistic.round_off(means, origin, abs(origin) + float(np.abs(values[:, 0]).mean()))
        plain = spread(np.sqrt(weights) * influence).std
        if plain <= noise:
            continue
        # The controls would hide such a tail in the bank's means, where no query could see it.
        tame = tame and not tail_doubt(influence, weights)
        skewness = max(skewness, abs(spread(weights * influence).skewness))
        terms = [residuals(statistic, values, controls @ (solver @ (query.fit - origin)), weights) @ gradient]
        if query.fine is not None:
            terms.append(residuals(statistic, query.fine - origin, values, weights) @ gradient)
        ratios.append(spread(terms[0]).std / plain)
        for index, term in enumerate(terms):
            if spread(term).std > noise:
                factors[index] = np.maximum(factors[index], needed_factors(term, picks[index]))

    for part in () if own_parts is None else own_parts.T:
        tame = tame and max(needed_factors(weights * part, picks[0])) <= 2 * _LARGEST_MULTIPLIER

    worst = max(ratios, default=1.0)
    modest = factors[0].max() <= _LARGEST_MULTIPLIER
    helpful = bool(ratios) and controls.shape[1] > 1 and np.median(ratios) ** 2 * LEAST_REDUCTION < 1
    return Calibration(
        residual=Multiplier(factors=factors[0].tolist()) if modest else None,
        correction=Multiplier(factors=np.minimum(factors[1], LARGEST_FACTOR).tolist()),
        worst_residual=worst,
        worst_skewness=skewness,
        use_controls=bool(tame and helpful and (modest or worst < _NEGLIGIBLE_RESIDUAL)),
    )
