"""The derivative of a statistic s in a parameter p, as a statistic of the model at five values of p, on common draws.

With the step h and whole offsets k, the quotient sum_k c_k s(p + k h) / h is exact for a polynomial of degree four. It
is a smooth function of means, so the estimator serves it, and a surrogate's bounds carry over to it. What no bound
covers is its distance from the derivative, the *step error*. The same five values estimate that.
"""

import functools
from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from rbcv_core.estimation.integrands import Integrand, OutputIntegrand, in_batches
from rbcv_core.estimation.statistics import Mean, StandardDeviation, Statistic
from rbcv_core.models.base import Bounded
from rbcv_core.records import Floats, Integers
from rbcv_core.sampling.landscape import Landscape

NODES = 5
_BATCH_NUMBERS = 1 << 19  # of the draws in one call to the model
# The step error is 3 |quotient - that of the three nearest nodes| + |fourth difference| / (3 h). With 2 and 1 / 4 in
# their place, the sum would just cover a kink anywhere among central nodes. Without a kink it is far too large.
_THIRD, _FOURTH = 3.0, np.array([1.0, -4.0, 6.0, -4.0, 1.0]) / 3
_LEAST_STD = 1e-3  # of the largest among the nodes. The root has no slope at a node where the output is constant.
# Half the golden ratio, in 12 bits so that the nodes stay exact. A round step could equal a period of the model.
_ODD = 3313 / 4096
_TINY = 1e-150


@functools.cache
def _rule(shift: int) -> Floats:
    """Shape (4, nodes), for the offsets -2 + shift to 2 + shift: those, then c, then the step error's two terms.

    The nodes come farthest first. The estimator takes the size of round-off from the first, and the last two are next
    to p on either side, or p and its neighbour.
    """
    offsets = np.arange(-2.0, 3.0) + shift
    order = np.argsort(-np.where(offsets, np.abs(offsets), 1.5), kind="stable")
    offsets = offsets[order]
    five, three = (np.linalg.inv(np.vander(nodes, increasing=True))[1] for nodes in (offsets, offsets[2:]))
    return np.array([offsets, five, _THIRD * (five - np.append([0.0, 0.0], three)), _FOURTH[order]])


class Stencils(NamedTuple):
    """One for each case, which is an entry of the parameters."""

    steps: Floats  # (cases,)
    rows: Floats  # (cases, nodes, parameter entries)
    offsets: Floats  # (cases, nodes), in steps
    weights: Floats  # (cases, 3, nodes): of the quotient, and of the two terms of its step error

    @classmethod
    def around(cls, row: Floats, columns: Integers, steps: Floats, low: Floats, high: Floats) -> Self:
        """Between `low` and `high`, which must be five steps apart. A step is rounded down to `_ODD` 2^k."""
        steps, at = _ODD * 2.0 ** np.floor(np.log2(steps / _ODD)), row[0, columns]
        shifts = np.maximum(2 - (at - low) // steps, 0) - np.maximum(2 - (high - at) // steps, 0)
        rules = np.array([_rule(int(shift)) for shift in shifts])
        rows = np.empty((len(columns), NODES, row.shape[1]))
        rows[:] = row
        values = at[:, None] + steps[:, None] * rules[:, 0]
        rows[np.arange(len(columns)), :, columns] = np.minimum(np.maximum(values, low[:, None]), high[:, None])
        return cls(steps, rows, rules[:, 0], rules[:, 1:] / steps[:, None, None])


class Quotients:
    """An output at the nodes of `stencils`, which are the components. `centre` is the same at the query's own row."""

    weighted, analytic = False, True  # Equal quotients are no sign of a rare event: p + z has them.
    stencils: Stencils
    spared = 0  # of the runs that `evaluations` counts, by the coarse level

    def __init__(self, centre: Integrand, output: OutputIntegrand) -> None:
        self.centre, self.output, self.model, self.dimension = centre, output, output.model, centre.dimension
        self.readable, self.featureless = centre.readable, centre.featureless

    def on(self, stencils: Stencils) -> Self:
        other = copy(self)
        other.stencils = stencils
        return other

    @property
    def cases(self) -> int:
        return len(self.stencils.steps)

    @property
    def evaluations(self) -> int:
        return self.centre.evaluations * NODES * self.cases

    def landscapes(self) -> Iterator[Landscape]:
        return self.centre.landscapes()

    def only(self, cases: Sequence[int]) -> Self:
        return self.on(Stencils._make(part[list(cases)] for part in self.stencils))

    def cost(self, size: int, *, bounded: bool) -> float:
        return self.centre.cost(size, bounded=bounded)

    def approximate(self, points: Floats, size: int) -> Floats:
        """A surrogate's coarse level is the line through two nodes. The estimator corrects it as it does the size."""
        if len(self.model.sizes) == 1 or self.centre is not self.output:
            return self.evaluate(points, size).values
        if self.model.free_size is not None:  # An emulator spares no run, and is the better control at every node.
            nodes = self._at(self.stencils.rows)
            values = in_batches(lambda part: nodes.approximate(part, size), points, self._batch)
            return values.reshape(len(points), -1, NODES)
        offsets, pair = self.stencils.offsets, self._at(self.stencils.rows[:, -2:])
        values = in_batches(lambda part: pair.approximate(part, size), points, self._batch).reshape(len(points), -1, 2)
        self.spared += len(points) * self.cases * (NODES - 2)
        shares = (offsets - offsets[:, -1:]) / (offsets[:, -2:-1] - offsets[:, -1:])
        return np.asarray(values[..., 1:] + (values[..., :1] - values[..., 1:]) * shares)

    def evaluate(self, points: Floats, size: int) -> Bounded:
        shape = (len(points), self.cases, NODES)
        if len(points) <= self._batch:
            return Bounded._make(part.reshape(shape) for part in self._nodes(points, size))
        table = in_batches(lambda part: np.stack(self._nodes(part, size), axis=1), points, self._batch)
        return Bounded(table[:, 0].reshape(shape), table[:, 1].reshape(shape))

    @property
    def _batch(self) -> int:
        return max(
            1, _BATCH_NUMBERS // (NODES * self.cases * (self.model.space.dimension + self.stencils.rows.shape[2]))
        )

    def _at(self, rows: Floats) -> OutputIntegrand:
        return OutputIntegrand(self.model, self.output.entries, rows.reshape(-1, rows.shape[-1]), self.output.columns)

    def _nodes(self, points: Floats, size: int) -> Bounded:
        """Shape (points, cases * nodes, 1)."""
        return self._at(self.stencils.rows).evaluate(points, size)


class MeanQuotient(Mean):
    """The quotient of E[y]. All nodes are shifted alike, which the quotient does not see."""

    def __init__(self, statistic: Statistic, stencils: Stencils) -> None:
        self.statistic, self.weights = statistic, stencils.weights

    def origin(self, values: Floats) -> Floats:
        return super().origin(values)[:, :1].copy()

    def at_nodes(self, means: Floats) -> Floats:
        """The statistic at each, but for a constant."""
        return means

    def value(self, means: Floats, origin: Floats) -> Floats:
        return np.asarray(np.vecdot(self.weights[:, 0], self.at_nodes(means)))

    def step_error(self, means: Floats) -> Floats:
        return np.asarray(np.abs(np.vecdot(self.weights[:, 1:], self.at_nodes(means)[:, None])).sum(axis=1))

    def gradient(self, means: Floats) -> Floats:
        return self.weights[:, 0].copy()

    def gain(self, means: Floats) -> Floats:
        """How far the quotient may move if the highest moment moves by 1 at each node."""
        return np.asarray(np.abs(self.gradient(means)[:, -NODES:]).sum(axis=1))

    def round_off(self, means: Floats, magnitude: Floats) -> Floats:
        return self.gain(means) * self.statistic.round_off(means, magnitude)


class SpreadQuotient(MeanQuotient):
    """The quotient of a variance or a standard deviation. The moments are y at each node, and then y^2 at each."""

    linear, power = False, 2

    def moments(self, values: Floats) -> Floats:
        return self.statistic.moments(values)

    def moment_bounds(self, values: Floats, bounds: Floats) -> Floats:
        return self.statistic.moment_bounds(values, bounds)

    def bank_moments(self, products: Floats, coefficients: Floats) -> Floats:
        moments = self.statistic.bank_moments(products, coefficients.reshape(len(coefficients), -1, 1))
        return moments.reshape(len(products), -1, NODES, 2).swapaxes(2, 3).reshape(len(products), -1, 2 * NODES)

    def _variances(self, means: Floats) -> Floats:
        return np.maximum(means[:, NODES:] - means[:, :NODES] ** 2, 0.0)

    def _stds(self, means: Floats) -> Floats:
        stds = np.sqrt(self._variances(means))
        floor = _LEAST_STD * np.sqrt(np.abs(means[:, NODES:]).max(axis=1, keepdims=True))
        return np.where(stds > 0, stds, floor + _TINY)

    def at_nodes(self, means: Floats) -> Floats:
        return self.statistic.reported(self._variances(means))

    def gradient(self, means: Floats) -> Floats:
        weights = self.weights[:, 0]
        if isinstance(self.statistic, StandardDeviation):
            weights = weights / (2 * self._stds(means))
        return np.hstack([-2 * means[:, :NODES] * weights, weights])

    def remainder(self, means: Floats, half_width: Floats, first_half_width: Floats) -> Floats:
        """To first order the variance's quotient is 2 Cov(y, y'). It leaves out twice the product of two means' errors.

        Relative to its own spread, the mean of y' is taken to be known as well as that covariance.
        """
        return np.asarray(2 * half_width * np.minimum(first_half_width / self._stds(means)[:, 0], 1.0))

    def round_off(self, means: Floats, magnitude: Floats) -> Floats:
        largest = np.abs(means).reshape(-1, 2, NODES).max(axis=2)
        return self.gain(means) * self.statistic.round_off(largest, magnitude)


def quotient_of(statistic: Statistic, stencils: Stencils) -> MeanQuotient:
    return (MeanQuotient if statistic.linear else SpreadQuotient)(statistic, stencils)
