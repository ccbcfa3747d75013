"""A proved lower bound on the coercivity constant, for each sample."""

import numpy as np

from rbcv_core.jit import compiled
from rbcv_core.records import Array, Floats, Record


class CoercivityProof(Record):
    """Splits the inner product X into semidefinite pieces X_a, and each operator term A_q to match.

    With t = theta - centre, it is guaranteed when the operator at `centre` is at least sum_a base[a] X_a, and
    lower[a, q] X_a <= A_qa <= upper[a, q] X_a, as quadratic forms. Then the operator at theta is at least X times
    the least, over a, of base[a] + sum_q min(t_q lower[a, q], t_q upper[a, q]).
    With a centre of zero and one piece for each semidefinite term, this is the min-theta bound.
    """

    lower: Array  # (pieces, terms)
    upper: Array
    centre: Array  # (terms,)
    base: Array  # (pieces,)

    @classmethod
    def termwise(cls, lower: Floats, upper: Floats) -> "CoercivityProof":
        """With a centre of zero."""
        pieces, terms = np.shape(lower)
        return cls(lower=lower, upper=upper, centre=np.zeros(terms), base=np.zeros(pieces))


@compiled
def _least_piece(lower: Floats, upper: Floats, centre: Floats, base: Floats, theta: Floats, best: Floats) -> None:
    """`theta` is (terms, samples). A piece feels few of the terms, and the loops over samples vectorise."""
    least, total = np.full(len(best), np.inf), np.empty(len(best))
    for piece in range(len(lower)):
        total[:] = base[piece]
        for q in range(len(centre)):
            low, high, middle, row = lower[piece, q], upper[piece, q], centre[q], theta[q]
            if low or high:
                for sample in range(len(best)):
                    step = row[sample] - middle
                    total[sample] += min(step * low, step * high)
        for sample in range(len(best)):
            least[sample] = min(least[sample], total[sample])
    for sample in range(len(best)):
        best[sample] = max(best[sample], least[sample])


def coercivity_bound(proofs: list[CoercivityProof], theta: Floats) -> Floats:
    """The best bound that any proof gives, for theta (samples, terms). It proves nothing unless positive."""
    best, by_term = np.full(len(theta), -np.inf), np.ascontiguousarray(theta.T)
    for proof in proofs:
        _least_piece(proof.lower, proof.upper, proof.centre, proof.base, by_term, best)
    return best
