"""Probability laws, each the inverse transform of a standard normal draw g.

Every transform increases with g and works from the nearer tail, so far tails keep their digits. Call them under
`np.errstate(all="ignore")`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from rbcv_core.records import Flags, Floats
from rbcv_core.variables import continuous as c
from rbcv_core.variables import discrete as d
from rbcv_core.variables.normal import truncated_normal

# No draw goes beyond this, where a probability of 2e-16 lies: a double-precision uniform draw cannot reach it either.
FARTHEST = 8.2


@dataclass(frozen=True)
class Law:
    """Its functions take the arguments in order, as arrays that broadcast against the draws."""

    arguments: tuple[str, ...]
    transform: Callable[..., Floats]  # of g, or of `standard` at g
    score: Callable[..., Floats] | None  # Its inverse, for truncation: the g with Phi(g) = P(X <= x), for any x.
    requirement: str
    holds: Callable[..., Any]
    defaults: dict[str, float] = field(default_factory=dict)
    steep: bool = False  # It can grow faster than any power of the draw, or be nearly always zero.
    power_tail: bool = False  # Its tail may fall like a power, so that some moments are infinite.
    standard: Callable[..., Floats] | None = None  # The dear part, which is tabulated: of g and the shapes alone.
    shapes: int = 0  # how many of the first arguments
    noise: float = 0.0  # `standard` errs as if by so much probability, however far out in a tail.
    discrete: bool = False  # Its values are `values`, or else a whole number apart.
    values: Floats | None = None  # in order
    added_up: str = ""  # If each set of shapes takes a sum or an integral of its own: what limits that.
    constant: Callable[..., tuple[Flags, Floats]] | None = None  # where the formulas fail for no spread, and the value
    convert: Callable[..., tuple[Floats, ...]] | None = None  # from the stated arguments to those of its functions


def _ordered(low: Floats, high: Floats) -> Any:
    return low <= high


def _spread(_: Floats, spread: Floats) -> Any:
    return spread >= 0


def _probability(p: Floats) -> Any:
    return (p >= 0) & (p <= 1)


LAWS = {
    "uniform": Law(("min", "max"), c.uniform, c.uniform_score, "min <= max", _ordered),
    "normal": Law(
        ("mean", "std"), lambda g, mean, std: mean + std * g, None, "std >= 0", _spread, {"mean": 0.0, "std": 1.0}
    ),
    "lognormal": Law(
        ("mu", "sigma"),
        lambda g, mu, sigma: np.exp(mu + sigma * g),
        lambda x, mu, sigma: (np.log(np.maximum(x, 0)) - mu) / sigma,
        "sigma >= 0",
        _spread,
        {"mu": 0.0, "sigma": 1.0},
        steep=True,
    ),
    "truncated_normal": Law(
        ("mean", "std", "min", "max"),
        truncated_normal,
        None,
        "std >= 0 and min <= max",
        lambda _, std, low, high: (std >= 0) & (low <= high) & (low < np.inf) & (high > -np.inf),
        {"mean": 0.0, "std": 1.0, "min": -np.inf, "max": np.inf},
    ),
    "beta": Law(
        ("alpha", "beta", "min", "max"),
        c.beta,
        c.beta_score,
        "alpha > 0, beta > 0 and min <= max",
        lambda alpha, beta, low, high: (alpha > 0) & (beta > 0) & (low <= high),
        {"min": 0.0, "max": 1.0},
        steep=True,
        standard=c.standard_beta,
        shapes=2,
    ),
    "gamma": Law(
        ("shape", "scale"),
        lambda z, _, scale: scale * z,
        c.gamma_score,
        "shape >= 0 and scale >= 0",
        lambda shape, scale: (shape >= 0) & (scale >= 0),
        {"scale": 1.0},
        steep=True,
        standard=c.standard_gamma,
        shapes=1,
        constant=lambda shape, _: (shape == 0, np.zeros((1, 1))),  # a sum of no exponential terms
    ),
    "triangular": Law(
        ("min", "mode", "max"),
        c.triangular,
        c.triangular_score,
        "min <= mode <= max",
        lambda low, mode, high: (low <= mode) & (mode <= high),
    ),
    "gumbel": Law(
        ("location", "scale"), c.gumbel, c.gumbel_score, "scale >= 0", _spread, {"location": 0.0, "scale": 1.0}, True
    ),
    "weibull": Law(
        ("shape", "scale", "location"),
        c.weibull,
        c.weibull_score,
        "shape > 0 and scale >= 0",
        lambda shape, scale, _: (shape > 0) & (scale >= 0),
        {"scale": 1.0, "location": 0.0},
        steep=True,
    ),
    "exponential": Law(
        ("rate", "location"),
        c.exponential,
        c.exponential_score,
        "rate > 0",
        lambda rate, _: rate > 0,
        {"rate": 1.0, "location": 0.0},
        steep=True,
    ),
    "log_uniform": Law(
        ("min", "max"),
        c.log_uniform,
        lambda x, low, high: c.uniform_score(np.log(np.maximum(x, 0)), np.log(low), np.log(high)),
        "0 < min <= max",
        lambda low, high: (low > 0) & (low <= high),
        steep=True,
    ),
    "student_t": Law(
        ("dof", "location", "scale"),
        lambda z, _, location, scale: location + scale * z,
        c.student_score,
        "dof > 0 and scale >= 0",
        lambda dof, _, scale: (dof > 0) & (scale >= 0),
        {"location": 0.0, "scale": 1.0},
        steep=True,
        power_tail=True,
        standard=c.standard_student,
        shapes=1,
    ),
    "bernoulli": Law(
        ("p",),
        lambda g, p: (g > -special.ndtri(p)).astype(float),
        lambda x, p: np.where(x < 0, -np.inf, np.where(x < 1, -special.ndtri(p), np.inf)),
        "0 <= p <= 1",
        _probability,
        discrete=True,
        values=np.array([0.0, 1.0]),
    ),
    "binomial": Law(
        ("n", "p"),
        lambda k, *_: k,
        d.binomial_score,
        "a whole number n >= 0, and 0 <= p <= 1",
        lambda n, p: (n >= 0) & (n == np.floor(n)) & _probability(p),
        steep=True,
        standard=d.binomial,
        shapes=2,
        discrete=True,
    ),
    "poisson": Law(
        ("mean",),
        lambda k, _: k,
        d.poisson_score,
        "mean >= 0",
        lambda mean: mean >= 0,
        steep=True,
        standard=d.poisson,
        shapes=1,
        discrete=True,
    ),
}


def categorical(values: Floats) -> Law:
    """The law that takes each of `values` with a probability in proportion to its weight."""
    choice = d.Choice(values)
    return Law(
        ("weights",),
        choice.transform,
        choice.score,
        "weights >= 0, not all of them 0",
        lambda weights: (weights >= 0).all(axis=1, keepdims=True) & (weights > 0).any(axis=1, keepdims=True),
        {"weights": 1.0},
        discrete=True,
        values=choice.values,
        convert=choice.scores,
    )


def _by_moments(name: str, convert: Callable[..., Any], requirement: str, holds: Any, **defaults: float) -> Law:
    arguments = ("mean", "std", *defaults)
    return replace(
        LAWS[name],
        arguments=arguments,
        convert=convert,
        requirement=requirement,
        holds=holds,
        defaults=defaults,
        constant=lambda mean, std, *_: (std == 0, mean),
    )


def _positive_mean(mean: Floats, std: Floats, location: Floats | float = 0.0) -> Any:
    return ((mean > location) & (std >= 0)) | ((mean == location) & (std == 0))


def _beta_moments_hold(mean: Floats, std: Floats, low: Floats, high: Floats) -> Any:
    return (low <= mean) & (mean <= high) & (std >= 0) & ((std == 0) | (std**2 < (mean - low) * (high - mean)))


_POSITIVE = "mean > 0 and std >= 0"
BY_MOMENTS = {
    "uniform": _by_moments(
        "uniform", lambda mean, std: (mean - 3**0.5 * std, mean + 3**0.5 * std), "std >= 0", _spread
    ),
    "exponential": replace(
        LAWS["exponential"],
        arguments=("mean", "location"),
        convert=lambda mean, location: (1 / (mean - location), location),
        requirement="mean >= location",
        holds=lambda mean, location: mean >= location,
        defaults={"location": 0.0},
        constant=lambda mean, location: (mean == location, mean),
    ),
    "lognormal": _by_moments("lognormal", c.lognormal_from_moments, _POSITIVE, _positive_mean),
    "gamma": _by_moments("gamma", lambda mean, std: ((mean / std) ** 2, std**2 / mean), _POSITIVE, _positive_mean),
    "gumbel": _by_moments("gumbel", c.gumbel_from_moments, "std >= 0", _spread),
    "weibull": _by_moments(
        "weibull", c.weibull_from_moments, "mean > location and std >= 0", _positive_mean, location=0.0
    ),
    "beta": _by_moments(
        "beta", c.beta_from_moments, "0 <= std < sqrt((mean - min) (max - mean))", _beta_moments_hold, min=0.0, max=1.0
    ),
}
"""The same laws, stated by their mean and, unless that settles it, their standard deviation."""
