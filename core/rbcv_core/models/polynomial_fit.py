"""Fits a sparse polynomial by least squares, growing its terms where the residual asks for them.

Each step scores the neighbours of the present terms by what they would take off the residual, adds the best, and drops
the terms that no longer count. The leave-one-out error says when to stop (as in Blatman and Sudret 2011).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from rbcv_core.deadline import checkpoint
from rbcv_core.models.polynomial import DEGREES, Polynomial, coordinates, term_values, univariate
from rbcv_core.records import Flags, Floats, Integers
from rbcv_core.sampling.streams import Draws

_LEVELLING = 0.5  # the bend of a coordinate that levels off from about three standard deviations
_MOST_FACTORS = 5  # in one term
# Hermite's polynomials of higher degree have most of their variance where a sample has no draws.
_HIGHEST_LEGENDRE, _HIGHEST_HERMITE = 20, 6
_DRAWS_A_TERM = 2.5  # With fewer, least squares adds more error than the last terms take away.
_CANDIDATES_A_TERM, _CANDIDATES_A_COORDINATE = 5, 16  # that are scored in one step
_CANDIDATE_NUMBERS = 1 << 23
_PAIRED = 128  # coordinates, the first ones, whose pairs are all tried
_LEAST_ADDED = 16  # that one step may add, or else as many as there are
# In units of the residual's variance, what a term must take off its sum of squares: to enter, and to stay.
_ENTERS, _STAYS = 4.0, 3.0
_GAIN, _PATIENCE = 0.9, 2  # The search ends after so many steps that leave over that share of the squared error.
_ROUND_OFF = 1e-7  # of the spread: the normal equations resolve no smaller residual
_RIDGE = 1e-13  # keeps the normal equations solvable where two new terms agree on the draws
_NEW = 1e-6  # A term with less of its size outside the present span is no new one.
_UNSEEN_SHARE = 0.01  # of the variance, ascribed to coordinates that have shown no effect alone


class Fit(NamedTuple):
    polynomial: Polynomial
    error: float  # Leave-one-out, relative to the values' spread. It is too small, as the same draws chose the terms.


class _Solved(NamedTuple):
    factors: Integers
    design: Floats  # (terms, draws)
    whitening: Floats  # (terms, terms): makes the design's rows orthonormal
    basis: Floats  # those rows
    coefficients: Floats
    residuals: Floats

    @property
    def noise(self) -> float:
        return float((self.residuals**2).sum() / max(len(self.residuals) - len(self.factors), 1))

    @property
    def left_one_out(self) -> float:
        """The mean squared error at each draw of the fit without it."""
        leverages = np.minimum((self.basis**2).sum(axis=0), 1 - 1e-9)
        return float(((self.residuals / (1 - leverages[:, None])) ** 2).sum(axis=1).mean())


def fit_polynomial(bends: Floats, draws: Draws, values: Floats, most_terms: int, enough: float = 0.0) -> Fit:
    """To `values` (draws, columns), until the relative error is `enough`. All columns share the terms, and count alike.

    An output that levels off where its inputs do not is served badly by their own `bends`, so stronger ones are tried.
    """
    fit = _fit(bends, draws, values, most_terms, enough)
    if fit.error <= max(enough, _ROUND_OFF) or bends.min(initial=1.0) >= _LEVELLING:
        return fit
    other = _fit(np.maximum(bends, _LEVELLING), draws, values, most_terms, enough)
    return other if other.error < fit.error else fit


def _fit(bends: Floats, draws: Draws, values: Floats, most_terms: int, enough: float) -> Fit:
    x, weights = coordinates(bends, draws.points), draws.weights
    centre, roots = np.average(values, 0, weights), np.sqrt(weights / weights.mean())
    peak = np.maximum(np.abs(values - centre).max(axis=0), np.finfo(float).tiny)  # so that no square overflows
    scale = peak * np.sqrt(np.average(((values - centre) / peak) ** 2, 0, weights) * values.shape[1])
    targets = roots[:, None] * (values - centre) / np.where(scale > 0, scale, 1.0)
    highest = np.round(_HIGHEST_HERMITE + (_HIGHEST_LEGENDRE - _HIGHEST_HERMITE) * bends**2).astype(np.int64)
    table, most_terms = univariate(bends, x, 2), min(most_terms, int(len(x) / _DRAWS_A_TERM))

    most_candidates = _CANDIDATE_NUMBERS // len(x)
    best = now = _solve(np.zeros((1, _MOST_FACTORS), dtype=np.int64), roots[None], targets)
    least, stalled = best.left_one_out, 0
    while stalled < _PATIENCE and least > max(enough, _ROUND_OFF) ** 2 and len(bends):
        checkpoint()
        count = min(_CANDIDATES_A_TERM * len(now.factors) + _CANDIDATES_A_COORDINATE * len(bends), most_candidates)
        candidates = _new(now.factors, [_pairs(now, table, roots), _neighbours(now, highest, count)])[:count]
        if (degree := int((candidates % DEGREES).max(initial=0))) >= len(table):
            table = univariate(bends, x, degree + 2)
        design = roots * term_values(table, _trimmed(candidates))
        room = min(most_terms - len(now.factors), max(_LEAST_ADDED, len(bends), len(now.factors)))
        if not len(added := _most_useful(now, design, room)):
            break
        now = _solve(np.vstack([now.factors, candidates[added]]), np.vstack([now.design, design[added]]), targets)
        if not (kept := _significant(now)).all():
            now = _solve(now.factors[kept], now.design[kept], targets)
        stalled = 0 if (error := now.left_one_out) < _GAIN * least else stalled + 1
        if error < least:
            best, least = now, error
    coefficients = best.coefficients * scale
    coefficients[0] += centre
    return Fit(Polynomial(bends=bends, factors=_trimmed(best.factors), coefficients=coefficients), least**0.5)


def _trimmed(factors: Integers) -> Integers:
    """Without the columns that hold only the factor 1. They come first, as each row is sorted."""
    return factors[:, -max(1, int(factors.any(axis=0).sum())) :]


def _solve(factors: Integers, design: Floats, targets: Floats) -> _Solved:
    gram = design @ design.T
    gram[np.diag_indices(len(gram))] *= 1 + _RIDGE * len(gram)
    whitening = linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=1)[0]
    basis = whitening @ design
    coefficients = whitening.T @ (basis @ targets)
    return _Solved(factors, design, whitening, basis, coefficients, targets - design.T @ coefficients)


def _significant(fit: _Solved) -> Flags:
    """Dropping term j adds c[j]^2 / inverse(gram)[j, j] to the sum of squares."""
    kept = (fit.coefficients**2).sum(axis=1) > _STAYS * fit.noise * (fit.whitening**2).sum(axis=0)
    kept[0] = True
    return np.asarray(kept)


def _most_useful(fit: _Solved, candidates: Floats, count: int) -> Integers:
    """Adding c takes (c . r)^2 / |c'|^2 off the sum of squares, where c' is the part of c outside the present span."""
    sizes, inside = np.vecdot(candidates, candidates), candidates @ fit.basis.T
    outside = np.maximum(sizes - np.vecdot(inside, inside), _NEW * sizes)
    gains = ((candidates @ fit.residuals) ** 2).sum(axis=1) / outside
    best = np.argsort(-gains, kind="stable")[: max(count, 0)]
    return np.asarray(best[gains[best] > _ENTERS * fit.noise])


def _neighbours(fit: _Solved, highest: Integers, count: int) -> Integers:
    """The likeliest new terms: a present one, raised by one or two degrees in one coordinate.

    Two, as an even function has no odd terms. A term is likely if its parent is large and its coordinate matters.
    """
    factors, dimension = fit.factors, len(highest)
    sizes = np.sqrt((fit.coefficients**2).sum(axis=1))
    sizes[0] = 1.0
    shares = np.bincount((factors // DEGREES).ravel(), ((factors > 0) * sizes[:, None] ** 2).ravel(), dimension)
    shares = np.sqrt(shares + _UNSEEN_SHARE / dimension)
    likelihood = sizes[:, None, None] * shares[:, None] ** [1.0, 1.5]  # for a rise by one, and by two
    likelihood[0] = np.inf
    # A term has several parents, so more are made than are wanted.
    order = np.argsort(-likelihood, axis=None, kind="stable")[: 3 * count]
    parents, places, rises = np.unravel_index(order, likelihood.shape)

    terms, rows = factors[parents], np.arange(len(order))
    has = (terms // DEGREES == places[:, None]) & (terms > 0)
    slots = has.argmax(axis=1)  # Or else the first, which is free unless the term is full.
    usable = has.any(axis=1) | (terms[:, 0] == 0)
    degrees = terms[rows, slots] % DEGREES + rises + 1
    terms[rows, slots] = places * DEGREES + degrees
    return np.asarray(terms[usable & (degrees <= highest[places])])


def _pairs(fit: _Solved, table: Floats, roots: Floats) -> Integers:
    """The products of two low factors that go most with the residual. They need no parent, as in y = a b."""
    low = table[1:3, :_PAIRED]
    places, flat = np.tile(np.arange(low.shape[1]), 2), low.reshape(-1, low.shape[2])
    worst = fit.residuals[:, np.vecdot(fit.residuals.T, fit.residuals.T).argmax()]
    sizes = np.abs(flat * (roots * worst) @ flat.T) * (places[:, None] < places)
    best = np.argsort(-sizes, axis=None, kind="stable")[: min(len(flat), np.count_nonzero(sizes))]
    factors = places * DEGREES + np.repeat([1, 2], low.shape[1])
    return np.pad(factors[np.column_stack(np.unravel_index(best, sizes.shape))], ((0, 0), (_MOST_FACTORS - 2, 0)))


def _new(present: Integers, proposed: list[Integers]) -> Integers:
    """Each proposed term once, in order, unless it is present."""
    terms = np.sort(np.vstack([present, *proposed]), axis=1)
    first = np.unique(terms.view(f"V{terms.itemsize * _MOST_FACTORS}"), return_index=True)[1]
    return np.asarray(terms[np.sort(first[first >= len(present)])])
