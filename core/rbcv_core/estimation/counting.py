"""Limits on probabilities and quantiles that hold at any sample size, from independent draws of the inputs' own law.

The number of draws in an event is binomial, whatever the model. Its exact limits (Clopper and Pearson 1934) are
narrower than a gambler's, and plain draws serve a rare event better than small replicates do.

A *table* has shape (3, draws, entries): the surrogate's values, and the least and the most that the true ones can be.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from rbcv_core.records import Floats


class Counted(NamedTuple):
    """Each has one number for each case."""

    estimate: Floats
    lower: Floats
    upper: Floats
    surrogate: Floats  # the part of the half-width that the surrogate's bound causes


class Counter(Protocol):
    def add(self, table: Floats) -> None: ...

    def limits(self, draws: int, risk: float, slack: float) -> Counted:
        """Each limit fails with probability risk / 2. With probability `slack`, a draw may be wrong altogether."""


def looks(first: int, most: int) -> list[int]:
    """The sample sizes at which sampling may stop. They are fixed beforehand, so they can share the risk evenly."""
    return [*(first << k for k in range(math.ceil(math.log2(most / first)))), most]


class Hits:
    """Probabilities of events."""

    def __init__(self, count: Callable[[Floats], Floats]) -> None:
        """`count` gives (3, cases) for a table: the draws that seem to be, that must be and that may be in each."""
        self._count, self._hits = count, np.zeros((3, 1))

    @classmethod
    def between(cls, above: float, below: float) -> "Hits":
        """P(above < y < below) for each entry."""
        return cls(lambda table: ((table > above) & (table[[0, 2, 1]] < below)).sum(axis=1))

    @classmethod
    def up_to(cls, thresholds: Floats) -> "Hits":
        """P(y <= t) for one entry, at each threshold t."""
        return cls(
            lambda table: np.array([np.sort(table[k, :, 0]).searchsorted(thresholds, "right") for k in (0, 2, 1)])
        )

    def add(self, table: Floats) -> None:
        self._hits = self._hits + self._count(table)

    def limits(self, draws: int, risk: float, slack: float) -> Counted:
        seen, least, most = self._hits
        lower, complement = (
            np.where(hits > 0, special.betaincinv(hits.clip(1), draws - hits + 1, risk / 2) - slack, 0.0).clip(0.0)
            for hits in (least, draws - most)
        )
        return Counted(seen / draws, lower, 1 - complement, (most - least) / (2 * draws))


class Ranks:
    """Each entry's quantile q, between two order statistics.

    The number of draws at or below q is at least Binomial(n, level), and the number below it is at most that. So the
    limits hold at atoms and gaps too. One that the sample does not reach is the end of the range, `low` or `high`.
    """

    def __init__(self, level: float, low: float, high: float) -> None:
        self._level, self._ends, self._tables = level, (low, high), list[Floats]()

    def least_draws(self, risk: float) -> int:
        """For finite limits: all n draws fall on one side of q with probability side^n."""
        sides = [side for side, end in zip((1 - self._level, self._level), self._ends, strict=True) if math.isinf(end)]
        return math.floor(math.log(risk / 2) / math.log(max(sides))) + 1 if sides else 1

    def add(self, table: Floats) -> None:
        self._tables.append(table)

    def limits(self, draws: int, risk: float, slack: float) -> Counted:
        from scipy.stats import binom  # Slow to import, and most queries do without.

        low, high = (np.full_like(self._tables[0][:, :1], end) for end in self._ends)
        ranked = np.concatenate([low, *self._tables, high], axis=1)
        ranked.sort(axis=1)
        value, least, most = ranked[:, math.ceil(self._level * draws)]
        lower = ranked[1, int(binom.ppf(risk / 2, draws, max(self._level - slack, 0.0)))]
        upper = ranked[2, int(binom.isf(risk / 2, draws, min(self._level + slack, 1.0))) + 1]
        return Counted(value, np.minimum(lower, value), np.maximum(upper, value), (most - least) / 2)
