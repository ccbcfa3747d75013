"""Statistics: smooth functions of the means of some moments of an integrand."""

import math
from typing import Protocol

import numpy as np

from rbcv_core.estimation.intervals import column_means
from rbcv_core.records import EPSILON, Floats

_ROUND_OFF = 32 * EPSILON
_ONE = np.ones(1)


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

    def origin(self, values: Floats) -> float: ...

    def moments(self, values: Floats) -> Floats:
        """(samples, components) -> (samples, moments)."""

    def moment_bounds(self, values: Floats, bounds: Floats) -> Floats: ...

    def bank_moments(self, products: Floats, coefficients: Floats) -> Floats:
        """Each replicate's mean of `moments(controls @ coefficients)`, from its products of controls."""

    def value(self, means: Floats, origin: float) -> float: ...

    def gradient(self, means: Floats) -> Floats: ...

    def remainder(self, means: Floats, half_width: float, first_half_width: float) -> float:
        """What the linearisation leaves out, given its half-width and that of the first moment."""

    def round_off(self, means: Floats, origin: float, magnitude: float) -> float:
        """The least half-width, for values of the given magnitude before the shift."""

    def reported(self, value: float) -> float:
        """An increasing map to the reported quantity, applied to the estimate and the interval's ends."""


class Mean:
    name = "mean"
    linear = True
    power = 1

    def origin(self, values: Floats) -> float:
        return float(column_means(values)[0])

    def moments(self, values: Floats) -> Floats:
        return values

    def moment_bounds(self, values: Floats, bounds: Floats) -> Floats:
        return bounds

    def bank_moments(self, products: Floats, coefficients: Floats) -> Floats:
        return products[:, 0] @ coefficients

    def value(self, means: Floats, origin: float) -> float:
        return origin + float(means[0])

    def gradient(self, means: Floats) -> Floats:
        return _ONE

    def remainder(self, means: Floats, half_width: float, first_half_width: float) -> float:
        return 0.0

    def round_off(self, means: Floats, origin: float, magnitude: float) -> float:
        return _ROUND_OFF * magnitude

    def reported(self, value: float) -> float:
        return value


class Variance(Mean):
    """The square of the controls' fit is the control for the square, so the mean's bank serves."""

    name = "variance"
    linear = False
    power = 2

    def moments(self, values: Floats) -> Floats:
        return np.concatenate([values, values * values], axis=1)

    def moment_bounds(self, values: Floats, bounds: Floats) -> Floats:
        return np.concatenate([bounds, bounds * (2 * np.abs(values) + bounds)], axis=1)

    def bank_moments(self, products: Floats, coefficients: Floats) -> Floats:
        half = products @ coefficients[:, 0]
        return np.stack([half[:, 0], half @ coefficients[:, 0]], axis=1)

    def value(self, means: Floats, origin: float) -> float:
        return float(means[1] - means[0] ** 2)

    def gradient(self, means: Floats) -> Floats:
        return np.array([-2 * means[0], 1.0])

    def remainder(self, means: Floats, half_width: float, first_half_width: float) -> float:
        return first_half_width**2

    def round_off(self, means: Floats, origin: float, magnitude: float) -> float:
        error = _ROUND_OFF * magnitude
        return error * (2 * math.sqrt(abs(means[1])) + error)

    def reported(self, value: float) -> float:
        return max(value, 0.0)


class StandardDeviation(Variance):
    def reported(self, value: float) -> float:
        return math.sqrt(max(value, 0.0))


class PosteriorMean(Mean):
    """centre + scale E[w t] / E[w], from a `PosteriorIntegrand`. The third moment is w t^2.

    As for the variance, the square of the fit to w t is the control for most of it.
    """

    name = "posterior"
    linear = False

    def __init__(self, centre: float = 0.0, scale: float = 1.0) -> None:
        self.centre, self.scale = centre, scale

    def origin(self, values: Floats) -> float:
        return 0.0

    def moments(self, values: Floats) -> Floats:
        moments = values.copy()
        moments[:, 2] += values[:, 1] ** 2
        return moments

    def bank_moments(self, products: Floats, coefficients: Floats) -> Floats:
        moments = products[:, 0] @ coefficients
        moments[:, 2] += products @ coefficients[:, 1] @ coefficients[:, 1]
        return moments

    def value(self, means: Floats, origin: float) -> float:
        return self.centre + self.scale * float(means[1] / (means[0] or 1.0))

    def gradient(self, means: Floats) -> Floats:
        weight = float(means[0]) or 1.0
        return np.array([-self.scale * means[1] / weight**2, self.scale / weight, 0.0])

    def remainder(self, means: Floats, half_width: float, first_half_width: float) -> float:
        resolved = first_half_width < 0.5 * means[0]
        return half_width * first_half_width / float(means[0] - first_half_width) if resolved else math.inf

    def round_off(self, means: Floats, origin: float, magnitude: float) -> float:
        return _ROUND_OFF * (abs(self.centre) + 32 * self.scale)

    def std(self, means: Floats) -> float:
        weight = float(means[0]) or 1.0
        return self.scale * math.sqrt(max(means[2] / weight - (means[1] / weight) ** 2, 0.0))


STATISTICS: dict[str, Statistic] = {"mean": Mean(), "variance": Variance(), "std": StandardDeviation()}
