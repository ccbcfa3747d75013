"""Matrices whose rows differ hugely in size, as with a penalty on Dirichlet nodes or with mixed units."""

import numpy as np
from scipy import sparse

from rbcv_offline.basis.system import Matrix

_PENALTY, _KEPT = 1e8, 1e3


def beyond_round_off(part: Matrix, matrix: Matrix, share: float) -> Matrix:
    """The entries of `part` above `share` of what `matrix` holds in the smaller of their row and column."""
    sizes = abs(matrix).maximum(abs(matrix.T)).max(axis=1).toarray().ravel()
    entries = sparse.coo_array(part)
    kept = np.abs(entries.data) > share * np.minimum(sizes[entries.row], sizes[entries.col])
    return sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), part.shape)


def split_penalty(term: Matrix) -> list[Matrix]:
    """Terms that add up to `term`. A penalty gets its own, or its round-off would count against all the others."""
    diagonal = term.diagonal()
    if not diagonal.any():
        return [term]
    coupling = term - sparse.diags_array(diagonal)
    usual = np.maximum((abs(coupling) + abs(coupling.T)).sum(axis=1), np.median(np.abs(diagonal[diagonal != 0])))
    # What stays behind is large enough to keep a semidefinite term so.
    rest = np.where(diagonal > _PENALTY * usual, _KEPT * usual, diagonal)
    if (rest == diagonal).all():
        return [term]
    return [(coupling + sparse.diags_array(rest)).tocsr(), sparse.diags_array(diagonal - rest).tocsr()]
