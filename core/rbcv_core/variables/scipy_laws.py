"""The univariate laws of scipy.stats, by name. Importing that package is slow, so only a law of its own does."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rbcv_core.errors import unknown
from rbcv_core.records import Floats
from rbcv_core.variables.continuous import from_nearer_tail
from rbcv_core.variables.discrete import least_count
from rbcv_core.variables.laws import Law
from rbcv_core.variables.normal import score_of


@functools.cache
def scipy_law(name: str) -> Law:
    """Raises `ValueError` unless `name` is a distribution's. Nothing else in scipy can be reached."""
    from scipy import stats

    known = {key: law for key, law in vars(stats).items() if isinstance(law, stats.rv_continuous | stats.rv_discrete)}
    if name not in known:
        near = unknown("scipy law", name, known).split(" Choose from")[0]
        raise ValueError(f"{near} Name a univariate distribution of scipy.stats")
    law, discrete = known[name], isinstance(known[name], stats.rv_discrete)
    shapes = tuple(law.shapes.replace(",", " ").split()) if law.shapes else ()
    count = len(shapes)

    def placed(arguments: tuple[Floats, ...]) -> tuple[Any, Any]:
        return (*arguments[count:], *(0.0, 1.0)[len(arguments) - count :])  # type: ignore[return-value]

    def score(x: Floats, *arguments: Floats) -> Any:
        location, scale = placed(arguments)
        z = np.floor(x - location) if discrete else (x - location) / scale
        return score_of(law.cdf(z, *arguments[:count]), law.sf(z, *arguments[:count]))

    def quantile(g: Floats, *arguments: Floats) -> Floats:
        lower, upper = (lambda *given, of=of: of(given[-1], *given[:-1]) for of in (law.ppf, law.isf))
        return from_nearer_tail(lower, upper, g, *arguments)

    def counts(g: Floats, *arguments: Floats) -> Floats:
        return least_count(score, g, law.median(*arguments), *arguments)

    def transform(z: Floats, *arguments: Floats) -> Any:
        location, scale = placed(arguments)
        return location + scale * z

    def holds(*arguments: Floats) -> Any:
        return ~np.isnan(law.support(*arguments[:count])[0]) & (placed(arguments)[1] >= 0)

    defaults = {"loc": 0.0} if discrete else {"loc": 0.0, "scale": 1.0}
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
        standard=_quietly(counts if discrete else quantile),
        shapes=count,
        discrete=discrete,
    )


def _quietly(function: Callable[..., Floats]) -> Callable[..., Floats]:
    """scipy warns of lost digits in far tails, where every table and search goes on purpose."""

    def quiet(*arguments: Floats) -> Floats:
        with warnings.catch_warnings(action="ignore"):
            return function(*arguments)

    return quiet
