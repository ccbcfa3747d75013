"""Projects an affine system onto a basis that grows one snapshot at a time."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbcv_core.jit import compiled
from rbcv_core.models.projected import SPARSE_COST, AssembledResidual, ProjectedSystem
from rbcv_core.records import Floats, Integers
from rbcv_offline.basis.system import Matrix

_DEPENDENT = 1e-11
_MOST_PASSES = 8


class OrthonormalRows:
    """Vectors, orthonormal in an inner product, in an array that doubles as needed."""

    def __init__(self, inner_product: Matrix) -> None:
        self.inner_product = inner_product
        self._storage = np.empty((16, inner_product.shape[0]))
        self._count = 0

    @property
    def rows(self) -> Floats:
        return self._storage[: self._count]

    def norms(self, vectors: Floats) -> Floats:
        squares = np.einsum("ij,ji->i", vectors, self.inner_product @ vectors.T)
        return np.asarray(np.sqrt(np.maximum(squares, 0)))

    def _pass(self, vectors: Floats) -> Floats:
        step: Floats = self.rows @ (self.inner_product @ vectors.T)
        vectors -= step.T @ self.rows
        return step

    def remove_from(self, vectors: Floats) -> Floats:
        """Subtract, in place, each row's part in the span. Returns its coordinates, (basis, vectors)."""
        return self._pass(vectors) + self._pass(vectors)  # One pass loses orthogonality when little is left.

    def add(self, vector: Floats) -> bool:
        """Extend the span by `vector`; False if it lies in it, up to round-off."""
        rest = np.array([vector])
        before = self.norms(rest)[0]
        self._pass(rest)
        # In an ill-conditioned inner product, what two passes leave may still lie in the span.
        for _ in range(_MOST_PASSES):
            removed, after = np.linalg.norm(self._pass(rest)), self.norms(rest)[0]
            if not after > _DEPENDENT * before:
                return False
            if removed < 1e-3 * after:
                break
        else:
            return False
        if self._count == len(self._storage):
            grown = np.empty((2 * self._count, len(vector)))
            grown[: self._count] = self._storage
            self._storage = grown
        self._storage[self._count] = rest[0] / after
        self._count += 1
        return True


@compiled
def _absolute_form(starts: Integers, columns: Integers, entries: Floats, sizes: Floats) -> float:
    totals = np.zeros(sizes.shape[1])
    for row in range(len(sizes)):
        for k in range(starts[row], starts[row + 1]):
            for vector in range(len(totals)):
                totals[vector] += abs(entries[k]) * sizes[row, vector] * sizes[columns[k], vector]
    return float(totals.max())


def sensitivity(operators: list[Matrix], vectors: Floats) -> Floats:
    """For each term A, the largest |v|' |A| |v| over the rows v of `vectors`."""
    sizes = np.ascontiguousarray(np.abs(vectors).T)
    return np.array([_absolute_form(term.indptr, term.indices, term.data, sizes) for term in operators])


class Projection:
    """`negligible` is the share of a residual term's norm that may be bounded instead of stored."""

    def __init__(
        self,
        operators: list[Matrix],
        loads: Floats,
        inner_product: Matrix,
        riesz: Any,
        negligible: float,
        symmetric: bool,
    ) -> None:
        self.operators, self.loads, self.symmetric = operators, loads, symmetric
        self.riesz, self.negligible = riesz, negligible
        self.basis = OrthonormalRows(inner_product)
        self._residual_basis = OrthonormalRows(inner_product)
        self._lower, self._upper = [np.empty((0, len(operators)))], [np.empty((0, len(operators)))]
        self._blocks: list[Floats] = []
        self._slack: list[Floats] = []
        self._sensitivity = np.zeros(len(operators))
        self._expanding = True
        self._expansion: tuple[Floats, Integers] | None = None
        self._add_residual_terms(loads)

    def __len__(self) -> int:
        return len(self.basis.rows)

    def images(self, vector: Floats, *, transposed: bool = False) -> Floats:
        """Each term applied to `vector`, (terms, unknowns)."""
        return np.array([vector @ term if transposed else term @ vector for term in self.operators])

    def extend(self, snapshot: Floats) -> bool:
        if not self.basis.add(snapshot):
            return False
        rows = self.basis.rows
        images = self.images(rows[-1])
        if self.symmetric:
            self._lower.append(rows @ images.T)
        else:
            self._lower.append(rows @ self.images(rows[-1], transposed=True).T)
            self._upper.append(rows @ images.T)
        self._expanding = self._expanding and not self._assembly_is_cheaper()
        if self._expanding:
            self._add_residual_terms(images)
        unit = snapshot[None] / self.basis.norms(snapshot[None])[0]
        self._sensitivity = np.maximum(self._sensitivity, sensitivity(self.operators, unit))
        return True

    def _assembly_is_cheaper(self) -> bool:
        entries = sum(term.nnz for term in self.operators) + self.riesz.nnz // 2
        cheaper = self.basis.rows.size + SPARSE_COST * entries < sum(block.size for block in self._blocks)
        return bool(cheaper and (self.riesz.perm_r == self.riesz.perm_c).all())  # Only then is it L D L'.

    @cached_property
    def _assembled(self) -> AssembledResidual:
        """Without its basis."""
        order, terms = np.argsort(self.riesz.perm_r), len(self.operators)
        whole, factor = sparse.hstack(self.operators, "csr")[order], sparse.tril(self.riesz.L, -1, "csr")
        whole.eliminate_zeros()
        term, column = np.divmod(whole.indices.astype(np.int64), whole.shape[1] // terms)
        return AssembledResidual(
            basis=np.empty((len(order), 0)),
            load=self.loads.T[order],
            operator=(whole.indptr.astype(np.int64), column.astype(np.int32), term.astype(np.int32), whole.data),
            factor=(
                factor.indptr.astype(np.int64),
                factor.indices.astype(np.int32),
                factor.data,
                1 / self.riesz.U.diagonal(),
            ),
        )

    def _add_residual_terms(self, functionals: Floats) -> None:
        span = self._residual_basis
        rest = np.ascontiguousarray(self.riesz.solve(functionals.T).T)
        floors = self.negligible * span.norms(rest)
        coordinates = [span.remove_from(rest)]
        untried = np.ones(len(rest), dtype=bool)
        while (wanted := untried & ((norms := span.norms(rest)) > floors)).any():
            largest = np.argmax(np.where(wanted, norms, 0))
            untried[largest] = False
            if span.add(rest[largest]):
                coordinates.append((rest @ (span.inner_product @ span.rows[-1]))[None])
                rest -= coordinates[-1].T * span.rows[-1]
        block = np.concatenate(coordinates)
        if (norms > floors).any():  # Round-off has left parts that lie in the span.
            block += span.remove_from(rest)
            norms = span.norms(rest)
        self._blocks.append(block)
        self._expansion = None
        self._slack.append(norms)

    def _joined_blocks(self) -> tuple[Floats, Integers]:
        rank = len(self._residual_basis.rows)
        residual, starts = np.zeros((rank, sum(map(len, self._slack)))), np.zeros(rank, dtype=np.int64)
        column = known = 0
        for block in self._blocks:
            residual[: len(block), column : column + block.shape[1]] = block
            starts[known : len(block)] = column
            column, known = column + block.shape[1], len(block)
        return residual, starts

    def projected(self) -> ProjectedSystem:
        residual, starts = self._expansion = self._expansion or self._joined_blocks()
        return ProjectedSystem(
            lower=np.concatenate(self._lower),
            upper=np.concatenate(self._upper),
            load=self.basis.rows @ self.loads.T,
            residual=residual,
            starts=starts,
            slack=np.concatenate(self._slack),
            sensitivity=self._sensitivity,
            assembled=None if self._expanding else self._assembled.replaced(basis=self.basis.rows.T),
        )


class CrossTerms:
    """The primal residual's terms, tested with a dual basis; kept up to date as both grow."""

    def __init__(self, primal: Projection, dual: Projection) -> None:
        self.primal, self.dual = primal, dual
        self._terms = np.empty((0, 0, len(primal.operators)))

    def matrix(self) -> Floats:
        trial, test = self.primal.basis.rows, self.dual.basis.rows
        known_test, known_trial, count = self._terms.shape
        terms = np.empty((len(test), len(trial), count))
        terms[:known_test, :known_trial] = self._terms
        for i in range(known_trial, len(trial)):
            terms[:, i] = test @ self.primal.images(trial[i]).T
        for i in range(known_test, len(test)):
            terms[i] = trial @ self.dual.images(test[i]).T
        self._terms = terms
        return np.hstack([test @ self.primal.loads.T, terms.reshape(len(test), len(trial) * count)])
