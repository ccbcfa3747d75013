"""Probability laws, each the inverse transform of a standard normal draw g.

Every transform increases with g and works from the nearer tail, so far tails keep their digits.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from rbcv_core.records import Floats

# No draw goes beyond this, where a probability of 2e-16 lies: a double-precision uniform draw cannot reach it either.
FARTHEST = 8.2
_NARROW = 1e-5  # of a truncated normal's range, in standard deviations


def _inside(x: Floats, low: Floats, high: Floats) -> Any:
    """Rounding must not reach an end, where a model such as log(1 - u) is not defined."""
    return np.minimum(np.maximum(x, np.nextafter(low, high)), np.nextafter(high, low))


def _uniform(g: Floats, low: Floats, high: Floats) -> Any:
    return _inside(low + (high - low) * special.ndtr(g), low, high)


def _truncated_normal(g: Floats, mean: Floats, std: Floats, low: Floats, high: Floats) -> Any:
    def below(g: Floats, a: Floats, b: Floats) -> Any:
        """log Phi(x), where Phi(x) = Phi(a) Phi(-g) + Phi(b) Phi(g)."""
        return np.logaddexp(special.log_ndtr(a) + special.log_ndtr(-g), special.log_ndtr(b) + special.log_ndtr(g))

    a, b = (low - mean) / std, (high - mean) / std
    left, right = below(g, a, b), below(-g, -b, -a)
    x = np.where(left < right, 1.0, -1.0) * special.ndtri_exp(np.minimum(left, right))
    x = mean + std * x
    width = (high - low) / std
    if (narrow := width < _NARROW).any():
        # So short a piece of the curve is an exponential, and the form above would cancel.
        rate = np.where(narrow, np.minimum(-np.abs(a + b) / 2 * width, -1e-200), -1.0)
        falling = a + b > 0
        gap = (high - low) * np.log1p(special.ndtr(np.where(falling, g, -g)) * np.expm1(rate)) / rate
        x = np.where(narrow, np.where(falling, low + gap, high - gap), x)
    return _inside(x, low, high)


def _beta(g: Floats, alpha: Floats, beta: Floats, low: Floats, high: Floats) -> Any:
    left = g < 0
    gap = special.betaincinv(np.where(left, alpha, beta), np.where(left, beta, alpha), special.ndtr(-np.abs(g)))
    return _inside(np.where(left, low + (high - low) * gap, high - (high - low) * gap), low, high)


def _gamma(g: Floats, shape: Floats, scale: Floats) -> Any:
    tail = special.ndtr(-np.abs(g))
    return scale * np.where(g < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))


def _triangular(g: Floats, low: Floats, mode: Floats, high: Floats) -> Any:
    below, span = special.ndtr(g), high - low
    rising = low + np.sqrt(below * span * (mode - low))
    falling = high - np.sqrt(special.ndtr(-g) * span * (high - mode))
    return _inside(np.where(below * span < mode - low, rising, falling), low, high)


@dataclass(frozen=True)
class Law:
    arguments: tuple[str, ...]
    transform: Callable[..., Floats]
    requirement: str
    holds: Callable[..., Any]
    defaults: dict[str, float] = field(default_factory=dict)
    steep: bool = False  # It can grow faster than any power of the draw, or be nearly always zero.


LAWS = {
    "uniform": Law(("min", "max"), _uniform, "min <= max", lambda low, high: low <= high),
    "normal": Law(
        ("mean", "std"),
        lambda g, mean, std: mean + std * g,
        "std >= 0",
        lambda _, std: std >= 0,
        {"mean": 0.0, "std": 1.0},
    ),
    "lognormal": Law(
        ("mu", "sigma"),
        lambda g, mu, sigma: np.exp(mu + sigma * g),
        "sigma >= 0",
        lambda _, sigma: sigma >= 0,
        {"mu": 0.0, "sigma": 1.0},
        steep=True,
    ),
    "truncated_normal": Law(
        ("mean", "std", "min", "max"),
        _truncated_normal,
        "std > 0 and min < max",
        lambda _, std, low, high: (std > 0) & (low < high),
        {"mean": 0.0, "std": 1.0, "min": -np.inf, "max": np.inf},
    ),
    "beta": Law(
        ("alpha", "beta", "min", "max"),
        _beta,
        "alpha > 0, beta > 0 and min < max",
        lambda alpha, beta, low, high: (alpha > 0) & (beta > 0) & (low < high),
        {"min": 0.0, "max": 1.0},
        steep=True,
    ),
    "gamma": Law(
        ("shape", "scale"),
        _gamma,
        "shape > 0 and scale > 0",
        lambda shape, scale: (shape > 0) & (scale > 0),
        {"scale": 1.0},
        steep=True,
    ),
    "triangular": Law(
        ("min", "mode", "max"),
        _triangular,
        "min <= mode <= max and min < max",
        lambda low, mode, high: (low <= mode) & (mode <= high) & (low < high),
    ),
}
