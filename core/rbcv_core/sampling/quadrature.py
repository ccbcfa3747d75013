"""A randomly shifted rule for the integral of f(t) phi(t) over pieces of a line, where phi is the normal density.

A piece [a, b] is the image of [0, n] under a map t(x) whose slope is constant inside, and falls to zero as a normal
tail does towards each end at which the line was cut. The nodes are t(u), t(u + 1), ..., t(u + n - 1), with the weights
t'(x) phi(t(x)). For u uniform on [0, 1] the sum's mean is the integral, whatever f is. If f is smooth on the piece,
the mapped integrand is smooth and nearly periodic, so that every single sum is close to it too.
"""

import math

import numpy as np
from scipy import special

from rbcv_core.records import Floats
from rbcv_core.variables.laws import FARTHEST

# In nodes: the slope's rise is centred so far inside a cut, with this standard deviation. A sharper rise is resolved
# worse, and a nearer one leaves a step at the cut. These balance the two at about 1e-7 of a kink's integral.
_TAPER, _RISE = 5.0, 1.05
_OPEN = -10.0  # in place of `_TAPER` at the line's own ends, where the density has died away


def _density(t: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * t * t) / math.sqrt(2 * math.pi))


def _ramp(x: Floats) -> tuple[Floats, Floats]:
    """The integral of Phi(x / _RISE) from minus infinity, and that function itself."""
    slope = special.ndtr(x / _RISE)
    return x * slope + _RISE * _density(x / _RISE), slope


def shifted_rule(starts: Floats, ends: Floats, shifts: Floats, count: int) -> tuple[Floats, Floats]:
    """Nodes and weights, (lines, count), for one piece on each line. A piece with two cuts needs over 10 nodes."""
    rise = np.where(starts > -FARTHEST, _TAPER, _OPEN)[:, None]
    fall = count - np.where(ends < FARTHEST, _TAPER, _OPEN)[:, None]
    x = np.column_stack([np.zeros(len(shifts)), shifts[:, None] + np.arange(count), np.full(len(shifts), count)])
    (up, rising), (down, falling) = _ramp(x - rise), _ramp(x - fall)
    mapped = up - down
    scale = (ends - starts)[:, None] / (mapped[:, -1:] - mapped[:, :1])
    nodes = starts[:, None] + scale * (mapped[:, 1:-1] - mapped[:, :1])
    return nodes, scale * (rising - falling)[:, 1:-1] * _density(nodes)


def masses(starts: Floats, ends: Floats) -> Floats:
    """The pieces' probabilities, each from its nearer tail."""
    side = np.where(starts + ends > 0, -1.0, 1.0)
    return np.asarray(np.abs(special.ndtr(side * ends) - special.ndtr(side * starts)))


def densest(starts: Floats, ends: Floats) -> Floats:
    """The largest density on each piece."""
    return _density(np.clip(0.0, starts, ends))
