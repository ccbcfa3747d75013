"""The standard normal law, through which every other is drawn.

The *score* of a value x is the g for which Phi(g) = P(X <= x). Unlike a probability, it keeps its digits in both tails.
"""

from typing import Any

import numpy as np
from scipy import special

from rbcv_core.records import Floats

PER_UNIT = 8  # A table of a law has so many pieces for each standard deviation.
_UNDERFLOW = 30.0  # Beyond this score, products of tail probabilities need logarithms.
_NARROW = 1e-5  # of a truncated normal's range, in standard deviations


def inside(x: Floats, low: Floats, high: Floats) -> Any:
    """Rounding must not reach an end, where a model such as log(1 - u) is not defined."""
    x = np.maximum(x, np.nextafter(low, high))
    return np.minimum(x, np.nextafter(high, low), out=x)


def score_of(below: Floats, above: Floats) -> Any:
    """From P(X <= x) and P(X > x), of which only the smaller need be accurate."""
    return np.copysign(special.ndtri(np.minimum(below, above)), below - above)


@np.errstate(all="ignore")
def truncated(g: Floats, a: Floats, b: Floats) -> Any:
    """The x from a to b with Phi(x) = Phi(a) Phi(-g) + Phi(b) Phi(g): a draw of the normal law between them."""
    if a.max() < _UNDERFLOW and b.min() > -_UNDERFLOW:
        # Each draw works from the tail in which x lies: `sign` is 1 for the lower one.
        below, above = special.ndtr(a), special.ndtr(-b)
        mass = special.ndtr(np.minimum(b, -a)) - special.ndtr(np.minimum(a, -b))
        sign = special.ndtri(np.fmin(np.fmax((0.5 - below) / mass, 0), 1)) - g
        x = np.copysign(1.0, sign, out=sign) * g  # The rest is in place: new arrays would double the time.
        special.ndtr(x, out=x)
        x *= mass
        x += np.where(sign > 0, below, above)
        return np.multiply(special.ndtri(x, out=x), sign, out=x)
    lower, upper = special.log_ndtr(g), special.log_ndtr(-g)
    below = np.logaddexp(special.log_ndtr(a) + upper, special.log_ndtr(b) + lower)
    above = np.logaddexp(special.log_ndtr(-a) + upper, special.log_ndtr(-b) + lower)
    return np.copysign(special.ndtri_exp(np.minimum(below, above)), below - above)


def untruncated(x: Floats, a: Floats, b: Floats) -> Any:
    """The inverse of `truncated`."""

    def log_mass(low: Floats, high: Floats) -> Any:
        far, near = special.log_ndtr(np.minimum(low, -high)), special.log_ndtr(np.minimum(high, -low))
        return np.where(low < high, near + np.log(-np.expm1(far - near)), -np.inf)

    below, above = log_mass(a, x), log_mass(x, b)
    return np.copysign(special.ndtri_exp(np.minimum(below, above) - log_mass(a, b)), below - above)


def truncated_normal(g: Floats, mean: Floats, std: Floats, low: Floats, high: Floats) -> Any:
    if (constant := (std == 0) | (low == high)).any():
        others = truncated_normal(g, mean, std + constant, np.where(constant, -1, low), np.where(constant, 1, high))
        return np.where(constant, np.clip(mean, low, high), others)
    a, b = (low - mean) / std, (high - mean) / std
    x, width = mean + std * truncated(g, a, b), (high - low) / std
    if (narrow := width < _NARROW).any():
        # So short a piece of the curve is an exponential, and the form above would cancel.
        rate = np.where(narrow, np.minimum(-np.abs(a + b) / 2 * width, -1e-200), -1.0)
        falling = a + b > 0
        gap = (high - low) * np.log1p(special.ndtr(np.where(falling, g, -g)) * np.expm1(rate)) / rate
        x = np.where(narrow, np.where(falling, low + gap, high - gap), x)
    return inside(x, low, high)
