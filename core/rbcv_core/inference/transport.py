"""Maps that carry standard normal points to where a posterior has its mass."""

from functools import cached_property

import numpy as np

from rbcv_core.inference.gauss_newton import Linearised
from rbcv_core.inference.posterior import Posterior, half_squares
from rbcv_core.records import Array, Floats, Record
from rbcv_core.sampling.mixture import reflections

_INFORMED = 0.03  # A direction in which the data weigh less than this, against the prior, is left alone.
_BENT = 0.3  # From this weight on, it also follows the posterior's bend.
_WEAKER = 8  # A direction so much weaker than the strongest stays free, so that the shift makes up for its bend too.
_PARALLEL = 1e-6  # What is left of a gradient below this share is the error of its finite differences.


class Transport(Record):
    """draw = centre + H x, where x is the point with its first k coordinates scaled, and H = I - left right.

    H is orthogonal, and its first columns are the directions that matter, so different queries' integrands look
    alike and can serve as each other's controls. With a `gain`, the coordinates that the data fix are then shifted
    by the misfit that the other coordinates cause. That follows a bent posterior and preserves volume.
    """

    centre: Array  # (d,)
    left: Array  # (d, k)
    right: Array  # (k, d)
    scales: Array  # (k,)
    gain: Array  # (groups, k); no rows for a plain Gaussian
    residuals: Array  # (groups,): the posterior's predictions at the centre
    size: int  # of the surrogate that the shift uses

    @cached_property
    def _free(self) -> Floats:
        """1 for each coordinate that is not shifted."""
        free = np.ones(len(self.centre))
        free[: len(self.scales)] = ~self.gain.any(axis=0)
        return free

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(np.abs(self.scales)).sum())

    def evaluations(self, posterior: Posterior) -> int:
        return posterior.evaluations if len(self.gain) else 0

    def _placed(self, x: Floats) -> Floats:
        return np.asarray(self.centre + x - (x @ self.right.T) @ self.left.T)

    def _shift(self, posterior: Posterior, x: Floats) -> Floats | float:
        if not len(self.gain):
            return 0.0
        predictions = posterior.predictions(self._placed(x * self._free), self.size)
        return np.asarray((predictions - self.residuals) @ self.gain)

    def forward(self, posterior: Posterior, points: Floats) -> Floats:
        x, k = points.copy(), len(self.scales)
        x[:, :k] *= self.scales
        x[:, :k] -= self._shift(posterior, x)
        return self._placed(x)

    def inverse(self, posterior: Posterior, draws: Floats) -> Floats:
        x, k = draws - self.centre, len(self.scales)
        x = x - (x @ self.left) @ self.right
        x[:, :k] += self._shift(posterior, x)
        x[:, :k] /= self.scales
        return np.asarray(x)

    def log_density(self, posterior: Posterior, draws: Floats) -> Floats:
        return -half_squares(self.inverse(posterior, draws)) - self.log_volume


def laplace(at: Linearised, size: int, gradient: Floats | None = None, *, bend: bool = False) -> Transport:
    """The Gaussian N(c, (I + J'J)^-1) at the first point c of `at`. `gradient` is the target's, there.

    Along a right singular vector of J with the singular value s, the scale is 1 / sqrt(1 + s^2), and the gain is the
    Gauss-Newton step s / (1 + s^2) for a unit residual. The rest of `gradient` becomes the second axis.
    """
    centre, _, _, left, singular_values, directions, predictions, weights = (part[0] for part in at)
    # The strongest direction always counts: its scale may yet be set by probing.
    count = min(len(singular_values), max(1, int(np.count_nonzero(singular_values > _INFORMED))))
    signs = np.where(left[:1, :count].sum(axis=0) < 0, -1.0, 1.0)
    axes, singular_values, left = directions[:count] * signs[:, None], singular_values[:count], left[:, :count] * signs
    if gradient is not None and count < len(centre):
        rest = gradient - (axes @ gradient) @ axes
        if (length := np.linalg.norm(rest)) > _PARALLEL * np.linalg.norm(gradient):
            place = min(count, 1)
            order = [*range(place), count, *range(place, count)]
            axes = np.concatenate([axes, [rest / length]])[order]
            singular_values = np.append(singular_values, 0.0)[order]
            left = np.column_stack([left, np.zeros(len(left))])[:, order]
    reflect_left, reflect_right, flips = reflections(axes)
    shifted = singular_values > max(_BENT, singular_values.max(initial=0) / _WEAKER)
    gain = weights[:, None] * left * np.where(shifted, flips * singular_values / (1 + singular_values**2), 0.0)
    bends = bend and 0 < np.count_nonzero(shifted) < len(centre)
    return Transport(
        centre=centre,
        left=reflect_left,
        right=reflect_right,
        scales=flips / np.sqrt(1 + singular_values**2),
        gain=gain if bends else gain[:0],
        residuals=predictions,
        size=size,
    )


def prior(dimension: int) -> Transport:
    nothing = np.empty((0, dimension))
    return Transport(
        centre=np.zeros(dimension),
        left=nothing.T,
        right=nothing,
        scales=np.empty(0),
        gain=np.empty((0, 0)),
        residuals=np.empty(0),
        size=0,
    )
