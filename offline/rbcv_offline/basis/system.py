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
    operators: list[Matrix]
    labels: list[str]  # for each operator term, the spec key that it comes from
    loads: Floats  # (terms, unknowns)
    outputs: dict[str, Floats]
    symmetric: bool = True

    @property
    def unknowns(self) -> int:
        return int(self.loads.shape[1])

    @cached_property
    def thetas(self) -> CoefficientFunction:
        return CoefficientFunction(self.coefficients, self.space)

    @cached_property
    def _layout(self) -> tuple[Matrix, Any, Any]:
        """The terms' entries on their common pattern, so that assembly is one product."""
        terms, n = [sparse.coo_array(operator) for operator in self.operators], self.unknowns
        keys = np.concatenate([term.col.astype(np.int64) * n + term.row for term in terms])
        pattern, position = np.unique(keys, return_inverse=True)
        owner = np.repeat(np.arange(len(terms)), [term.nnz for term in terms])
        data = np.concatenate([term.data for term in terms])
        entries = sparse.csr_array((data, (position, owner)), shape=(len(pattern), len(terms)))
        starts = np.searchsorted(pattern, np.arange(n + 1) * n)
        return entries, (pattern % n).astype(np.int32), starts.astype(np.int32)

    def assemble(self, theta: Floats) -> Matrix:
        entries, rows, starts = self._layout
        return sparse.csc_array((entries @ theta, rows, starts), shape=(self.unknowns, self.unknowns))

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
