"""A proved lower bound on the coercivity constant, for each sample."""

import numpy as np

from rbcv_core.jit import compiled
from rbcv_core.records import Array, Floats, Record


class CoercivityProof(Record):
    """Splits the inner product X into semidefinite pieces X_a, and each operator term A_q to match.

    It is guaranteed when lower[a, q] X_a <= A_qa <= upper[a, q] X_a as quadratic forms. Then sum_q theta_q A_q
    is at least X times the least, over a, of sum_q min(theta_q lower[a, q], theta_q upper[a, q]).
    With one piece for each semidefinite term this is the min-theta bound.
    """

    lower: Array
    upper: Array


@compiled
def _least_piece(lower: Floats, upper: Floats, theta: Floats, best: Floats) -> None:
    for sample in range(len(theta)):
        least = np.inf
        for piece in range(len(lower)):
            total = 0.0
            for q, value in enumerate(theta[sample]):
                total += min(value * lower[piece, q], value * upper[piece, q])
            least = min(least, total)
        best[sample] = max(best[sample], least)


def coercivity_bound(proofs: list[CoercivityProof], theta: Floats) -> Floats:
    """The best bound that any proof gives, for theta (samples, terms). It proves nothing unless positive."""
    best = np.full(len(theta), -np.inf)
    for proof in proofs:
        _least_piece(proof.lower, proof.upper, theta, best)
    return best
