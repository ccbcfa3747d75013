"""One certified reduced solve: the kernel against batched numpy, on the same basis."""

import numpy as np

from benchmarks.fin import Fin
from benchmarks.timing import compare, row, seconds
from rbcv_core.models.coefficients import Thetas
from rbcv_core.models.coercivity import coercivity_bound
from rbcv_core.models.reduced import ReducedModel
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Key, Stream
from rbcv_offline.designs import sample_set

BATCH = 1024


class BatchedNumpy:
    """The compliant output and its bound, by matrix products and `numpy.linalg.solve`."""

    def __init__(self, model: ReducedModel, size: int) -> None:
        system, terms = model.primal, model.primal.lower.shape[1]
        rows, columns = np.tril_indices(size)
        full = np.zeros((terms, size, size))
        full[:, rows, columns] = full[:, columns, rows] = system.lower[: len(rows)].T
        self.matrices, self.load, self.proofs = full.reshape(terms, -1), system.load[:size, 0], model.proofs
        self.residual = np.ascontiguousarray(system.residual[system.starts < 1 + size * terms, : 1 + size * terms].T)

    def __call__(self, thetas: Thetas) -> tuple[Floats, Floats]:
        theta, size = thetas.operator, len(self.load)
        solutions = np.linalg.solve((theta @ self.matrices).reshape(-1, size, size), self.load)
        terms = (solutions[:, :, None] * theta[:, None, :]).reshape(len(theta), -1)
        residuals = self.residual[0] - terms @ self.residual[1:]
        gap = np.einsum("ij,ij->i", residuals, residuals) / coercivity_bound(self.proofs, theta)
        return solutions @ self.load + gap / 2, gap / 2


def run(fin: Fin) -> None:
    model, size = fin.model, fin.plan.fine
    thetas = model.thetas("root", *sample_set(model.space, Key(0, Stream.VERIFY), BATCH))
    peer, square = BatchedNumpy(model, size), np.ones((384, 384))
    np.testing.assert_allclose(model.certify("root", thetas, size).values, peer(thetas)[0], rtol=1e-8)
    ours, theirs, product = seconds(
        lambda: model.certify("root", thetas, size), lambda: peer(thetas), lambda: square @ square
    )
    compare(
        f"One reduced solve with its bound, N = {size}", ours / BATCH, "batched numpy", theirs / BATCH, "4 times faster"
    )
    terms = thetas.operator.shape[1]
    residual = np.maximum(1 + size * terms - model.primal.starts, 0).sum()
    rate = 2 * (terms * size * (size + 1) / 2 + size**3 / 6 + size**2 + residual) * BATCH / ours
    peak = 2 * len(square) ** 3 / product
    row(
        "The kernel's flop rate",
        f"{rate / 1e9:.0f} Gflop/s",
        f"matrix product {peak / 1e9:.0f} Gflop/s",
        f"{rate / peak:.0%}",
        "",
    )
