"""Rewrites the ways in which finite-element codes export Dirichlet nodes. The solution stays the same."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rbcv_core.records import Floats
from rbcv_offline.basis.system import AffineSystem, Matrix

_PENALTY, _KEPT = 1e8, 1e3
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


def columns_cleared(system: AffineSystem) -> AffineSystem:
    """Where a row holds only its diagonal, the node's value is known, and its column moves to the load.

    Left in place, such columns make a symmetric operator non-symmetric, and often not coercive.
    """
    rows, columns = np.zeros((2, system.unknowns))
    for term in system.operators:
        sizes = abs(_coupling(term))
        rows, columns = rows + sizes.sum(axis=1), columns + sizes.sum(axis=0)
    nodes = np.flatnonzero((rows == 0) & (columns > 0))
    diagonals = np.array([term.diagonal()[nodes] for term in system.operators])
    loaded = system.loads[:, nodes].any(axis=0)
    # A node's value is its load over its diagonal. Nodes that share that divisor share their load terms.
    weights = diagonals[:, np.argmax(loaded)] if loaded.any() else np.zeros(len(diagonals))
    sources = system.coefficients.operator
    divisor = " + ".join(f"{float(w)!r} * ({source})" for w, source in zip(weights, sources, strict=True) if w)
    usable = 0 < len(divisor) <= _LONGEST_DIVISOR and np.count_nonzero(weights) <= _MOST_DIVISOR_TERMS
    cleared = np.zeros(system.unknowns)
    cleared[nodes[~loaded | (usable & (diagonals == weights[:, None]).all(axis=0))]] = 1
    if not cleared.any():
        return system

    moved = [_coupling(term) @ sparse.diags_array(cleared) for term in system.operators]
    loads: list[tuple[str, Floats]] = list(zip(system.coefficients.load, system.loads, strict=True))
    loads += [
        (f"({source}) * ({coefficient}) / ({divisor})", image)
        for coefficient, load in loads
        for source, part in zip(sources, moved, strict=True)
        if (image := -(part @ load)).any()
    ]
    return replace(
        system,
        operators=[(term - part).tocsr() for term, part in zip(system.operators, moved, strict=True)],
        loads=np.array([load for _, load in loads]),
        coefficients=system.coefficients.replaced(load=[coefficient for coefficient, _ in loads]),
    )
