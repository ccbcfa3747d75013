"""Reference values by brute force: no controls, the whole basis, and streams that no build uses."""

from typing import NamedTuple

import numpy as np

from rbcv_core.errors import QueryError
from rbcv_core.estimation.integrands import Integrand, in_batches
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key, Stream

REPLICATES = 16
_MOST_NUMBERS = 1 << 24


class Reference(NamedTuple):
    value: float
    error: float = 0.0  # its standard error


def per_replicate(samples: int, dimension: int) -> int:
    """The power of two that spends at most `samples` over all replicates, and fits in memory."""
    return 1 << (max(1, min(samples // REPLICATES, _MOST_NUMBERS // max(dimension, 1))).bit_length() - 1)


def from_replicates(values: Floats) -> Reference:
    return Reference(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def output_reference(integrand: Integrand, name: str, samples: int, seed: int, *, widen: bool) -> Reference:
    """For any statistic that reports a function of the mean or of the variance."""
    statistic, moments = STATISTICS[name], output_moments(integrand, samples, seed, widen=widen)
    if statistic.name not in moments:
        raise QueryError(f"statistic: verification has no reference for {name!r}; give its exact value", "statistic")
    value, error = moments[statistic.name]
    lower, middle, upper = statistic.reported(value + error * np.array([-1.0, 0.0, 1.0])).tolist()
    return Reference(middle, (upper - lower) / 2)


def output_moments(integrand: Integrand, samples: int, seed: int, *, widen: bool) -> dict[str, Reference]:
    """The mean and the variance. Plain draws can miss a rare event, so they count only if widened ones agree."""
    plain = _moments(integrand, samples, seed, widen=False)
    if not widen or integrand.dimension > streams.WIDENED_SOBOL_DIMENSIONS:
        return plain
    chosen = _moments(integrand, samples, seed, widen=True)
    for name, wide in chosen.items():
        if plain[name].error < wide.error and abs(plain[name].value - wide.value) < 4 * wide.error:
            chosen[name] = plain[name]
    return chosen


def _moments(integrand: Integrand, samples: int, seed: int, *, widen: bool) -> dict[str, Reference]:
    size, count = max(integrand.model.sizes), per_replicate(samples, integrand.dimension)
    shift = integrand.approximate(np.zeros((1, integrand.dimension)), size).item()
    moments = np.empty((REPLICATES, 2))
    for replicate in range(REPLICATES):
        draws = streams.sobol(Key(seed, Stream.VERIFY, None, 1, replicate), count, integrand.dimension, widen=widen)
        values = in_batches(lambda points: integrand.approximate(points, size), draws.points).ravel() - shift
        mean = float(np.average(values, weights=draws.weights))
        moments[replicate] = mean, np.average((values - mean) ** 2, weights=draws.weights)
    mean, error = from_replicates(moments[:, 0])
    return {"mean": Reference(shift + mean, error), "variance": from_replicates(moments[:, 1] + moments[:, 0].var())}
