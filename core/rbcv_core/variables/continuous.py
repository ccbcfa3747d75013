"""The formulas of the continuous laws that `laws.py` lists: each one's transform of a draw g, and its score."""

from typing import Any

import numpy as np
from scipy import special

from rbcv_core.records import Floats
from rbcv_core.variables.normal import PER_UNIT, inside, score_of

_EXPONENTIAL_TAIL = 37.0  # Beyond it, a Gumbel law's tail is exp(-z) to the last digit.
_LARGE_SHAPE = 1e5  # Beyond it, scipy ends the series of a gamma law's lower tail before it has converged.
_POWER_TAIL = 1e-100
_NEWTON_STEPS = 7  # They find a Weibull shape to 1e-13 for any std / mean from 1e-9 to 1e3.
_ORDERS = np.arange(2, 20)
_LOG_RATIO_SERIES = np.append([0, 0], (-1.0) ** _ORDERS * special.zeta(_ORDERS) * (2.0**_ORDERS - 2) / _ORDERS)
_SERIES_LIMIT = 0.05


def uniform(g: Floats, low: Floats, high: Floats) -> Any:
    return inside(low + (high - low) * special.ndtr(g), low, high)


def _shares(x: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Of the range, below and above x."""
    return np.clip((x - low) / (high - low), 0, 1), np.clip((high - x) / (high - low), 0, 1)


def uniform_score(x: Floats, low: Floats, high: Floats) -> Any:
    return score_of(*_shares(x, low, high))


def log_uniform(g: Floats, low: Floats, high: Floats) -> Any:
    return inside(np.exp(uniform(g, np.log(low), np.log(high))), low, high)


def triangular(g: Floats, low: Floats, mode: Floats, high: Floats) -> Any:
    below, span = special.ndtr(g), high - low
    rising = low + np.sqrt(below * span * (mode - low))
    falling = high - np.sqrt(special.ndtr(-g) * span * (high - mode))
    return inside(np.where(below * span < mode - low, rising, falling), low, high)


def triangular_score(x: Floats, low: Floats, mode: Floats, high: Floats) -> Any:
    (left, right), (rise, fall) = _shares(x, low, high), _shares(mode, low, high)
    return np.where((left < rise) | (fall == 0), special.ndtri(left**2 / rise), -special.ndtri(right**2 / fall))


def _from_nearer_tail(lower: Any, upper: Any, g: Floats, *shapes: Floats) -> Floats:
    """A quantile, from the inverses of the distribution function and of the survival function."""
    g, *given = np.broadcast_arrays(g, *shapes)
    tail, z = special.ndtr(-np.abs(g)), np.empty(g.shape)
    for side, inverse in ((g < 0, lower), (~(g < 0), upper)):
        z[side] = inverse(*(shape[side] for shape in given), tail[side])
    return z


def standard_beta(g: Floats, alpha: Floats, beta: Floats) -> Any:
    """On [0, 1], measured from the nearer end: negative from 1. The end changes where a table has a knot."""
    left = g < np.round(beta_score(np.array(0.5), alpha, beta, np.array(0.0), np.array(1.0)) * PER_UNIT) / PER_UNIT
    near, far = np.where(left, alpha, beta), np.where(left, beta, alpha)
    gap = _from_nearer_tail(special.betaincinv, special.betainccinv, np.where(left, g, -g), near, far)
    return np.where(left, gap, -gap)


def beta(z: Floats, alpha: Floats, beta: Floats, low: Floats, high: Floats) -> Any:
    return inside(np.where(np.signbit(z), high, low) + (high - low) * z, low, high)


def beta_score(x: Floats, alpha: Floats, beta: Floats, low: Floats, high: Floats) -> Any:
    left, right = _shares(x, low, high)
    return score_of(special.betainc(alpha, beta, left), special.betainc(beta, alpha, right))


def beta_from_moments(mean: Floats, std: Floats, low: Floats, high: Floats) -> tuple[Floats, ...]:
    left, right = _shares(mean, low, high)
    total = (mean - low) * (high - mean) / std**2 - 1
    return left * total, right * total, low, high


def standard_gamma(g: Floats, shape: Floats) -> Any:
    """For a large shape, by the Cornish-Fisher expansion in s = 1 / sqrt(shape)."""
    z = _from_nearer_tail(special.gammaincinv, special.gammainccinv, g, np.minimum(shape, _LARGE_SHAPE))
    if not (large := shape > _LARGE_SHAPE).any():
        return z
    s, q = shape**-0.5, g**2
    rest = g * (q - 7) / 36 - s * ((3 * q**2 + 7 * q - 16) / 810 - s * g * (9 * q**2 + 256 * q - 433) / 38880)
    return np.where(large, shape + g / s + (q - 1) / 3 + s * rest, z)


def lower_gamma(shape: Floats, z: Floats) -> Any:
    """P(Z <= z) for a gamma variable. Far below a large shape it is Phi(r + log(u / r) / r) (Barndorff-Nielsen 1986).

    There u = (z - shape) / sqrt(shape), and r is the signed root of twice the log-likelihood ratio.
    """
    u, found = (z - shape) / np.sqrt(shape), special.gammainc(shape, z)
    if not (far := (shape > _LARGE_SHAPE) & (u < -4) & (z > 0)).any():
        return found
    r = -np.sqrt(2 * (z - shape - shape * np.log1p((z - shape) / shape)))
    return np.where(far, special.ndtr(r + np.log(u / r) / r), found)


def gamma_score(x: Floats, shape: Floats, scale: Floats) -> Any:
    z = np.maximum(x / scale, 0)
    return score_of(lower_gamma(shape, z), special.gammaincc(shape, z))


def lognormal_from_moments(mean: Floats, std: Floats) -> tuple[Floats, ...]:
    variance = np.log1p((std / mean) ** 2)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def gumbel(g: Floats, location: Floats, scale: Floats) -> Any:
    """Of maxima: P(X <= x) = exp(-exp(-(x - location) / scale))."""
    z = -np.log(-special.log_ndtr(g))
    if (far := z > _EXPONENTIAL_TAIL).any():
        z[far] = -special.log_ndtr(-g[far])
    return location + scale * z


def gumbel_score(x: Floats, location: Floats, scale: Floats) -> Any:
    z = (x - location) / scale
    return np.where(z > _EXPONENTIAL_TAIL, -special.ndtri_exp(-z), special.ndtri_exp(-np.exp(-z)))


def gumbel_from_moments(mean: Floats, std: Floats) -> tuple[Floats, ...]:
    scale = std * np.sqrt(6) / np.pi
    return mean - np.euler_gamma * scale, scale


def exponential(g: Floats, rate: Floats, location: Floats) -> Any:
    return location - special.log_ndtr(-g) / rate


def exponential_score(x: Floats, rate: Floats, location: Floats) -> Any:
    return -special.ndtri_exp(-rate * np.maximum(x - location, 0))


def weibull(g: Floats, shape: Floats, scale: Floats, location: Floats) -> Any:
    """P(X > x) = exp(-((x - location) / scale)^shape)."""
    return location + scale * (-special.log_ndtr(-g)) ** (1 / shape)


def weibull_score(x: Floats, shape: Floats, scale: Floats, location: Floats) -> Any:
    return -special.ndtri_exp(-(np.maximum((x - location) / scale, 0) ** shape))


def weibull_from_moments(mean: Floats, std: Floats, location: Floats) -> tuple[Floats, ...]:
    """Solves r(t) = log Gamma(1 + 2t) - 2 log Gamma(1 + t) = log(1 + (std / mean)^2) for t = 1 / shape.

    Newton's method works on log r against log t, which is nearly a line. For a small t, a series avoids cancellation.
    """
    goal = np.log1p((std / (mean - location)) ** 2)
    t = np.sqrt(6 * goal) / np.pi
    for _ in range(_NEWTON_STEPS):
        series = np.polynomial.polynomial.polyval(t, _LOG_RATIO_SERIES)
        ratio = np.where(t < _SERIES_LIMIT, series, special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t))
        slope = np.clip(2 * t * (special.digamma(1 + 2 * t) - special.digamma(1 + t)) / ratio, 1, 2)
        t = t * (goal / ratio) ** (1 / slope)
    return 1 / t, (mean - location) / special.gamma(1 + t), location


def standard_student(g: Floats, dof: Floats) -> Any:
    """By t^2 = dof (1 - b) / b, where b is a beta variable: 1 - b is found by itself where it is small."""
    g, dof = np.broadcast_arrays(np.asarray(g), dof)
    b = special.betaincinv(dof / 2, 0.5, 2 * special.ndtr(-np.abs(g)))
    rest, near = 1 - b, b > 0.5
    size, half = np.abs(g[near]), dof[near] / 2
    rest[near] = np.where(
        size < 1,
        special.betaincinv(0.5, half, special.erf(size / np.sqrt(2))),
        special.betainccinv(0.5, half, 2 * special.ndtr(-size)),
    )
    # Where b would underflow, the tail is a pure power: P(B <= b) = b^a / (a Beta(a, 1/2)) for a = dof / 2.
    log_b = (special.log_ndtr(-np.abs(g)) + np.log(dof) + special.betaln(dof / 2, 0.5)) / (dof / 2)
    return np.copysign(np.where(b < _POWER_TAIL, np.sqrt(dof) * np.exp(-log_b / 2), np.sqrt(dof * rest / b)), g)


def student_score(x: Floats, dof: Floats, location: Floats, scale: Floats) -> Any:
    z = (x - location) / scale
    return np.copysign(special.ndtri(special.stdtr(dof, -np.abs(z))), z)
