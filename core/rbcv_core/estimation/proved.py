"""Intervals that hold at any sample size, for values that lie in a known range.

They come from betting on the means of many small, independent replicates of randomised quasi-Monte Carlo points
(Waudby-Smith and Ramdas 2024; Jain, Hickernell, Owen and Sorokin, arXiv:2504.18677). Nothing is assumed but the
range and the surrogate's bound, so an event that no draw hits is covered too. One run serves all entries.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.estimation.betting import Tally, lower_limits
from rbcv_core.estimation.caveats import MAY_BE_ZERO
from rbcv_core.estimation.task import Goal
from rbcv_core.models.base import Bounded
from rbcv_core.records import EPSILON, Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key
from rbcv_core.variables.laws import FARTHEST

_NET_DIMENSIONS = 1024  # So small a net has no more to offer; further inputs use its columns again.
_BATCH_NUMBERS = 1 << 16  # of draws or values in one call to the model, which bounds its work arrays
_LEAST_GROWTH = 1.25  # of the samples between two looks at the interval: trades overshoot against the looks' cost


def replicate_size(samples: int) -> int:
    """The power of two near 0.4 samples^(1/3).

    With R replicates whose means have the standard deviation s, the width has a part in 1 / R and a part in
    s / sqrt(R). The cube root balances them if s falls as 1 / size; the factor was measured on smooth outputs.
    """
    return 1 << max(0, round(math.log2(0.4 * samples ** (1 / 3))))


def replicates(
    generator: np.random.Generator, count: int, size: int, dimension: int, entries: int = 1
) -> Iterator[Floats]:
    """Batches of standard normal points, of shape (replicates, size, dimension), with `count` replicates in all.

    Each replicate is one Sobol net with a random digital shift of its cells and a uniform place within each cell. So
    every point is exactly uniform, and the replicates are independent given the net.
    """
    net = (size * streams.unit_sobol(generator, size, min(dimension, _NET_DIMENSIONS))).astype(np.int64)
    net = net[:, np.arange(dimension) % _NET_DIMENSIONS]
    together = max(1, _BATCH_NUMBERS // (size * max(dimension, entries, 16)))
    for start in range(0, count, together):
        cells = net ^ generator.integers(size, size=(min(together, count - start), 1, dimension))
        yield special.ndtri((cells + generator.random(cells.shape)) / size).clip(-FARTHEST, FARTHEST)


def round_off(low: float, high: float) -> float:
    """How far arithmetic may carry a value that belongs in [low, high]."""
    return 64 * EPSILON * max(abs(low), abs(high))


def _mean(expectation: Floats, low: float, high: float) -> Floats:
    return (low + (high - low) * expectation).clip(low, high)


def _std(expectation: Floats, low: float, high: float) -> Floats:
    """No variance on a range exceeds a quarter of its square."""
    return np.asarray((high - low) * np.sqrt((expectation / 2).clip(0, 0.25)))


class Provable(NamedTuple):
    points: int  # that one term of `Enclosure` takes: 1 for the mean's, 2 for the variance's
    reported: Callable[[Floats, float, float], Floats]  # from the term's expectation and the range; increasing


PROVABLE = {
    "mean": Provable(1, _mean),
    "variance": Provable(2, lambda expectation, low, high: _std(expectation, low, high) ** 2),
    "std": Provable(2, _std),
}


@dataclass(frozen=True)
class Enclosure:
    """A statistic of each entry, as an increasing function of the expectation of a term in [0, 1].

    With u = (y - low) / (high - low) for the entry's true value y, the mean's term is u. The variance's is
    (u - u')^2 at two independent points, whose expectation is 2 Var(u).
    """

    evaluate: Callable[[Floats], Bounded]  # standard normal points (samples, dimension) -> (samples, entries)
    dimension: int
    entries: int
    low: float
    high: float
    statistic: str  # a key of `PROVABLE`

    @property
    def points(self) -> int:
        return PROVABLE[self.statistic].points

    def terms(self, draws: Floats) -> Floats:
        """Shape (3, samples, entries): the surrogate's term, and the least and the most that the true one can be.

        `draws` has shape (samples, points * dimension). An infinite bound leaves the whole range open.
        """
        values, bounds = self.evaluate(draws.reshape(len(draws) * self.points, self.dimension))
        bounds = np.where(np.isnan(bounds), np.inf, bounds)
        clipped = np.stack([values, values - bounds, values + bounds]).clip(self.low, self.high)
        unit: Floats = (clipped - self.low) / self.span
        if self.points == 1:
            return unit
        (a, a_least, a_most), (b, b_least, b_most) = unit[:, ::2], unit[:, 1::2]
        nearest = np.maximum(a_least - b_most, b_least - a_most).clip(min=0)
        farthest = np.maximum(a_most - b_least, b_most - a_least)
        return np.stack([(a - b) ** 2, nearest**2, farthest**2])

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def slack(self) -> float:
        """In the term's expectation: round-off, and the probability of the draws that are clipped."""
        return 4 * round_off(self.low, self.high) / self.span + 4 * EPSILON * self.dimension

    def reported(self, expectation: Floats) -> Floats:
        return PROVABLE[self.statistic].reported(expectation, self.low, self.high)


class Proved(NamedTuple):
    """Each array has one number for each entry."""

    estimate: Floats
    lower: Floats
    upper: Floats
    surrogate: Floats  # the part of the half-width that the surrogate's bound causes
    variance_reduction: Floats
    samples: int  # model runs

    @property
    def reach(self) -> Floats:
        return np.maximum(self.upper - self.estimate, self.estimate - self.lower)

    @property
    def sampling(self) -> Floats:
        return np.maximum((self.upper - self.lower) / 2 - self.surrogate, 0.0)


def prove(
    enclosure: Enclosure, key: Key, risk: float, tolerance: Callable[[Floats], Floats], first: int, most: int
) -> Proved:
    """Intervals that each miss with probability at most `risk`.

    It takes `first` runs, and then up to `most` until every entry is within the tolerance at its estimate.
    """
    price, entries = enclosure.points, enclosure.entries
    if not enclosure.dimension:
        terms = enclosure.terms(np.empty((1, 0)))[:, 0]
        return _reported(enclosure, terms, terms[1], terms[2], np.ones(entries), price)

    generator, dimension = key.generator(), enclosure.points * enclosure.dimension
    # An upper limit on the most that the term can be is 1 less a lower limit on 1 less it.
    tally, sums = Tally(2 * entries), np.zeros((3, entries))
    taken, wanted, most = 0, min(first, most) // price, most // price
    while True:
        size, spread = replicate_size(wanted), _Spread()
        count = (wanted - taken) // size
        for draws in replicates(generator, count, size, dimension, entries):
            terms = enclosure.terms(draws.reshape(-1, dimension)).reshape(3, -1, size, entries)
            means = terms.mean(axis=2)
            tally.add(np.hstack([means[1], 1 - means[2]]))
            sums += size * means.sum(axis=1)
            spread.add(terms[0], means[0])
        taken += count * size
        lower, complement = lower_limits(tally, risk / 2).reshape(2, entries)
        found = _reported(enclosure, sums / taken, lower, 1 - complement, spread.reduction(size), taken * price)

        goal = tolerance(found.estimate)
        short = (found.reach > goal) & (found.surrogate <= np.maximum(goal, found.sampling))
        if not short.any():
            return found
        # The width falls no faster than 1 / samples, so this does not overshoot. A goal of zero only doubles.
        growth = np.divide(found.reach, goal, out=np.full(entries, 2.0), where=goal > 0)[short].max()
        wanted = int(min(most, taken * max(_LEAST_GROWTH, growth)))
        if wanted - taken < replicate_size(wanted):
            return found


def proved_limit(goal: Goal, lower: float, upper: float, surrogate: float) -> str:
    """Why a proved interval is wider than its tolerance."""
    if surrogate > (upper - lower) / 4:
        return "the surrogate's bound is the limit"
    if goal.abs_tol is None and lower <= 0 <= upper:
        return MAY_BE_ZERO
    return f"max_samples = {goal.max_samples} allows no better with a proved interval"


class _Spread:
    """The variance of terms within their replicates, and that of the replicates' means."""

    def __init__(self) -> None:
        self._count, self._origin, self._sums = 0, np.zeros(1), np.zeros((3, 1))

    def add(self, terms: Floats, means: Floats) -> None:
        if not self._count:
            self._origin = means[0]  # so that the squares do not cancel
        shifted = means - self._origin
        self._sums = self._sums + np.stack([terms.var(axis=1), shifted, shifted**2]).sum(axis=1)
        self._count += len(means)

    def reduction(self, size: int) -> Floats:
        """The variance of one plain sample over `size` times that of a replicate's mean."""
        within, mean, square = self._sums / self._count
        between = square - mean**2
        gain: Floats = np.divide(within + between, size * between, out=np.ones_like(mean), where=between > EPSILON**2)
        return gain


def _reported(enclosure: Enclosure, terms: Floats, lower: Floats, upper: Floats, gain: Floats, samples: int) -> Proved:
    """`terms` holds the three averages of `Enclosure.terms`; `lower` and `upper` limit the true term's expectation."""
    value, least, greatest = enclosure.reported(terms)
    lower, upper = enclosure.reported(lower - enclosure.slack), enclosure.reported(upper + enclosure.slack)
    return Proved(value, np.minimum(lower, value), np.maximum(upper, value), (greatest - least) / 2, gain, samples)
