"""Rewrites the ways in which finite-element codes export Dirichlet nodes. The outputs stay the same."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from rbcv_core.records import Floats, Integers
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


def penalties_apart(system: AffineSystem) -> tuple[AffineSystem, list[int]]:
    """A penalty becomes a term of its own. Otherwise its round-off would count against all other entries.

    Also returns which terms those are.
    """
    parts = [(q, part) for q, term in enumerate(system.operators) for part in _penalty_apart(term)]
    apart = replace(
        system,
        operators=[part for _, part in parts],
        labels=[system.labels[q] for q, _ in parts],
        coefficients=system.coefficients.replaced(operator=[system.coefficients.operator[q] for q, _ in parts]),
    )
    return apart, [index for index in range(1, len(parts)) if parts[index][0] == parts[index - 1][0]]


def _divisor(weights: Floats, coefficients: list[str]) -> str:
    """An expression for the weighted sum; empty if it is zero, or too long to be one."""
    text = " + ".join(f"{float(w)!r} * ({c})" for w, c in zip(weights, coefficients, strict=True) if w)
    return text if len(text) <= _LONGEST_DIVISOR and np.count_nonzero(weights) <= _MOST_DIVISOR_TERMS else ""


def _alike(diagonals: Floats, nodes: Integers, coefficients: list[str]) -> Iterator[tuple[Floats, str, Floats]]:
    """Groups the `nodes` whose `diagonals` (terms, unknowns) are in proportion, so that they can share load terms.

    Gives each group's weights, an expression d for their sum over the terms, and d over each member's diagonal.
    """
    scales = np.maximum(np.abs(diagonals[:, nodes]).max(axis=0), 1e-300)
    kinds, kind_of = np.unique(diagonals[:, nodes] / scales, axis=1, return_inverse=True)
    for kind, weights in enumerate(kinds.T[:_MOST_DIVISORS]):
        if divisor := _divisor(weights, coefficients):
            members, shares = kind_of.ravel() == kind, np.zeros(diagonals.shape[1])
            shares[nodes[members]] = 1 / scales[members]
            yield weights, divisor, shares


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

    # A node's value is its load over its diagonal.
    cleared, diagonals = held & ~loaded, np.array([term.diagonal() for term in system.operators])
    coefficients, couplings = system.coefficients, [_coupling(term) for term in system.operators]
    loads: list[tuple[str, Floats]] = list(zip(coefficients.load, system.loads, strict=True))
    for _, divisor, shares in _alike(diagonals, np.flatnonzero(held & loaded), coefficients.operator):
        cleared |= shares != 0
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


def values_lifted(system: AffineSystem, penalties: list[int]) -> AffineSystem:
    """Write u = w + sum t g, where g holds the values that the terms `penalties` prescribe, and solve for w and t.

    In the energy norm those values are so large that all the rest of u is round-off, which only a dual solution
    would recover. Each t is a load's coefficient over the penalty's, and becomes an unknown with that equation.
    """
    coefficients, diagonals = system.coefficients, np.array([term.diagonal() for term in system.operators])
    usual = np.abs(np.delete(diagonals, penalties, axis=0)).sum(axis=0)
    diagonals[np.delete(np.arange(len(diagonals)), penalties)] = 0
    whole = usual + diagonals.sum(axis=0)
    energies, held = (system.loads**2).max(axis=0) / np.where(whole > 0, whole, np.inf), diagonals.any(axis=0)
    nodes = np.flatnonzero(held & (energies > energies[~held].sum()))
    if not len(nodes):
        return system

    loads, images, lifts, equations = system.loads.copy(), [], [], []
    for weights, divisor, shares in _alike(diagonals, nodes, coefficients.operator):
        for k in np.flatnonzero((system.loads * shares).any(axis=1)):
            lifts.append(lift := shares * system.loads[k])
            loads[k, shares != 0] = 0
            # Scaled so that t counts in the norm as its lift would without the penalty.
            equations.append(np.median(usual) * (lift @ lift) * np.append(weights, np.arange(len(loads)) == k))
            images += [
                (f"({outer}) * ({coefficients.load[k]}) / ({divisor})", image)
                for q, (outer, term) in enumerate(zip(coefficients.operator, system.operators, strict=True))
                if q not in penalties and (image := -(term @ lift)).any()
            ]
    if not lifts:
        return system
    left, right = np.split(np.transpose(equations), [len(diagonals)])
    extended = sparse.hstack([sparse.eye_array(system.unknowns), sparse.csr_array(np.transpose(lifts))], "csr")
    return replace(
        system,
        operators=[
            sparse.block_diag([term, sparse.diags_array(part)], "csr")
            for term, part in zip(system.operators, left, strict=True)
        ],
        loads=np.vstack([np.hstack([loads, right]), *(np.pad(image, (0, len(lifts))) for _, image in images)]),
        outputs={name: rows @ extended for name, rows in system.outputs.items()},
        coefficients=coefficients.replaced(load=[*coefficients.load, *(coefficient for coefficient, _ in images)]),
    )
