"""Tables of a law's standard quantile as a function of the draw, for the laws whose own is dear.

A table serves one row of shapes: one set for all of an input's entries, or one for each. It spans `REACH` on each
side of a whole-numbered `centre`. Beyond that, and where it cannot be trusted, it calls the exact function.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from rbcv_core.jit import compiled
from rbcv_core.records import Floats, Integers
from rbcv_core.variables.discrete import places
from rbcv_core.variables.normal import PER_UNIT

REACH = 8.5  # Tables end here, just beyond the farthest draw.
TOLERANCE = 1e-12  # relative: a hundredth of the narrowest interval
_DEGREE = 9  # With a lower one, pieces fail and their draws are slow: see benchmarks/laws.py.
_PIECES = round(2 * REACH * PER_UNIT)
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_CHECKS = np.array([-0.999, -0.3, 0.3, 0.999])  # near extrema of the interpolation's error
EVALUATIONS = _PIECES * (len(_NODES) + len(_CHECKS))  # what a table costs to build
_LARGEST_SHIFT = 1e-4  # of a draw, for noise: polynomials through more might not increase
_MOST_COUNTS = 1 << 18  # in one staircase


def _exact_at(exact: Callable[..., Floats], z: Floats, g: Floats, shapes: tuple[Floats, ...]) -> Floats:
    """Fills in the NaNs of `z`."""
    if (missing := np.isnan(z)).any():
        z[missing] = exact(*(np.broadcast_to(part, z.shape)[missing] for part in (g, *shapes)))
    return z


def _distinct(shapes: tuple[Floats, ...]) -> tuple[Floats, Integers]:
    """The distinct sets of shapes, (shapes, sets), and the set of each entry."""
    if not shapes:
        return np.empty((0, 1)), np.zeros(1, dtype=np.int64)
    sets, which = np.unique(np.concatenate(np.broadcast_arrays(*shapes)), axis=1, return_inverse=True)
    return sets, which.ravel().astype(np.int64)


class Polynomials:
    """On each piece, a polynomial interpolates log |z| or else z. It is kept if it meets `TOLERANCE` between nodes.

    If the exact function itself errs as if by the probability `noise`, the polynomial may differ from it by as much.
    """

    def __init__(self, exact: Callable[..., Floats], shapes: tuple[Floats, ...], centre: float, noise: float) -> None:
        self.exact, self.shapes, self.centre = exact, shapes, centre
        sets, which = _distinct(shapes)
        self._offsets = which * _PIECES
        g = (np.arange(_PIECES)[:, None] + (np.append(_NODES, _CHECKS) + 1) / 2) / PER_UNIT - REACH + centre
        z = exact(np.repeat(g[None], sets.shape[1], axis=0), *sets[:, :, None, None])
        known, checked = z[..., : len(_NODES)], z[..., len(_NODES) :]
        # Each form is z = sign * exp(p) or z = p, for a polynomial p.
        signs = np.copysign(1.0, known[..., :1])
        logarithmic, plain = _interpolate(np.log(signs * known)), _interpolate(known)
        powers = polynomial.polyvander(_CHECKS, _DEGREE).T
        shift = np.minimum(noise * np.sqrt(2 * np.pi) * np.exp(g[:, 0] ** 2 / 2), _LARGEST_SHIFT)
        slack = shift * PER_UNIT * np.abs(known[..., -1] - known[..., 0])
        error = np.abs(signs * np.exp(logarithmic @ powers) - checked)
        by_logarithm = (error <= TOLERANCE * np.abs(checked) + slack[..., None]).all(axis=2)
        error, size = np.abs(plain @ powers - checked).max(axis=2), np.abs(known).max(axis=2)
        plain[~(error <= TOLERANCE * size + slack)] = np.nan
        table = np.dstack([np.where(by_logarithm[..., None], logarithmic, plain), signs[..., 0] * by_logarithm])
        table[size == 0, 0], table[size == 0, -1] = -np.inf, signs[size == 0, 0]  # A zero keeps its sign.
        self._table = table.reshape(-1, _DEGREE + 2)

    def __call__(self, g: Floats) -> Floats:
        offsets = np.resize(self._offsets, g.shape[1])
        return _exact_at(
            self.exact,
            _evaluate(self._table, offsets, np.require(g, requirements=["C", "W"]), self.centre),
            g,
            self.shapes,
        )


@compiled
def _evaluate(table: Floats, offsets: Integers, g: Floats, centre: float) -> Floats:
    """A row of `table` holds a piece's coefficients, and then the sign of z if they give its logarithm, or else 0."""
    z = np.full(g.shape, np.nan)
    for i in range(g.shape[0]):
        for j in range(g.shape[1]):
            position = (g[i, j] - centre) * PER_UNIT
            if abs(position) < _PIECES // 2:
                start = np.floor(position)
                piece, t = offsets[j] + int(start) + _PIECES // 2, 2 * (position - start) - 1
                value = table[piece, _DEGREE]
                for power in range(_DEGREE - 1, -1, -1):
                    value = value * t + table[piece, power]
                z[i, j] = table[piece, -1] * np.exp(value) if table[piece, -1] else value
    return z


def _interpolate(values: Floats) -> Floats:
    """Coefficients by rising power, through `values` at the nodes. Taking one value off first saves their digits."""
    flat = (values - values[..., :1]).reshape(-1, len(_NODES))
    coefficients = np.linalg.solve(polynomial.polyvander(_NODES, _DEGREE), flat.T).T.reshape(values.shape)
    coefficients[..., 0] += values[..., 0]
    return np.asarray(coefficients, dtype=np.float64)


class Staircase:
    """For a law on whole numbers: the scores of its counts, among which a draw is looked up."""

    def __init__(
        self, exact: Callable[..., Floats], score: Callable[..., Floats], shapes: tuple[Floats, ...], centre: float
    ) -> None:
        self.exact, self.shapes, self._stairs = exact, shapes, []
        sets, which = _distinct(shapes)
        for index, row in enumerate(sets.T):
            first, middle, last = exact(centre + np.array([-REACH, 0, REACH]), *row)
            first = max(first, middle - _MOST_COUNTS // 2)
            counts = np.arange(first - 1, min(last, first + _MOST_COUNTS) + 1) if np.isfinite(first) else np.zeros(1)
            columns = np.flatnonzero(which == index) if sets.shape[1] > 1 else slice(None)
            values = np.concatenate([[np.nan], counts[1:], [np.nan]])
            self._stairs.append((columns, np.maximum.accumulate(score(counts, *row)), values))

    def __call__(self, g: Floats) -> Floats:
        k = np.empty(g.shape)
        for columns, scores, values in self._stairs:
            k[:, columns] = values[places(scores, g[:, columns])]
        return _exact_at(self.exact, k, g, self.shapes)
