"""Proved bounds on the eigenvalues of sparse symmetric pencils.

Lanczos proposes a bound, and the signs of the pivots of a sparse factorisation prove it (Sylvester's law).
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from rbcv_core.records import Integers
from rbcv_offline.basis.system import Matrix, factorise

_ROUND_OFF = 1e-12  # A semidefinite matrix is definite once this share of its diagonal is added.
_REGULARISATION = 1e-9
_DENSE = 200
_MARGINS = (0.005, 0.03, 0.2, 1.0)


def support(matrix: Matrix) -> Integers:
    """The rows that hold an entry."""
    return np.flatnonzero(abs(matrix).sum(axis=1))


def beyond_round_off(part: Matrix, matrix: Matrix, share: float) -> Matrix:
    """The entries of `part` above `share` of what `matrix` holds in the smaller of their row and column.

    Not of its largest entry: with a penalty or mixed units, rows differ by many orders of magnitude.
    """
    sizes = abs(matrix).maximum(abs(matrix.T)).max(axis=1).toarray().ravel()
    entries = sparse.coo_array(part)
    kept = np.abs(entries.data) > share * np.minimum(sizes[entries.row], sizes[entries.col])
    return sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), part.shape)


def _within(matrix: Matrix, rows: Integers) -> Matrix:
    return sparse.csr_array(matrix)[rows][:, rows]


def definite(matrix: Matrix, slack: float = -_ROUND_OFF) -> bool:
    """Whether the matrix is positive definite with `slack` times its diagonal added: by default, safely so."""
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        return False
    shifted = matrix + sparse.diags_array(slack * diagonal)
    if (abs(shifted).sum(axis=1) < 2 * shifted.diagonal()).all():  # Diagonal dominance needs no factorisation.
        return True
    try:
        factors = factorise(shifted)
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def semidefinite(matrix: Matrix) -> bool:
    rows = support(matrix)
    return not len(rows) or definite(_within(matrix, rows), _ROUND_OFF)


class Pencil:
    """Compares symmetric matrices with one that is positive semidefinite."""

    def __init__(self, reference: Matrix) -> None:
        self.rows = support(reference)
        self.reference = _within(reference, self.rows)
        self._regular = self.reference + sparse.diags_array(_REGULARISATION * self.reference.diagonal())
        self._factors: Any = None

    def _extremes(self, matrix: Matrix) -> tuple[float, float]:
        count = len(self.rows)
        if count <= _DENSE:
            values = linalg.eigh(matrix.toarray(), self._regular.toarray(), eigvals_only=True)
            return float(values[0]), float(values[-1])
        self._factors = self._factors or factorise(self._regular)
        inverse = LinearOperator(matrix.shape, self._factors.solve, dtype=np.float64)
        start = np.random.default_rng(0).standard_normal(count)

        def largest(shifted: Matrix, tolerance: float) -> float:
            found = eigsh(shifted, 1, self._regular, Minv=inverse, v0=start, tol=tolerance, return_eigenvectors=False)
            return float(found[0])

        # Shifted away from zero, since ARPACK's tolerance is relative.
        radius = 2 * abs(largest(matrix, 0.1))
        low = radius - largest(radius * self._regular - matrix, 1e-3)
        return low, largest(radius * self._regular + matrix, 1e-3) - radius

    def bounds(self, matrix: Matrix) -> tuple[float, float] | None:
        """(low, high) with low * reference <= matrix <= high * reference; None if there are none."""
        rows = support(matrix)
        if not len(rows):
            return 0.0, 0.0
        if not np.isin(rows, self.rows).all():
            return None
        matrix = _within(matrix, self.rows)
        try:
            low, high = self._extremes(matrix)
        except (ArpackError, linalg.LinAlgError):
            return None
        radius = max(-low, high)
        above, below = self._proved(matrix, high, radius), self._proved(-matrix, -low, radius)
        return None if above is None or below is None else (-below, above)

    def _proved(self, matrix: Matrix, estimate: float, radius: float) -> float | None:
        """The least of a few numbers t near `estimate` with matrix <= t * reference."""
        candidates = {estimate + margin * radius for margin in _MARGINS}
        if estimate < 0.01 * radius:  # The sign matters most, and must not drown in the margin.
            candidates |= {0.0, *(share * min(estimate, 0.0) for share in (0.95, 0.7, 0.2))}
        return next((t for t in sorted(candidates) if semidefinite(t * self.reference - matrix)), None)
