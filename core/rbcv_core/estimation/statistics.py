"""Statistics: smooth functions s(m) of the means m of some moments of an integrand.

The interval comes from the delta method: s(estimate) - s(m) is gradient . (estimate - m), plus a remainder.
"""

from typing import Protocol

import numpy as np

from rbcv_core.estimation.intervals import column_means
from rbcv_core.records import EPSILON, Floats

_ROUND_OFF = 32 * EPSILON  # of a value's size: what a chain of some thirty operations may lose
_WEIGHTS_ROUND_OFF = (
    32  # A weight is the exponential of a log density of up to about this size, whose error it takes on.
)


class Statistic(Protocol):
    """Values are shifted by `origin` before anything else sees them, so that no moment cancels."""

    @property
    def name(self) -> str:
        """Statistics with the same name share a calibration."""

    @property
    def linear(self) -> bool: ...

    @property
    def power(self) -> int:
        """The highest power of the model's output whose mean it needs."""

    def origin(self, values: Floats) -> Floats:
        """Shape (cases, 1)."""

    def moments(self, values: Floats) -> Floats: ...

    def moment_bounds(self, values: Floats, bounds: Floats) -> Floats:
        """How far the moments can move if each value moves by its bound."""

    def bank_moments(self, products: Floats, coefficients: Floats) -> Floats:
        """Each replicate's mean of `moments(controls @ coefficients)`, from its means of products of controls."""

    def value(self, means: Floats, origin: Floats) -> Floats: ...

    def gradient(self, means: Floats) -> Floats: ...

    def remainder(self, means: Floats, half_width: Floats, first_half_width: Floats) -> Floats:
        """What the linearisation leaves out, given its half-width and that of the first moment."""

    def round_off(self, means: Floats, magnitude: Floats) -> Floats:
        """The least half-width, for values of the given magnitude before the shift."""

    def reported(self, value: Floats) -> Floats:
        """An increasing map to the reported quantity, applied to the estimate and the interval's ends."""


def combined(matrix: Floats, table: Floats) -> Floats:
    """The product of a matrix with the first axis of a table."""
    return (matrix @ table.reshape(len(table), -1)).reshape(len(matrix), *table.shape[1:])


def _mean_squares(products: Floats, coefficients: Floats) -> Floats:
    """c' P c for each replicate's products P and each case's coefficients c: the mean of the fit's square."""
    return np.asarray((products @ coefficients * coefficients).sum(axis=1))


class Mean:
    """E[y]."""

    name = "mean"
    linear = True
    power = 1

    def origin(self, values: Floats) -> Floats:
        return column_means(values)

    def moments(self, values: Floats) -> Floats:
        return values

    def moment_bounds(self, values: Floats, bounds: Floats) -> Floats:
        return bounds

    def bank_moments(self, products: Floats, coefficients: Floats) -> Floats:
        return combined(products[:, 0], coefficients)

    def value(self, means: Floats, origin: Floats) -> Floats:
        return (origin + means)[:, 0]

    def gradient(self, means: Floats) -> Floats:
        gradient = np.empty(means.shape)
        gradient.fill(1.0)
        return gradient

    def remainder(self, means: Floats, half_width: Floats, first_half_width: Floats) -> Floats:
        return np.zeros(len(means))

    def round_off(self, means: Floats, magnitude: Floats) -> Floats:
        return _ROUND_OFF * magnitude

    def reported(self, value: Floats) -> Floats:
        return value


class Variance(Mean):
    """E[y^2] - E[y]^2. The square of the controls' fit is the control for the square, so the mean's bank serves."""

    name = "variance"
    linear = False
    power = 2

    def moments(self, values: Floats) -> Floats:
        return np.concatenate([values, values * values], axis=2)

    def moment_bounds(self, values: Floats, bounds: Floats) -> Floats:
        return np.concatenate([bounds, bounds * (2 * np.abs(values) + bounds)], axis=2)

    def bank_moments(self, products: Floats, coefficients: Floats) -> Floats:
        return np.stack([products[:, 0] @ coefficients[..., 0], _mean_squares(products, coefficients[..., 0])], axis=2)

    def value(self, means: Floats, origin: Floats) -> Floats:
        return means[:, 1] - means[:, 0] ** 2

    def gradient(self, means: Floats) -> Floats:
        gradient = -2 * means
        gradient[:, 1] = 1.0
        return gradient

    def remainder(self, means: Floats, half_width: Floats, first_half_width: Floats) -> Floats:
        return first_half_width**2

    def round_off(self, means: Floats, magnitude: Floats) -> Floats:
        error = _ROUND_OFF * magnitude
        return np.asarray(error * (2 * np.sqrt(np.abs(means[:, 1])) + error))

    def reported(self, value: Floats) -> Floats:
        return np.maximum(value, 0.0)


class StandardDeviation(Variance):
    def reported(self, value: Floats) -> Floats:
        return np.sqrt(np.maximum(value, 0.0))


class Excess(Mean):
    """E[(sign (y - threshold))+]: what a survey must weigh for a CVaR."""

    def __init__(self, threshold: float, sign: int) -> None:
        self.threshold, self.sign = threshold, sign

    def origin(self, values: Floats) -> Floats:
        return np.zeros((values.shape[1], 1))

    def moments(self, values: Floats) -> Floats:
        return np.maximum(self.sign * (values - self.threshold), 0.0)


class PosteriorMean(Mean):
    """centre + scale E[w t] / E[w], from a `PosteriorIntegrand`. The third moment is w t^2.

    As for the variance, the square of the fit to w t is the control for most of it.
    """

    name = "posterior"
    linear = False

    def __init__(self, centre: float = 0.0, scale: float = 1.0) -> None:
        self.centre, self.scale = centre, scale

    def origin(self, values: Floats) -> Floats:
        return np.zeros((values.shape[1], 1))

    def moments(self, values: Floats) -> Floats:
        moments = values.copy()
        moments[..., 2] += values[..., 1] ** 2
        return moments

    def bank_moments(self, products: Floats, coefficients: Floats) -> Floats:
        moments = combined(products[:, 0], coefficients)
        moments[..., 2] += _mean_squares(products, coefficients[..., 1])
        return moments

    def value(self, means: Floats, origin: Floats) -> Floats:
        return self.centre + self.scale * means[:, 1] / _weight(means)

    def gradient(self, means: Floats) -> Floats:
        weight, gradient = _weight(means), np.zeros(means.shape)
        gradient[:, 1] = self.scale / weight
        gradient[:, 0] = -gradient[:, 1] * means[:, 1] / weight
        return gradient

    def remainder(self, means: Floats, half_width: Floats, first_half_width: Floats) -> Floats:
        """If the denominator d is off by e, the error grows by the factor d / (d - e). Infinite from e = d / 2."""
        rest = means[:, 0] - first_half_width
        return np.divide(half_width * first_half_width, rest, np.full_like(rest, np.inf), where=rest > first_half_width)

    def round_off(self, means: Floats, magnitude: Floats) -> Floats:
        return np.full(len(means), _ROUND_OFF * (abs(self.centre) + _WEIGHTS_ROUND_OFF * self.scale))

    def std(self, means: Floats) -> Floats:
        weight = _weight(means)
        return np.asarray(self.scale * np.sqrt(np.maximum(means[:, 2] / weight - (means[:, 1] / weight) ** 2, 0.0)))


class Share(PosteriorMean):
    """E[part] / E[whole], from the components (whole, part), when that is known to lie in [0, 1]."""

    name = "share"
    power = 2

    def __init__(self, least_width: float) -> None:
        super().__init__()
        self.least_width = least_width

    def moments(self, values: Floats) -> Floats:
        return values

    def gradient(self, means: Floats) -> Floats:
        """Where a sample shows no whole yet, a survey must still weigh the events that make one."""
        return super().gradient(np.where(means[:, :1] == 0, 1.0, means))

    def round_off(self, means: Floats, magnitude: Floats) -> Floats:
        return super().round_off(means, magnitude) + self.least_width

    def reported(self, value: Floats) -> Floats:
        return value.clip(0.0, 1.0)


def _weight(means: Floats) -> Floats:
    return np.asarray(means[:, 0] + (means[:, 0] == 0))


STATISTICS: dict[str, Statistic] = {"mean": Mean(), "variance": Variance(), "std": StandardDeviation()}
