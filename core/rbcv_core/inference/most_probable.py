"""The maximum of the posterior density of the inputs in their own units.

The search's modes are those of the standard draws g. The inputs x(g) have the density p(g | data) / |det dx/dg|, whose
maximum lies elsewhere unless their laws are normal. Up to a copula's constant, that triangular Jacobian's determinant
is the product of each input's slope in its own draw.
"""

import numpy as np

from rbcv_core.inference.explorer import Explorer
from rbcv_core.inference.gauss_newton import Linearised, linearise
from rbcv_core.inference.resolution import inputs_at
from rbcv_core.inference.transport import Transport, laplace
from rbcv_core.records import EPSILON, Floats

_STEP = 1e-3  # of central differences: in the prior's standard deviations for a slope, and in local ones for a gradient
# At the end of a bounded law the slope vanishes. It is held where a difference has six digits left, which ends a climb.
_LEAST_RISE = 1e6 * EPSILON
_MODES, _ITERATIONS = 4, 60  # the heaviest, from which it climbs; and the steps of each climb
_FLAT = 1e-6  # a gradient that ends a climb, and about its distance from the top in local standard deviations


def _log_density(explorer: Explorer, draws: Floats) -> Floats:
    space, row = explorer.posterior.model.space, explorer.posterior.data.parameters
    own = space.correlated(row, draws)
    low, high = inputs_at(space, row, draws, np.stack([own - _STEP, own + _STEP]))
    rises = np.maximum(high - low, np.maximum(_LEAST_RISE * np.abs(high), np.finfo(float).tiny))
    density = explorer.log_density(draws) - np.log(rises).sum(axis=1)
    return np.where(np.isfinite(density), density, -np.inf)


def most_probable(explorer: Explorer, modes: Linearised, sample: Floats) -> Floats:
    """The draw (1, d) at the highest top that is reached from `modes` or from the best of a `sample`."""
    candidates = np.concatenate([modes.points, sample])
    heights = _log_density(explorer, candidates)
    starts = sorted({*range(min(len(modes.points), _MODES)), int(np.argmax(heights))}, key=lambda row: -heights[row])
    tops = [(heights[starts[0]], candidates[starts[0]])]
    for row in starts:
        tops.append(_climbed(explorer, laplace(linearise(explorer, candidates[[row]]), explorer.size), heights[row]))
    return np.asarray(max(tops, key=lambda top: top[0])[1][None])


def _climbed(explorer: Explorer, local: Transport, height: float) -> tuple[float, Floats]:
    """The greatest log density that L-BFGS meets, and its draw. It works in `local` units, and starts at `height`."""
    from scipy.optimize import minimize

    dimension, best = len(local.centre), [(height, local.centre)]
    stencil = _STEP * np.concatenate([np.zeros((1, dimension)), np.eye(dimension), -np.eye(dimension)])

    def fall(point: Floats) -> tuple[float, Floats]:
        draws = local.forward(explorer.posterior, point + stencil)
        heights = _log_density(explorer, draws)
        if not np.isfinite(heights).all():  # Worse than the start, so that the line search steps back.
            return 1.0, np.zeros(dimension)
        best.append((heights[0], draws[0].copy()))
        return height - heights[0], (heights[dimension + 1 :] - heights[1 : dimension + 1]) / (2 * _STEP)

    options = {"maxfun": _ITERATIONS, "gtol": _FLAT, "ftol": _FLAT**2}
    minimize(fall, np.zeros(dimension), jac=True, method="L-BFGS-B", options=options)
    return max(best, key=lambda top: top[0])
