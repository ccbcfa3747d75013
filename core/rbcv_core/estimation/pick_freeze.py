"""Sobol indices as ratios of means, with a polynomial as their control.

Let a and b be independent draws, and h take a group's columns from b and the others from a. With any constant c,

    variance = E[(y(a) - y(b))^2] / 2,
    first-order part = E[(y(b) - c) (y(h) - y(a))]   (Saltelli et al. 2010),
    total part = E[(y(h) - y(a))^2] / 2              (Jansen 1999).

For a polynomial these three means are sums of squared coefficients. So only the difference between the model's terms
and the polynomial's is sampled. The polynomial is fitted on other draws: a poor one costs width, and brings no bias.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from rbcv_core.estimation.integrands import OutputIntegrand, in_batches
from rbcv_core.models.base import Bounded
from rbcv_core.models.polynomial import Polynomial, coordinates
from rbcv_core.records import EPSILON, Flags, Floats
from rbcv_core.sampling.landscape import Landscape

_BATCH_NUMBERS = 1 << 20  # in the draws of one call to the model
_ROUND_OFF = 32 * EPSILON  # of a value's size, as for a mean


class PickFreeze:
    """A point is a and b side by side. The cases are each group's first-order index, and then its total one.

    A case's components are the variance's term and its part's. They are in units of `scale` squared.
    """

    weighted = False
    analytic = True  # Where the polynomial is exact, all terms are equal without the output being constant.

    def __init__(
        self,
        output: OutputIntegrand,
        groups: Flags,
        control: Polynomial,
        scale: float,
        kept: Callable[[Floats], Flags] | None,
    ) -> None:
        """`groups` has shape (groups, the output's dimension). Beyond a far pole, where a draw is not `kept`, the
        output's value at the centre stands in, as it does where the model is undefined.
        """
        self.output, self.control, self.scale, self.kept = output, control, scale, kept
        self.model, self.readable, self.featureless = output.model, output.readable, output.featureless
        self.dimension, self.cases, self.evaluations = 2 * output.dimension, 2 * len(groups), len(groups) + 2
        from_b = np.vstack([np.zeros_like(groups[:1]), np.ones_like(groups[:1]), groups])
        self.selections = np.arange(output.dimension) + output.dimension * from_b  # the columns of a, b and each h
        self._centre, self._rows = control.coefficients[0, 0], max(1, _BATCH_NUMBERS // from_b.size)
        scaled = control.replaced(coefficients=control.coefficients / scale)
        self._known = np.empty((self.cases, 2))
        self._known[:, 0] = (scaled.coefficients[1:] ** 2).sum()
        self._known[:, 1] = np.ravel([scaled.partial_variances(group) for group in groups])

    def only(self, cases: Sequence[int]) -> Self:
        raise NotImplementedError("no bank is trained for Sobol indices")

    def landscapes(self) -> Iterator[Landscape]:
        """None of its own: the output is surveyed once, and its regions are copied to each of the `selections`."""
        return iter(())

    def cost(self, size: int, *, bounded: bool) -> float:
        return self.evaluations * self.output.cost(size, bounded=bounded)

    def approximate(self, points: Floats, size: int) -> Floats:
        return self.evaluate(points, size).values

    def evaluate(self, points: Floats, size: int) -> Bounded:
        return Bounded(*np.split(in_batches(functools.partial(self._table, size), points, self._rows), 2, axis=2))

    def _table(self, size: int, points: Floats) -> Floats:
        shape, draws = (len(points), self.evaluations), self._mixed(points)
        if self.kept:
            draws *= self.kept(draws)[:, None]
        values, bounds = (part.reshape(shape) for part in self.output.evaluate(draws, size))
        x = coordinates(np.tile(self.control.bends, 2), points)
        y, fitted = (
            (part - self._centre) / self.scale for part in (values, self.control(self._mixed(x)).reshape(shape))
        )
        errors = (bounds + _ROUND_OFF * np.abs(values)) / self.scale

        unproved = ~np.isfinite(errors).all(axis=1)
        (u, v), (du, dv) = _factors(y), _factors(np.where(np.isfinite(errors), errors, 0.0), sign=1)
        moved = np.abs(u) * dv + du * (np.abs(v) + dv)
        moved[unproved] = np.inf
        return np.concatenate([u * v - np.multiply(*_factors(fitted)) + self._known, moved], axis=2)

    def _mixed(self, points: Floats) -> Floats:
        return points[:, self.selections].reshape(-1, self.output.dimension)


def _factors(y: Floats, sign: int = -1) -> Floats:
    """The two factors of each term, shape (2, draws, cases, 2). With the sign 1, it maps their errors."""
    a, b, h = y[:, :1], y[:, 1:2], y[:, 2:]
    factors, change = np.empty((2, len(y), 2 * h.shape[1], 2)), h + sign * a
    factors[..., 0] = (b + sign * a) * np.sqrt(0.5)
    factors[0, :, ::2, 1], factors[1, :, ::2, 1] = b, change
    factors[:, :, 1::2, 1] = change * np.sqrt(0.5)
    return factors
