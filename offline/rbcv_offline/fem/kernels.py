"""The correlation kernels of random fields."""

import math
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from rbcv_core.records import Floats
from rbcv_offline.spec.diffusion import RandomField

# The knots of a Matern kernel's table, in log x. Below them a distance is round-off; above them the kernel is zero.
_FIRST, _STEP, _KNOTS = -30.0, 2.0**-9, 37 * 2**9


def correlation(field: RandomField, distance: Floats) -> Floats:
    r = distance / field.length
    if field.kernel == "gaussian":
        return np.exp(-r * r)
    nu = 0.5 if field.kernel == "exponential" else field.smoothness or 1.5
    if nu == 0.5:
        return np.exp(-r)
    x = math.sqrt(2 * nu) * r
    if nu in (1.5, 2.5):
        return np.asarray((1 + x + x * x / 3 if nu == 2.5 else 1 + x) * np.exp(-x))
    position = ((np.log(np.maximum(x, 1e-300)) - _FIRST) / _STEP).clip(0, _KNOTS - 2)
    knot = position.astype(np.intp)
    t, (a, b, c, d) = position - knot, _matern_table(nu)
    return np.where(position > 0, ((a[knot] * t + b[knot]) * t + c[knot]) * t + d[knot], 1.0)


@lru_cache(maxsize=8)
def _matern_table(nu: float) -> Floats:
    """A cubic spline of 2^(1 - nu) x^nu K_nu(x) / Gamma(nu): a mesh needs too many values to call K_nu for each."""
    x = np.exp(_FIRST + _STEP * np.arange(_KNOTS))
    log = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(x) - x + np.log(special.kve(nu, x))
    # K_nu overflows only where the kernel is 1.
    return np.asarray(CubicSpline(np.arange(_KNOTS), np.exp(np.minimum(log, 0))).c)
