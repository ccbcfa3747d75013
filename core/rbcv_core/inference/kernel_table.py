"""A likelihood estimated from simulated outputs, for observations that each draw the other inputs afresh."""

import math
from functools import cached_property

import numpy as np
from scipy import special

from rbcv_core.deadline import checkpoint
from rbcv_core.estimation.integrands import in_batches
from rbcv_core.jit import compiled
from rbcv_core.records import Array, Floats, Record

DRAW_RANGE = 6.0  # The unknown's standard draw is tabulated this far, and held constant beyond.
_LEAST_EDGES = 129
_PAIRS = 1 << 15  # of a draw and an observation, between two looks at the deadline


def draw_nodes(count: int) -> Floats:
    return np.linspace(-DRAW_RANGE, DRAW_RANGE, count)


def parameter_nodes(count: int) -> Floats:
    """Chebyshev points in the unit interval."""
    return np.asarray(np.sin(np.linspace(0, np.pi / 2, count)) ** 2)


def normal_scores(samples: int, count: int) -> Floats:
    """Where the quantiles are taken: evenly from the smallest of `samples` draws to the largest."""
    return np.linspace(-1, 1, count) * -float(special.ndtri(0.5 / samples))


class KernelTable(Record):
    """Quantiles of the simulated output, on a grid of parameters and of the unknown's standard draw.

    Quantiles interpolate well where a density would not: they move with the output instead of fading in and out.
    """

    output: str
    unknown: str
    column: int  # of the unknown, in the draws
    samples: int
    bandwidth: float
    cutoff: float
    quantiles: Array  # (parameter nodes, ..., draw nodes, knots)

    @cached_property
    def refinement(self) -> tuple[Floats, Floats]:
        """The matrix that interpolates the knots linearly in the normal score, and the mass between its results."""
        count = self.quantiles.shape[-1]
        knots, fine = normal_scores(self.samples, count), normal_scores(self.samples, max(count, _LEAST_EDGES))
        return np.array([np.interp(fine, knots, unit) for unit in np.eye(count)]), np.diff(special.ndtr(fine))

    def at(self, unit: Floats) -> Floats:
        """Shape (draw nodes, knots), at parameters given in the unit cube."""
        table: Floats = self.quantiles
        for value in unit:
            # The barycentric formula for Chebyshev points.
            gaps = value - parameter_nodes(len(table))
            weights = (-1.0) ** np.arange(len(table)) / np.where(gaps == 0, 1e-200, gaps)
            weights[[0, -1]] /= 2
            table = np.tensordot(weights / weights.sum(), table, axes=1)
        return table


class KernelLikelihood:
    """The product, over observations s, of the mean over simulated outputs y of the truncated Gaussian weight
    1(|s - y| < cutoff) exp(-(s - y)^2 / (2 bandwidth^2)). Between quantiles the outputs are spread evenly."""

    def __init__(self, table: KernelTable, unit: Floats, values: Floats, bandwidth: float, cutoff: float) -> None:
        self.table, self.values = table, values
        self.bandwidth, self.cutoff = bandwidth, min(cutoff, 30 * bandwidth)
        self._grid = table.at(unit)

    def _edges(self, draws: Floats) -> Floats:
        """The refined quantiles at each draw, by cubic interpolation."""
        count = len(self._grid)
        position = (draws[:, self.table.column].clip(-DRAW_RANGE, DRAW_RANGE) / DRAW_RANGE + 1) * (count - 1) / 2
        first = (position.astype(np.int64) - 1).clip(0, count - 4)
        x = position - first
        a, b, c = x - 1, x - 2, x - 3
        weights = np.stack([-a * b * c / 6, x * b * c / 2, -x * a * c / 2, x * a * b / 6], axis=1)
        knots = np.einsum("ij,ijk->ik", weights, self._grid[first[:, None] + np.arange(4)])
        return np.asarray(np.maximum.accumulate(knots, axis=1) @ self.table.refinement[0])

    def log(self, draws: Floats) -> Floats:
        def part(edges: Floats) -> Floats:
            checkpoint()
            return _log_kernel(edges, self.table.refinement[1], self.values, self.bandwidth, self.cutoff)

        return in_batches(part, self._edges(draws), max(1, _PAIRS // len(self.values)))

    def residual(self, draws: Floats) -> Floats:
        """The misfit of the observations' mean in its standard deviations: a smooth guide for the search."""
        edges, masses = self._edges(draws), self.table.refinement[1]
        middles, shares = (edges[:, 1:] + edges[:, :-1]) / 2, masses / masses.sum()
        mean = middles @ shares
        variance = (middles - mean[:, None]) ** 2 @ shares + min(self.bandwidth**2, self.cutoff**2 / 3)
        return np.asarray((mean - self.values.mean()) * np.sqrt(len(self.values) / variance))


@compiled
def _log_kernel(edges: Floats, masses: Floats, values: Floats, bandwidth: float, cutoff: float) -> Floats:
    result, width = np.zeros(len(edges)), bandwidth * math.sqrt(2)
    for i in range(len(edges)):
        for value in values:
            total = 0.0
            for j in range(max(int(np.searchsorted(edges[i], value - cutoff)) - 1, 0), len(masses)):
                low, high = edges[i, j] - value, edges[i, j + 1] - value
                if low >= cutoff:
                    break
                if high - low > 1e-6 * min(width, cutoff):
                    a, b = max(low, -cutoff) / width, min(high, cutoff) / width
                    # erfc keeps the digits that erf loses in a tail.
                    part = math.erfc(a) - math.erfc(b) if a > 0 else math.erfc(-b) - math.erfc(-a)
                    total += masses[j] * max(part, 0.0) * width * math.sqrt(math.pi) / (2 * (high - low))
                elif abs(low) < cutoff:
                    total += masses[j] * math.exp(-((low / width) ** 2))
            result[i] += np.log(total)
    return result
