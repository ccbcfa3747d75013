"""Intervals that hold at any sample size, for an integrand whose values lie in a known range.

They come from betting on the means of many small, independent replicates of randomised quasi-Monte Carlo points
(Waudby-Smith and Ramdas 2024; Jain, Hickernell, Owen and Sorokin, arXiv:2504.18677). Nothing is assumed but the
range and the surrogate's bound, so an event that no draw hits is covered too.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.deadline import checkpoint
from rbcv_core.estimation.integrands import Integrand
from rbcv_core.records import EPSILON, Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key
from rbcv_core.variables.laws import FARTHEST

# Halving down to one over the largest budget, a stake is within a factor of 2 of the best for any integrand.
_STAKES = 0.99 * 0.5 ** np.arange(24)
# Replicates vary little, so the largest stake is usually the best and gets half the capital. The sum is below 1.
_LOG_SHARES = -np.log(np.arange(1, 25) * np.arange(2, 26))
_NET_DIMENSIONS = 1024  # So small a net has no more to offer; further inputs use its columns again.
_BATCH_NUMBERS = 1 << 16  # of draws in one call to the model, which bounds its work arrays
_LEAST_GROWTH = 1.25  # of the samples between two looks at the interval: trades overshoot against the looks' cost


def lower_limit(means: Floats, risk: float) -> float:
    """A lower limit on the common expectation of independent `means` in [0, 1], wrong with probability `risk`.

    A gambler who bets that the expectation is above m, and stakes the fraction f of the capital on each mean x, has

        K(m) = sum_j share_j prod_i (1 + f_j (x_i / m - 1)),

    after splitting a capital of 1 among the stakes f_j. At the true m that is a non-negative martingale, so by
    Ville's inequality it ever reaches 1 / risk with probability at most `risk`. K falls as m grows, and the limit
    solves K(m) = 1 / risk. The limits from all leading parts of one sequence hold together: any rule may stop it.
    """
    from scipy.optimize import brentq  # Slow to import, and most queries do without.

    # Stakes below 1 / count gain next to nothing, and leaving out their capital only lowers the limit.
    stakes = _STAKES[: len(means).bit_length()]

    def excess(log_m: float) -> float:
        checkpoint()
        gains = means / math.exp(log_m) - 1
        capitals = _LOG_SHARES[: len(stakes)] + [np.log1p(stake * gains).sum() for stake in stakes]
        return float(np.logaddexp.reduce(capitals)) + math.log(risk)

    # K is below 1 at the means' average, by Jensen's inequality.
    least, most, accuracy = math.log(EPSILON), math.log(max(means.mean(), EPSILON)), 1e-4 / len(means)
    return math.exp(brentq(excess, least, most, xtol=accuracy) - 2 * accuracy) if excess(least) > 0 else 0.0


def replicate_size(samples: int) -> int:
    """The power of two near 0.4 samples^(1/3).

    With R replicates whose means have the standard deviation s, the width has a part in 1 / R and a part in
    s / sqrt(R). The cube root balances them if s falls as 1 / size; the factor was measured on smooth outputs.
    """
    return 1 << max(0, round(math.log2(0.4 * samples ** (1 / 3))))


def replicates(generator: np.random.Generator, count: int, size: int, dimension: int) -> Iterator[Floats]:
    """Batches of standard normal points, of shape (replicates, size, dimension), with `count` replicates in all.

    Each replicate is one Sobol net with a random digital shift of its cells and a uniform place within each cell. So
    every point is exactly uniform, and the replicates are independent given the net.
    """
    net = (size * streams.unit_sobol(generator, size, min(dimension, _NET_DIMENSIONS))).astype(np.int64)
    net = net[:, np.arange(dimension) % _NET_DIMENSIONS]
    together = max(1, _BATCH_NUMBERS // (size * max(dimension, 16)))
    for start in range(0, count, together):
        cells = net ^ generator.integers(size, size=(min(together, count - start), 1, dimension))
        yield special.ndtri((cells + generator.random(cells.shape)) / size).clip(-FARTHEST, FARTHEST)


def round_off(low: float, high: float) -> float:
    """How far arithmetic may carry a value that belongs in [low, high]."""
    return 64 * EPSILON * max(abs(low), abs(high))


@dataclass(frozen=True)
class Enclosure:
    """A statistic, as an increasing function of the expectation of a term in [0, 1].

    With u = (y - low) / (high - low) for the integrand's true value y, the mean's term is u. The variance's is
    (u - u')^2 at two independent points, whose expectation is 2 Var(u).
    """

    integrand: Integrand
    low: float
    high: float
    statistic: str  # mean, variance or std

    @property
    def points(self) -> int:
        """That one term takes."""
        return 1 if self.statistic == "mean" else 2

    def terms(self, draws: Floats) -> Floats:
        """Shape (3, samples): the surrogate's term, and the least and the most that the true one can be.

        `draws` has shape (samples, points * dimension). An infinite bound leaves the whole range open.
        """
        points = draws.reshape(len(draws) * self.points, self.integrand.dimension)
        values, bounds = (array[:, 0] for array in self.integrand.evaluate(points, max(self.integrand.sizes)))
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
        return 4 * round_off(self.low, self.high) / self.span + 4 * EPSILON * self.integrand.dimension

    def reported(self, expectation: float) -> float:
        if self.statistic == "mean":
            return min(max(self.low + self.span * expectation, self.low), self.high)
        # No variance on a range exceeds a quarter of its square.
        std = self.span * math.sqrt(min(max(expectation / 2, 0.0), 0.25))
        return std if self.statistic == "std" else std * std


class Proved(NamedTuple):
    estimate: float
    lower: float
    upper: float
    surrogate: float  # the part of the half-width that the surrogate's bound causes
    samples: int  # model evaluations
    variance_reduction: float

    @property
    def reach(self) -> float:
        return max(self.upper - self.estimate, self.estimate - self.lower)

    @property
    def sampling(self) -> float:
        return max((self.upper - self.lower) / 2 - self.surrogate, 0.0)


def prove(
    enclosure: Enclosure, key: Key, risk: float, tolerance: Callable[[float], float | None], first: int, most: int
) -> Proved:
    """An interval that misses with probability at most `risk`.

    It takes `first` model evaluations, and then up to `most` until it is within the tolerance at its estimate.
    """
    price = enclosure.points * enclosure.integrand.evaluations
    if not enclosure.integrand.dimension:
        terms = enclosure.terms(np.empty((1, 0)))[:, 0]
        return _reported(enclosure, terms, terms[1], terms[2], price, 1.0)

    generator, dimension = key.generator(), enclosure.points * enclosure.integrand.dimension
    means: list[Floats] = []  # each of shape (3, replicates)
    sums, taken, wanted, most = np.zeros(3), 0, min(first, most) // price, most // price
    while True:
        size, within, start = replicate_size(wanted), 0.0, len(means)
        count = (wanted - taken) // size
        for draws in replicates(generator, count, size, dimension):
            terms = enclosure.terms(draws.reshape(-1, dimension)).reshape(3, -1, size)
            means.append(terms.mean(axis=2))
            sums += terms.sum(axis=(1, 2))
            within += terms[0].var(axis=1).sum() / count
        taken += count * size
        values, least, greatest = np.concatenate(means, axis=1)
        between = float(values[sum(batch.shape[1] for batch in means[:start]) :].var())
        reduction = (within + between) / (size * between) if between > EPSILON**2 else 1.0
        lower, upper = lower_limit(least, risk / 2), 1 - lower_limit(1 - greatest, risk / 2)
        found = _reported(enclosure, sums / taken, lower, upper, taken * price, reduction)

        goal = tolerance(found.estimate)
        if goal is None or found.reach <= goal or found.surrogate > max(goal, found.sampling):
            return found
        # The width falls no faster than 1 / samples, so this does not overshoot.
        wanted = int(min(most, taken * max(_LEAST_GROWTH, found.reach / goal if goal else 2.0)))
        if wanted - taken < replicate_size(wanted):
            return found


def _reported(enclosure: Enclosure, terms: Floats, lower: float, upper: float, samples: int, gain: float) -> Proved:
    """`terms` holds the three averages of `Enclosure.terms`; `lower` and `upper` limit the true term's expectation."""
    value, least, greatest = map(enclosure.reported, terms.tolist())
    lower, upper = enclosure.reported(lower - enclosure.slack), enclosure.reported(upper + enclosure.slack)
    return Proved(value, min(lower, value), max(upper, value), (greatest - least) / 2, samples, gain)
