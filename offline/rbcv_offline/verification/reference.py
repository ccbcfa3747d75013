"""Reference values by brute force: no bank, the whole basis, and streams that no build uses."""

from typing import NamedTuple

import numpy as np

from rbcv_core.errors import QueryError
from rbcv_core.estimation.integrands import OutputIntegrand, in_batches
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key, Stream
from rbcv_offline.bank.means import fit_outputs, shares_taken

REPLICATES = 16
_MOST_NUMBERS = 1 << 24
_FIT_DRAWS, _DRAWS_A_TERM = 2048, 8  # as for a default bank


class Reference(NamedTuple):
    value: float
    error: float = 0.0  # its standard error


def per_replicate(samples: int, dimension: int) -> int:
    """The power of two that spends at most `samples` over all replicates, and fits in memory."""
    return 1 << (max(1, min(samples // REPLICATES, _MOST_NUMBERS // max(dimension, 1))).bit_length() - 1)


def from_replicates(values: Floats) -> Reference:
    return Reference(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def output_reference(integrand: OutputIntegrand, name: str, samples: int, seed: int, *, widen: bool) -> Reference:
    """For any statistic that reports a function of the mean or of the variance."""
    statistic, moments = STATISTICS[name], output_moments(integrand, samples, seed, widen=widen)
    if statistic.name not in moments:
        raise QueryError(f"statistic: verification has no reference for {name!r}; give its exact value", "statistic")
    value, error = moments[statistic.name]
    lower, middle, upper = statistic.reported(value + error * np.array([-1.0, 0.0, 1.0])).tolist()
    return Reference(middle, (upper - lower) / 2)


def output_moments(integrand: OutputIntegrand, samples: int, seed: int, *, widen: bool) -> dict[str, Reference]:
    """The mean and the variance. Plain draws can miss a rare event, so they count only if widened ones agree."""
    plain = _moments(integrand, samples, seed, widen=False)
    if not widen or integrand.dimension > streams.WIDENED_SOBOL_DIMENSIONS:
        return plain
    chosen = _moments(integrand, samples, seed, widen=True)
    for name, wide in chosen.items():
        if plain[name].error < wide.error and abs(plain[name].value - wide.value) < 4 * wide.error:
            chosen[name] = plain[name]
    return chosen


def _moments(integrand: OutputIntegrand, samples: int, seed: int, *, widen: bool) -> dict[str, Reference]:
    """A bank's means lose a polynomial's error, so a reference must too, or it would be the less accurate."""
    dimension, size = integrand.dimension, max(integrand.model.sizes)
    count, shift = per_replicate(samples, dimension), integrand.approximate(np.zeros((1, dimension)), size).item()

    def values(points: Floats) -> Floats:
        return in_batches(lambda part: integrand.approximate(part, size), points)[:, 0] - shift

    own = streams.independent(
        Key(seed, Stream.VERIFY, None, 1, REPLICATES), min(count, _FIT_DRAWS), dimension, widen=True
    )
    polynomial = fit_outputs(integrand, own, values(own.points), len(own.points) // _DRAWS_A_TERM)
    moments = np.empty((REPLICATES, 2, 2))  # the mean and the variance, of the output and of the polynomial
    for replicate in range(REPLICATES):
        draws = streams.sobol(Key(seed, Stream.VERIFY, None, 1, replicate), count, dimension, widen=widen)
        both = np.hstack([values(draws.points), polynomial.at_points(draws.points[:, : len(polynomial.bends)])])
        centre = np.average(both, 0, draws.weights)
        moments[replicate] = centre, np.average((both - centre) ** 2, 0, draws.weights)
    moments[:, 1] += moments[:, 0].var(axis=0)
    errors = moments[..., 1] - [polynomial.coefficients[0, 0], (polynomial.coefficients[1:] ** 2).sum()]
    means, variances = (
        moments[:, k, 0] - shares_taken(moments[:, k, :1], errors[:, [k]]) * errors[:, k] for k in range(2)
    )
    mean, error = from_replicates(means)
    return {"mean": Reference(shift + mean, error), "variance": from_replicates(variances)}
