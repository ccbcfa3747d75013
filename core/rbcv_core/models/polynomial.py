"""Sparse polynomials in independent standard normal draws, whose terms are orthonormal.

A term is a product of factors, each a polynomial of one *coordinate* t = erf(b g / sqrt(2)) / b of a draw g. The *bend*
b = 1 makes t uniform and gives Legendre's polynomials; b = 0 gives Hermite's; those between suit bounded laws and
outputs that level off. The mean is the constant term's coefficient, and the variance the sum of the others' squares.
"""

import functools
import math
from functools import cached_property

import numpy as np
from scipy import special

from rbcv_core.records import Array, Flags, Floats, Integers, Record
from rbcv_core.variables.space import Space

DEGREES = 32  # A factor is written coordinate * DEGREES + degree, and 0 is the factor 1.
BENDS = np.array([1.0, 0.8, 0.65, 0.5, 0.35, 0.0])
_BATCH_NUMBERS = 1 << 17  # of the terms' values at once, which then stay in the cache
_JUDGED_DEGREE, _JUDGED_NODES = 3, 64  # Each law takes the bend that gives it best with so few terms.
_NODES = np.linspace(-16, 16, 2049)  # The trapezoidal rule on these is exact to round-off for all the degrees.


def coordinates(bends: Floats, points: Floats) -> Floats:
    """Of standard normal points."""
    found, bent = points.copy(), bends > 0
    found[:, bent] = special.erf(points[:, bent] * (bends[bent] / math.sqrt(2))) / bends[bent]
    return found


@functools.cache
def _recurrence(bend: float) -> Floats:
    """The c with c[k + 1] p[k + 1] = t p[k] - c[k] p[k - 1] that make the p orthonormal (Stieltjes's procedure)."""
    t, c = coordinates(np.array([bend]), _NODES[:, None])[:, 0], np.zeros(DEGREES)
    before, now = np.zeros(len(t)), np.exp(-(_NODES**2) / 4)  # times the root of each node's weight
    now /= math.sqrt((now * now).sum())
    for k in range(1, DEGREES):
        after = t * now - c[k - 1] * before
        c[k] = math.sqrt((after * after).sum())
        before, now = now, after / c[k]
    return c


def univariate(bends: Floats, t: Floats, degree: int) -> Floats:
    """Shape (degree + 1, coordinates, draws)."""
    c = np.reshape([_recurrence(bend) for bend in bends.tolist()], (-1, DEGREES)).T[..., None]
    table, t = np.ones((degree + 1, *t.T.shape)), t.T.copy()
    for k in range(degree):
        table[k + 1] = (t * table[k] - c[k] * table[k - 1] if k else t) / c[k + 1]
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

    bends: Array  # (coordinates,)
    factors: Array  # (terms, most factors)
    coefficients: Array  # (terms, values)

    @cached_property
    def degree(self) -> int:
        """The highest in any one coordinate."""
        return int((self.factors % DEGREES).max())

    def __call__(self, x: Floats) -> Floats:
        """Shape (draws, values), at the coordinates `x`."""
        values = np.empty((len(x), self.coefficients.shape[1]))
        step = max(64, _BATCH_NUMBERS // max(len(self.factors), self.degree * len(self.bends)))
        for start in range(0, len(x), step):
            table = univariate(self.bends, x[start : start + step], self.degree)
            values[start : start + step] = term_values(table, self.factors).T @ self.coefficients
        return values

    def at_points(self, points: Floats) -> Floats:
        return self(coordinates(self.bends, points))

    def partial_variances(self, group: Flags) -> tuple[Floats, Floats]:
        """Of the terms in the group's coordinates alone, and of those with any of them."""
        factors, squares = self.factors[1:], self.coefficients[1:] ** 2
        inside, absent = group[factors // DEGREES], factors == 0
        return squares[(inside | absent).all(axis=1)].sum(axis=0), squares[(inside & ~absent).any(axis=1)].sum(axis=0)


def law_bends(space: Space, row: Floats) -> Floats:
    """For each column of the draws: the bend with which a polynomial gives its input best."""
    g = special.ndtri((np.arange(_JUDGED_NODES) + 0.5) / _JUDGED_NODES)[:, None]
    medians = space.values(row, np.zeros((1, space.dimension)))
    with np.errstate(all="ignore"):
        inputs = [
            np.broadcast_to(marginal.at(medians)(g.repeat(marginal.size, axis=1)), (len(g), marginal.size))
            for marginal in space.marginals.values()
        ]
        x = np.nan_to_num(np.hstack([g[:, :0], *inputs]))
        x = x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
    table = univariate(BENDS, coordinates(BENDS, g.repeat(len(BENDS), axis=1)), _JUDGED_DEGREE)
    spans = np.linalg.qr(table.transpose(1, 2, 0)).Q
    return np.asarray(BENDS[((x - spans @ (spans.mT @ x)) ** 2).sum(axis=1).argmin(axis=0)])
