"""Rewrites the ways in which finite-element codes export Dirichlet nodes. The solution stays the same."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rbcv_core.records import Floats
from rbcv_offline.basis.system import AffineSystem, Matrix

_PENALTY, _KEPT = 1e8, 1e3
_MOST_DIVISORS = 32
_LONGEST_DIVISOR, _MOST_DIVISOR_TERMS = 4000, 100  # well within what an expression may have


def _coupling(term: Matrix) -> Matrix:
    return (term - sparse.diags_array(term.diagonal())).tocsr()


def _penalty_apart(term: Matrix) -> list[Matrix]:
    diagonal, coupling = term.diagonal(), _coupling(term)
    if not diagonal.any():
        return [term]
    sizes = abs(coupling) + abs(coupling.T)
    # What a node's diagonal would be without a penalty. The last measure does not depend on the neighbours' units.
    inverse = np.divide(1, np.abs(diagonal), out=np.zeros(len(diagonal)), where=diagonal != 0)
    usual = np.maximum(sizes.sum(axis=1), np.median(np.abs(diagonal[diagonal != 0])))
    usual = np.maximum(usual, sizes.power(2) @ inverse)
    # What stays behind is large enough to keep a semidefinite term so.
    rest = np.where(diagonal > _PENALTY * usual, _KEPT * usual, diagonal)
    if (rest == diagonal).all():
        return [term]
    return [(coupling + sparse.diags_array(rest)).tocsr(), sparse.diags_array(diagonal - rest).tocsr()]


def penalties_apart(system: AffineSystem) -> AffineSystem:
    """A penalty becomes a term of its own. Otherwise its round-off would count against all other entries."""
    parts = [(q, part) for q, term in enumerate(system.operators) for part in _penalty_apart(term)]
    return replace(
        system,
        operators=[part for _, part in parts],
        labels=[system.labels[q] for q, _ in parts],
        coefficients=system.coefficients.replaced(operator=[system.coefficients.operator[q] for q, _ in parts]),
    )


def _divisor(weights: Floats, coefficients: list[str]) -> str:
    """An expression for the weighted sum; empty if it is zero, or too long to be one."""
    text = " + ".join(f"{float(w)!r} * ({c})" for w, c in zip(weights, coefficients, strict=True) if w)
    return text if len(text) <= _LONGEST_DIVISOR and np.count_nonzero(weights) <= _MOST_DIVISOR_TERMS else ""


def columns_cleared(system: AffineSystem) -> AffineSystem:
    """Where a row holds only its diagonal, the node's value is known, and its column moves to the load.

    Left in place, such columns make a symmetric operator non-symmetric, and often not coercive.
    """
    rows, columns = np.zeros((2, system.unknowns))
    for term in system.operators:
        sizes = abs(_coupling(term))
        rows, columns = rows + sizes.sum(axis=1), columns + sizes.sum(axis=0)
    held, loaded = (rows == 0) & (columns > 0), system.loads.any(axis=0)
    if not held.any():
        return system

    # A node's value is its load over its diagonal. Nodes whose diagonals are in proportion share their load terms.
    nodes, cleared = np.flatnonzero(held & loaded), held & ~loaded
    diagonals = np.array([term.diagonal()[nodes] for term in system.operators])
    scales = np.maximum(np.abs(diagonals).max(axis=0), 1e-300)
    kinds, kind_of = np.unique(diagonals / scales, axis=1, return_inverse=True)
    coefficients, couplings = system.coefficients, [_coupling(term) for term in system.operators]
    loads: list[tuple[str, Floats]] = list(zip(coefficients.load, system.loads, strict=True))
    for kind, weights in enumerate(kinds.T[:_MOST_DIVISORS]):
        if divisor := _divisor(weights, coefficients.operator):
            members, shares = kind_of.ravel() == kind, np.zeros(system.unknowns)
            cleared[nodes[members]], shares[nodes[members]] = True, 1 / scales[members]
            loads += [
                (f"({outer}) * ({inner}) / ({divisor})", image)
                for inner, load in zip(coefficients.load, system.loads, strict=True)
                for outer, coupling in zip(coefficients.operator, couplings, strict=True)
                if (image := -(coupling @ (shares * load))).any()
            ]
    moved = sparse.diags_array(cleared.astype(np.float64))
    return replace(
        system,
        operators=[(term - part @ moved).tocsr() for term, part in zip(system.operators, couplings, strict=True)],
        loads=np.array([load for _, load in loads]),
        coefficients=coefficients.replaced(load=[coefficient for coefficient, _ in loads]),
    )
