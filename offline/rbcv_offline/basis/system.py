"""A general affine system A(theta) u = f(theta), and its full solution. It knows nothing of meshes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rbcv_core.errors import EvaluationError
from rbcv_core.models.coefficients import CoefficientFunction, Coefficients
from rbcv_core.models.coercivity import CoercivityProof
from rbcv_core.records import Floats
from rbcv_core.variables.space import Space

Matrix = Any  # a scipy sparse array


def factorise(matrix: Matrix) -> Any:
    """Sparse LU with pivots on the diagonal, as a coercive matrix allows. Raises `RuntimeError` if singular."""
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        options={"SymmetricMode": True},
    )


@dataclass(frozen=True)
class Geometry:
    """The inner product that errors are measured in, and proofs of coercivity with respect to it."""

    inner_product: Matrix
    proofs: list[CoercivityProof]


@dataclass(frozen=True)
class AffineSystem:
    space: Space
    coefficients: Coefficients
    operators: list[Matrix]  # in CSR form
    labels: list[str]  # for each operator term, the spec key that it comes from
    loads: Floats  # (terms, unknowns)
    outputs: dict[str, Floats]
    symmetric: bool = True

    def __post_init__(self) -> None:
        for term in self.operators:
            term.sum_duplicates()

    @property
    def unknowns(self) -> int:
        return int(self.loads.shape[1])

    @cached_property
    def thetas(self) -> CoefficientFunction:
        return CoefficientFunction(self.coefficients, self.space)

    @cached_property
    def _layout(self) -> tuple[Matrix, list[Any]]:
        """The terms' common pattern, and where each term's entries lie in it."""

        def keys(matrix: Matrix) -> Any:
            return np.repeat(np.arange(self.unknowns) * self.unknowns, np.diff(matrix.indptr)) + matrix.indices

        terms = (
            sparse.csr_array((np.ones(term.nnz), term.indices, term.indptr), term.shape) for term in self.operators
        )
        pattern = sum(terms, sparse.csr_array(self.operators[0].shape))
        pattern.sum_duplicates()
        known = keys(pattern)
        return pattern, [np.searchsorted(known, keys(term)).astype(pattern.indices.dtype) for term in self.operators]

    def assemble(self, theta: Floats) -> Matrix:
        pattern, positions = self._layout
        data = np.zeros(pattern.nnz)
        for value, term, where in zip(theta, self.operators, positions, strict=True):
            data[where] += value * term.data
        return sparse.csr_array((data, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)

    def solve(self, parameters: Floats, draws: Floats, duals: tuple[str, ...] = ()) -> list[Floats]:
        """The solution at one sample, given as rows; then the dual solution of each named output."""
        thetas = self.thetas(next(iter(self.outputs)), parameters, draws)
        try:
            factors = factorise(self.assemble(thetas.operator[0]))
        except RuntimeError:
            raise EvaluationError(f"the system is singular at {self.space.describe(parameters, draws, 0)}") from None
        return [
            factors.solve(thetas.load[0] @ self.loads),
            *(factors.solve(self.outputs[o], "T") for o in duals),
        ]

    def truth(self, parameters: Floats, draws: Floats) -> dict[str, float]:
        """Every output of the full model at one sample, given as rows."""
        solution = self.solve(parameters, draws)[0]
        values = {}
        for name, vector in self.outputs.items():
            thetas = self.thetas(name, parameters, draws)
            values[name] = float(thetas.factor[0] * (vector @ solution) + thetas.offset[0])
        return values
