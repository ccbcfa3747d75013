"""Sparse polynomials in independent coordinates, whose terms are orthonormal.

A term is a product of factors, each a polynomial of one coordinate. A *flat* coordinate is uniform on [-1, 1] and has
Legendre's polynomials; any other is standard normal and has Hermite's. So the mean is the constant term's coefficient,
and the variance is the sum of the other coefficients' squares.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from rbcv_core.records import Array, Flags, Floats, Integers, Record
from rbcv_core.variables.space import Space

DEGREES = 32  # A factor is written coordinate * DEGREES + degree, and 0 is the factor 1.
_BATCH_NUMBERS = 1 << 17  # of the terms' values at once, which then stay in the cache
_JUDGED_DEGREE, _JUDGED_NODES = 4, 64  # Each law takes the family that gives it best with so few terms.


def coordinates(flat: Flags, points: Floats) -> Floats:
    """Of standard normal points."""
    found = points.copy()
    found[:, flat] = special.erf(points[:, flat] / math.sqrt(2))
    return found


def univariate(flat: Flags, x: Floats, degree: int) -> Floats:
    """Shape (degree + 1, coordinates, draws), from b[k + 1] p[k + 1] = x p[k] - b[k] p[k - 1]."""
    k = np.arange(degree + 1.0)[:, None, None]
    b = np.where(flat[:, None], k / np.sqrt(np.abs(4 * k * k - 1)), np.sqrt(k))
    table, x = np.ones((degree + 1, *x.T.shape)), x.T.copy()
    for n in range(degree):
        table[n + 1] = (x * table[n] - b[n] * table[n - 1] if n else x) / b[n + 1]
    return table


def term_values(table: Floats, factors: Integers) -> Floats:
    """Shape (terms, draws), from a `univariate` table."""
    places, degrees = np.divmod(factors.T, DEGREES)
    values = table[degrees[0], places[0]]
    for place, degree in zip(places[1:], degrees[1:], strict=True):
        values *= table[degree, place]
    return np.asarray(values)


class Polynomial(Record):
    """The first term is the constant."""

    flat: Array  # (coordinates,)
    factors: Array  # (terms, most factors)
    coefficients: Array  # (terms, values)

    @cached_property
    def degree(self) -> int:
        """The highest in any one coordinate."""
        return int((self.factors % DEGREES).max())

    def __call__(self, x: Floats) -> Floats:
        """Shape (draws, values), at the coordinates `x`."""
        values = np.empty((len(x), self.coefficients.shape[1]))
        step = max(64, _BATCH_NUMBERS // max(len(self.factors), self.degree * len(self.flat)))
        for start in range(0, len(x), step):
            table = univariate(self.flat, x[start : start + step], self.degree)
            values[start : start + step] = term_values(table, self.factors).T @ self.coefficients
        return values

    def at_points(self, points: Floats) -> Floats:
        return self(coordinates(self.flat, points))

    def partial_variances(self, group: Flags) -> tuple[Floats, Floats]:
        """Of the terms in the group's coordinates alone, and of those with any of them."""
        factors, squares = self.factors[1:], self.coefficients[1:] ** 2
        inside, absent = group[factors // DEGREES], factors == 0
        return squares[(inside | absent).all(axis=1)].sum(axis=0), squares[(inside & ~absent).any(axis=1)].sum(axis=0)


def flat_columns(space: Space, row: Floats) -> Flags:
    """For each column of the draws: whether Legendre's polynomials give its input better than Hermite's."""
    g = special.ndtri((np.arange(_JUDGED_NODES) + 0.5) / _JUDGED_NODES)[:, None]
    medians, both = space.values(row, np.zeros((1, space.dimension))), np.array([True, False])
    with np.errstate(all="ignore"):
        inputs = [
            np.broadcast_to(marginal.at(medians)(g.repeat(marginal.size, axis=1)), (len(g), marginal.size))
            for marginal in space.marginals.values()
        ]
        x = np.nan_to_num(np.hstack([g[:, :0], *inputs]))
        x = x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
    table = univariate(both, coordinates(both, g.repeat(2, axis=1)), _JUDGED_DEGREE)
    legendre, hermite = (np.linalg.lstsq(table[:, family].T, x)[1] for family in range(2))
    return np.asarray(legendre <= hermite)
