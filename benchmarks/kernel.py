"""One certified reduced solve: the kernel against batched numpy, on the same basis."""

import numpy as np

from benchmarks.timing import duration, row, seconds
from rbcv_core.estimation.streams import Key, Stream
from rbcv_core.models.coefficients import Thetas
from rbcv_core.models.coercivity import coercivity_bound
from rbcv_core.models.reduced import ReducedModel
from rbcv_core.records import Floats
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


def run(model: ReducedModel) -> None:
    thetas = model.thetas("root", *sample_set(model.space, Key(0, Stream.VERIFY), BATCH))
    for size in (12, max(model.sizes)):
        peer = BatchedNumpy(model, size)
        np.testing.assert_allclose(model.certify("root", thetas, size).values, peer(thetas)[0], rtol=1e-8)
        ours, theirs = seconds(lambda: model.certify("root", thetas, size), lambda: peer(thetas))  # noqa: B023
        row(
            f"Certified sample, N = {size}",
            duration(ours / BATCH),
            f"numpy {duration(theirs / BATCH)}",
            f"{theirs / ours:.1f} times faster",
        )
