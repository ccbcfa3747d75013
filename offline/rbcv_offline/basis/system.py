"""A general affine system A(theta) u = f(theta), and its full solution. It knows nothing of meshes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rbcv_core.contract.variables import entry_labels
from rbcv_core.errors import EvaluationError
from rbcv_core.models.coefficients import CoefficientFunction, Coefficients, Scaling
from rbcv_core.models.coercivity import CoercivityProof
from rbcv_core.records import Floats
from rbcv_core.variables.space import Space

Matrix = Any  # a scipy sparse array

_MOST_DUALS = 8  # Each dual basis costs a build and a query about as much again as the primal one.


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
    outputs: dict[str, Any]  # a vector, or for an array output a sparse matrix with a row for each entry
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
    def functionals(self) -> Matrix:
        """A row for each entry of each output."""
        return sparse.vstack(
            [sparse.csr_array(rows.reshape(-1, self.unknowns)) for rows in self.outputs.values()], "csr"
        )

    @cached_property
    def entries(self) -> dict[str, str]:
        """The label of each row of `functionals`, and its output's name."""
        widths = {name: rows.shape[0] if rows.ndim == 2 else 1 for name, rows in self.outputs.items()}
        return {label: name for name, width in widths.items() for label in entry_labels(name, width)}

    @cached_property
    def compliances(self) -> dict[str, float]:
        """For each scalar output that is a multiple of a symmetric system's only load vector, that multiple."""
        load = self.loads[0]
        if not self.symmetric or len(self.loads) > 1 or not load.any():
            return {}
        ratios = {name: float(row @ load / (load @ load)) for name, row in self.outputs.items() if row.ndim == 1}
        return {n: ratio for n, ratio in ratios.items() if np.allclose(self.outputs[n], ratio * load, 1e-14, 0)}

    @cached_property
    def dual_outputs(self) -> list[str]:
        """The outputs that get a dual basis: the other scalars, if they are few."""
        scalars = [name for name, row in self.outputs.items() if row.ndim == 1 and name not in self.compliances]
        return scalars if len(scalars) <= _MOST_DUALS else []

    @cached_property
    def first_order_outputs(self) -> list[str]:
        """The rest, which are bounded by the primal residual alone."""
        return [name for name in self.outputs if name not in self.compliances and name not in self.dual_outputs]

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling(self.coefficients, self.space, list(self.entries.values()))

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
        """The solution at one sample, given as rows; then the dual solution of each named entry."""
        thetas = self.thetas.at(parameters, draws)
        try:
            factors = factorise(self.assemble(thetas.operator[0]))
        except RuntimeError:
            raise EvaluationError(f"the system is singular at {self.space.describe(parameters, draws, 0)}") from None
        vectors = (self.functionals[[list(self.entries).index(label)]].toarray()[0] for label in duals)
        return [factors.solve(thetas.load[0] @ self.loads), *(factors.solve(vector, "T") for vector in vectors)]

    def measure(self, solutions: Floats, parameters: Floats, draws: Floats) -> Floats:
        """Every entry, (samples, entries), of `solutions` (samples, unknowns)."""
        thetas = self.thetas.at(parameters, draws, self._scaling)
        return self._scaling.values((self.functionals @ solutions.T).T, thetas)

    def truth(self, parameters: Floats, draws: Floats) -> dict[str, float]:
        """Every entry of the full model at one sample, given as rows."""
        values = self.measure(self.solve(parameters, draws)[0][None], parameters, draws)
        return dict(zip(self.entries, values[0].tolist(), strict=True))
