"""Searches standard normal space, at a query's own parameters, for what a sample would miss."""

from collections.abc import Callable, Iterable

import numpy as np

from rbcv_core.errors import EvaluationError, UpstreamError
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.events import find_events
from rbcv_core.sampling.growth import find_growth
from rbcv_core.sampling.landscape import Findings, Landscape
from rbcv_core.sampling.streams import Key

# A climb takes from 10 ms with few inputs to 100 ms with 200, so these keep a survey within seconds.
MOST_CLIMBS, _MOST_LANDSCAPES = 64, 64
_SMALLEST_BATCH = 4


def survey(
    landscapes: Iterable[Landscape],
    key: Key,
    dimension: int,
    power: int = 1,
    climbs: int = MOST_CLIMBS,
    *,
    free: bool = True,
    max_undefined: float = 0.0,
    undefined: Callable[[Floats], Flags] | None = None,
) -> Findings:
    """For a statistic that averages the model's `power`-th power. The keywords are those of `Findings`."""
    findings = Findings(key, dimension, climbs, free, max_undefined, undefined)
    with np.errstate(all="ignore"):
        for index, landscape in enumerate(landscapes):
            if index == _MOST_LANDSCAPES:
                findings.complete = False
                break
            if landscape.features.groups:
                find_events(landscape, findings)
            if landscape.features.terms:
                find_growth(landscape, findings, power)
    return findings


def where_defined(function: Callable[[Floats], Floats], points: Floats, width: int) -> Floats:
    """The function's `width` columns, with NaN for the small batches in which it fails. A search point is no sample."""
    try:
        return function(points)
    except UpstreamError:
        raise
    except EvaluationError:
        if len(points) <= _SMALLEST_BATCH:
            return np.full((len(points), width), np.nan)
    return np.concatenate([where_defined(function, part, width) for part in np.array_split(points, 4)])
