"""An affine system projected onto a reduced basis: its solutions, and the norms of their residuals."""

from functools import cached_property

import numpy as np

from rbcv_core.models import kernel
from rbcv_core.records import Array, Floats, Record

SPARSE_COST = 3  # The time of a multiply-add through an index, in those of a dense product.


class AssembledResidual(Record):
    """The residual r = f - A V u on all n unknowns, and its dual norm |r|^2 = r' X^-1 r = sum (L^-1 r)^2 / D.

    V is the basis, and X = L D L' with a unit diagonal in L. Rows are in the order of that factorisation.
    """

    basis: Array  # (n, N)
    load: Array  # (n, Qf)
    operator: tuple[Array, Array, Array, Array]  # by rows: where each starts, and each entry's column, term and value
    factor: tuple[Array, Array, Array, Array]  # L below its diagonal, by rows: starts, columns and values; and 1 / D


class ProjectedSystem(Record):
    """An affine system on a nested basis of N vectors, orthonormal in the inner product X.

    The residual is a combination of Qf load terms and N * Q operator terms, in that order, which are
    expanded in an orthonormal residual basis (Buhr et al., arXiv:1407.8005). That costs up to (N Q)^2 / 2 a sample.
    So the expansion ends at the size M from which assembling the residual is cheaper.
    """

    lower: Array  # (N (N + 1) / 2, Q): each term's lower triangle, by rows
    upper: Array  # the upper triangles by columns; no rows if the operator is symmetric
    load: Array  # (N, Qf)
    residual: Array  # (rank, Qf + M Q): coordinates in the residual basis
    starts: Array  # (rank,): each row's first non-zero column, ascending
    slack: Array  # (Qf + M Q,): the norm of what the residual basis leaves out of each column
    sensitivity: Array  # (Q,): the largest |u|' |A_q| |u| / |u|_X^2 over the snapshots
    assembled: AssembledResidual | None = None  # for the sizes above M

    @cached_property
    def _expanded(self) -> int:
        return int((len(self.slack) - self.load.shape[1]) // self.lower.shape[1])

    def solve(self, size: int, operator: Floats, load: Floats, functionals: Floats) -> tuple[Floats, Floats]:
        """As `kernel.solve`, on at most `size` vectors. Coefficients are (terms, samples)."""
        return kernel.solve(self.lower, self.upper, self.load, min(size, len(self.load)), operator, load, functionals)

    def norms(self, operator: Floats, load: Floats, solutions: Floats) -> Floats:
        """Each residual's dual norm, or a bound on it, and each solution's norm: (samples, 2)."""
        if (whole := self.assembled) and solutions.shape[1] > self._expanded:
            arrays = (whole.basis, whole.load, whole.operator, whole.factor)
            return kernel.assembled_norms(*arrays, operator, load, solutions)
        return kernel.expanded_norms(self.residual, self.starts, self.slack, operator, load, solutions)

    def cost(self, size: int, *, bounded: bool) -> float:
        """The multiply-adds of `solve`, and of `norms` too if `bounded`."""
        size, terms = min(size, len(self.load)), self.lower.shape[1]
        work = terms * size**2 / 2 + size**3 / 4
        if not bounded:
            return float(work)
        if (whole := self.assembled) and size > self._expanded:
            return float(work + len(whole.basis) * size + SPARSE_COST * (len(whole.operator[1]) + len(whole.factor[1])))
        return float(work + np.maximum(size * terms - self.starts, 0).sum())
