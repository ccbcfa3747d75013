"""A proved lower bound on the coercivity constant, for each sample."""

import numpy as np

from rbcv_core.records import Array, Floats, Record


class CoercivityProof(Record):
    """Splits the inner product X into semidefinite pieces X_a, and each operator term A_q to match.

    It is guaranteed when lower[a, q] X_a <= A_qa <= upper[a, q] X_a as quadratic forms. Then sum_q theta_q A_q
    is at least X times the least, over a, of sum_q min(theta_q lower[a, q], theta_q upper[a, q]).
    With one piece for each semidefinite term this is the min-theta bound.
    """

    lower: Array
    upper: Array

    def bound(self, theta: Floats) -> Floats:
        """Shape (samples,), for theta of shape (samples, terms). Proves nothing where it is not positive."""
        pieces = self.lower @ np.maximum(theta, 0).T + self.upper @ np.minimum(theta, 0).T
        least: Floats = pieces.min(axis=0)
        return least


def coercivity_bound(proofs: list[CoercivityProof], theta: Floats) -> Floats:
    """The best bound that any of the proofs gives."""
    best = proofs[0].bound(theta)
    for proof in proofs[1:]:
        best = np.maximum(best, proof.bound(theta))
    return best
