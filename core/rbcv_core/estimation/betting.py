"""Limits on expectations that hold at any sample size, by betting (Waudby-Smith and Ramdas 2024)."""

import math

import numpy as np

from rbcv_core.deadline import checkpoint
from rbcv_core.records import EPSILON, Floats

# Halving down to one over the largest budget, a stake is within a factor of 2 of the best for any integrand.
_STAKES = 0.99 * 0.5 ** np.arange(24)
# Replicates vary little, so the largest stake is usually the best and gets half the capital. The sum is below 1.
_LOG_SHARES = -np.log(np.arange(1, 25) * np.arange(2, 26))
_CELLS = 32  # of a tally. On normal values they add under 1% to the variance.
_WAITING = 1 << 20  # values that a tally holds before it sorts them into its cells
_GAPS = (1e-8, 40.0)  # the range of log(average / limit): from below 1 / the largest budget, to below round-off
_HALVINGS = 16  # of the logarithm of that range, which find a limit to 0.03% of its distance from the average


class Tally:
    """Several sequences of values in [0, 1], each kept as weights on evenly spaced nodes.

    A value is split between the two nodes beside it, in the shares that keep its mean. By Jensen's inequality that
    can only lower the sum of a concave function of the values, such as a gambler's log capital.
    """

    def __init__(self, sequences: int) -> None:
        self.count = 0
        self._nodes = self._weights = np.empty((0, sequences))
        self._waiting: list[Floats] = []

    def add(self, values: Floats) -> None:
        """Shape (values, sequences)."""
        self._waiting.append(values)
        self.count += len(values)
        if len(self._waiting) * values.size > _WAITING:
            self.binned()

    def binned(self) -> tuple[Floats, Floats]:
        """The nodes and their weights, each of shape (nodes, sequences)."""
        values = np.concatenate([self._nodes, *self._waiting])
        weights, sequences = np.ones_like(values), values.shape[1]
        weights[: len(self._weights)] = self._weights
        low, span = values.min(axis=0), np.ptp(values, axis=0)
        place = (values - low) / np.where(span > 0, span, 1) * _CELLS
        cell = np.minimum(place.astype(np.int64), _CELLS - 1)
        above, index = weights * (place - cell), (cell * sequences + np.arange(sequences)).ravel()
        length = (_CELLS + 1) * sequences
        sums = np.bincount(index, (weights - above).ravel(), length) + np.bincount(
            index + sequences, above.ravel(), length
        )
        self._nodes = low + span * np.linspace(0, 1, _CELLS + 1)[:, None]
        self._weights, self._waiting = sums.reshape(-1, sequences).astype(float), []
        return self._nodes, self._weights


def lower_limits(tally: Tally, risk: float) -> Floats:
    """For each sequence of independent values, a lower limit on their expectation, wrong with probability `risk`.

    A gambler who bets that the expectation is above m, and stakes the fraction f of the capital on each value x, has

        K(m) = sum_j share_j prod_i (1 + f_j (x_i / m - 1)),

    after splitting a capital of 1 among the stakes f_j. At the true m that is a non-negative martingale, so by
    Ville's inequality it ever reaches 1 / risk with probability at most `risk`. K falls as m grows, so any m with
    K(m) >= 1 / risk is a limit. The limits from all leading parts of one sequence hold together: any rule may stop it.
    """
    nodes, weights = tally.binned()
    # Stakes below 1 / count gain next to nothing, and leaving out their capital only lowers the limit.
    stakes = _STAKES[: tally.count.bit_length(), None, None]
    # K is below 1 at the average, by Jensen's inequality. Bisect log log(average / m), keeping the last m that wins.
    average = np.maximum((nodes * weights).sum(axis=0) / tally.count, EPSILON)
    near, far = map(math.log, _GAPS)
    gap, step = np.full_like(average, (near + far) / 2), (far - near) / 2
    limits: Floats = np.zeros_like(average)
    for _ in range(_HALVINGS):
        checkpoint()
        m, step = average * np.exp(-np.exp(gap)), step / 2
        capitals = np.einsum("jns,ns->js", np.log1p(stakes * (nodes / m - 1)), weights)
        wins = np.logaddexp.reduce(_LOG_SHARES[: len(stakes), None] + capitals) >= -math.log(risk)
        limits, gap = np.where(wins, m, limits), np.where(wins, gap - step, gap + step)
    return limits
