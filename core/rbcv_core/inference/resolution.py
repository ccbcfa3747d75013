"""How far round-off can move a posterior mean.

In floating point a law's transform is a staircase: at the draw g it gives the exact input of a draw within delta of g.
A uniform law on (-1e6, 1e6) has steps of 2e-10 near zero, which precise data can feel.
"""

import math

import numpy as np

from rbcv_core.estimation.statistics import PosteriorMean
from rbcv_core.inference.explorer import NEGLIGIBLE
from rbcv_core.inference.gauss_newton import Linearised
from rbcv_core.inference.posterior import Posterior
from rbcv_core.records import EPSILON, Floats
from rbcv_core.variables.space import Space

_LEAST = 2 * EPSILON  # the relative error of a short chain of operations, such as a transport
_RUNG = 4.0  # The ratio of the spacings that are tried: delta is too large by at most this factor.
_SPACINGS = _LEAST * _RUNG ** np.arange(26)  # up to half a standard deviation of the prior
NEGLIGIBLE_MASS = 100 * math.exp(-NEGLIGIBLE)  # of so many modes, each as heavy as one that a search drops can be
_STAIRS = np.arange(5.0)  # Noise would rarely rise four times running.


class RoundedPosteriorMean(PosteriorMean):
    """Its interval allows for a round-off of `blur` standard deviations of the posterior.

    It also allows for a discrete target's values, within `discrete_range`, that are too unlikely for a search to keep.
    """

    def __init__(self, centre: float, scale: float, blur: float, discrete_range: float = 0.0) -> None:
        super().__init__(centre, scale)
        self.blur, self._negligible = blur, NEGLIGIBLE_MASS * discrete_range

    def round_off(self, means: Floats, magnitude: Floats) -> Floats:
        blurred = self.blur * np.maximum(self.scale, self.std(means))
        return super().round_off(means, magnitude) + blurred + self._negligible


def blur(posterior: Posterior, modes: Linearised, spread: Floats) -> float:
    """The round-off in standard deviations of the posterior, at the worst of `modes`.

    It is sum_i delta_i (sqrt(H_ii) + |g_i|) + eps sum_j |y_j| / noise_j, for the mode g, its Hessian H and the data y:
    the draws move, the prior's density moves with them, and the outputs are rounded. To first order, any target's mean
    moves by at most so many of its own standard deviations. A finite difference sees nothing of a stair that is wider
    than its step, so 1 / `spread`, from a sample's standard deviations, is a floor for sqrt(H_ii).
    """
    curvature = 1 + ((modes.directions * modes.singular_values[:, :, None]) ** 2).sum(axis=1)
    sharpness = np.maximum(np.sqrt(curvature), 1 / np.maximum(spread, EPSILON))
    of_draws = (_resolution(posterior, modes.points) * (sharpness + np.abs(modes.points))).sum(axis=1)
    of_outputs = (np.abs(posterior.means) / posterior.stds).sum()
    if posterior.noises:
        of_outputs += np.vecdot(np.abs(modes.predictions), modes.weights).max()
    return float(of_draws.max() + EPSILON * of_outputs)


def _resolution(posterior: Posterior, draws: Floats) -> Floats:
    """delta for each entry of `draws`: the spacing from which its input rises at every step.

    It is measured, so it serves any law. An input that never rises, such as a constant, needs no resolving; nor does a
    discrete one, whose stairs are its law's. Each input moves by its own draw alone, with those that it names at rest.
    """
    space, row = posterior.model.space, posterior.data.parameters
    own = space.correlated(row, draws)
    # Towards the median, away from where a bounded law levels off.
    scale, inward = np.maximum(np.abs(own), 1.0), np.where(own > 0, -1.0, 1.0)
    stairs = own + (_STAIRS[:, None] * _SPACINGS)[..., None, None] * (inward * scale)
    with np.errstate(all="ignore"):
        rises = np.diff(inputs_at(space, row, draws, stairs), axis=0) * inward > 0
    stuck = ~rises.all(axis=0) & rises.any(axis=(0, 1))
    return np.asarray(scale * np.where(stuck, _RUNG * _SPACINGS[:, None, None], _LEAST).max(axis=0))


def inputs_at(space: Space, row: Floats, draws: Floats, own: Floats) -> Floats:
    """Each continuous input at its `own` draws, (..., *draws.shape), with those that its law names at `draws`."""
    flat = own.reshape(-1, space.dimension)
    parents = frozenset().union(*(marginal.names for marginal in space.marginals.values()))
    values, inputs = space.values(row, np.resize(draws, flat.shape), parents), np.zeros(flat.shape)
    for name, span in space.input_columns.items():
        if not (marginal := space.marginals[name]).law.discrete:
            inputs[:, span] = marginal.at(values)(flat[:, span])
    return inputs.reshape(own.shape)
