"""A weighted sample of one quantity, in independent replicates, and the intervals that it gives.

A mean is sum(w f) / n. A posterior's weights lack their constant, so there it is sum(w f) / sum(w). A probability is
always taken on the rarer side of its threshold, where it keeps its digits.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from rbcv_core.estimation.intervals import quantile_terms, spread_along
from rbcv_core.records import Flags, Floats

# Student's interval is used if at least 4 z^2 draws carry the mean, so that it reaches at most half-way to zero.
_CONTRIBUTORS = 4.0
# Replicates can all hold the same number of hits. Then a further one has a chance of at most 3 in their number.
_UNSEEN_HITS = 3.0
_GRID = 64  # thresholds tried at a time
_TINY = 1e-300


class Limits(NamedTuple):
    """Each has a value for each threshold."""

    estimate: Floats
    lower: Floats
    upper: Floats
    surrogate: Floats  # the part of the half-width that the values' bounds cause
    gain: Floats  # the variance of independent draws from the same mixture, over this sample's
    variance_reduction: Floats  # that of independent draws from the inputs' own law, likewise
    sparse: Flags  # Too few draws carry the estimate for Student's interval.


class _Mean(NamedTuple):
    value: Floats
    half_width: Floats
    variance: Floats  # of `value`
    independent: Floats  # what that would be with independent draws
    sparse: Flags

    def gain(self, other: Floats) -> Floats:
        """Another variance over this one."""
        return np.divide(other, self.variance, np.ones_like(other), where=self.variance > _TINY)


@dataclass(frozen=True)
class Sample:
    """Each array has shape (replicates, draws). The truth is within its `bounds` of each value."""

    values: Floats
    bounds: Floats
    weights: Floats
    weight_bounds: Floats
    normalised: bool  # The weights have the mean 1.
    heaviest: float  # the largest weight that a draw can have
    searched: bool  # A search has found every region that matters. Otherwise one may lie where no draw fell.
    slack: float = 0.0  # the probability of what is known to be left out

    def negated(self) -> Self:
        return replace(self, values=-self.values)

    def moved(self, sign: int) -> Self:
        """With each value at one end of its bound."""
        exact = np.zeros_like(self.bounds)
        return self if self._exact else replace(self, values=self.values + sign * self.bounds, bounds=exact)

    @cached_property
    def _totals(self) -> Floats:
        return np.asarray((np.ones_like(self.weights) if self.normalised else self.weights).sum(axis=1))

    @cached_property
    def total(self) -> float:
        return max(float(self._totals.sum()), _TINY)

    @cached_property
    def _exact(self) -> bool:
        return not self.bounds.any()

    @cached_property
    def _sorted(self) -> tuple[Floats, Floats]:
        """The values that have weight, ascending, and the share of the weight that lies above each."""
        kept = self.weights > 0
        order = np.argsort(values := self.values[kept])
        weights = self.weights[kept][order] / self.total
        above, below = np.append(np.cumsum(weights[:0:-1])[::-1], 0.0), np.cumsum(weights)
        return values[order], np.minimum.accumulate(np.where(above <= below, above, 1 - below))

    @cached_property
    def effective(self) -> float:
        """How many equal weights would vary as little."""
        return float(self.weights.sum() ** 2 / max((self.weights**2).sum(), _TINY))

    def share(self, inside: Flags) -> float:
        return float(self.weights[inside].sum()) / self.total

    def _mean(self, sums: Floats, squares: Floats, risk: float) -> _Mean:
        """From each replicate's sums of w f, (replicates, cases), and the whole sample's sums of (w f)^2."""
        count, total = len(sums), self.total
        value = sums.sum(axis=0) / total
        spread = spread_along((sums - np.outer(self._totals, value))[..., None], np.ones((len(value), 1)))
        student, per_skewness = quantile_terms(risk, count)
        error, independent = spread.std * math.sqrt(count) / total, squares / total**2
        half_width = (student + per_skewness * spread.skewness) * error + _UNSEEN_HITS * independent / (value + _TINY)
        sparse = value**2 <= _CONTRIBUTORS * special.ndtri(risk / 2) ** 2 * independent
        return _Mean(value, half_width, error**2, independent, sparse)

    def _sides(self, values: Floats, thresholds: Floats, weights: Floats) -> Floats:
        """The sums of `weights` above each threshold, and of the others: shape (2, replicates, thresholds)."""
        count, cells = len(values), len(thresholds) + 1
        places = np.searchsorted(thresholds, values)
        places += cells * np.arange(count)[:, None]
        table = np.bincount(places.ravel(), weights.ravel(), count * cells).reshape(count, cells)
        return np.array([np.cumsum(table[:, :0:-1], axis=1)[:, ::-1], np.cumsum(table[:, :-1], axis=1)])

    def _probabilities(self, values: Floats, thresholds: Floats, risk: float) -> Limits:
        """P(value > t), worked out on the rarer side of each threshold t."""
        sides, squares = (self._sides(values, thresholds, weights) for weights in (self.weights, self.weights**2))
        flipped = sides[0].sum(axis=0) > sides[1].sum(axis=0)

        def rarer(both: Floats) -> Floats:
            return np.asarray(np.where(flipped, both[1], both[0]))

        mean = self._mean(rarer(sides), rarer(squares.sum(axis=1)), risk)
        value, (lower, upper), moved = mean.value, self._ends(mean, risk), np.zeros(len(thresholds))
        if self.weight_bounds.any():
            errors = self._sides(values, thresholds, self.weight_bounds).sum(axis=1) / self.total
            moved = (1 - value) * rarer(errors) + value * rarer(errors[::-1])
            moved /= np.maximum(1 - errors.sum(axis=0), _TINY)
        ends = np.array([value, lower - moved, upper + moved]).clip(0.0, 1.0)
        estimate, lower, upper = np.where(flipped, 1 - ends[[0, 2, 1]], ends)
        gain = mean.gain(mean.independent - value**2 / values.size)
        reduction = mean.gain(value * (1 - value) / values.size)
        return Limits(estimate, lower, upper, moved.clip(max=1.0), gain, reduction, mean.sparse)

    def _ends(self, mean: _Mean, risk: float) -> Floats:
        """Of a probability: Student's; if sparse, the gamma interval for a weighted count (Fay and Feuer 1997)."""
        one = self.heaviest / self.total
        reach = mean.half_width + (not self.searched) * one * math.log(2 / risk)
        ends = np.array([mean.value - reach, mean.value + reach])
        if mean.sparse.any():  # The upper end allows for one more draw of the largest weight.
            least = _gamma_quantile(mean.value, mean.independent, risk / 2)
            most = _gamma_quantile(mean.value + one, mean.independent + one**2, 1 - risk / 2)
            ends = np.where(mean.sparse, [least, most], ends)
        return np.asarray(ends + np.array([[-self.slack], [self.slack]]))

    def exceedance(self, thresholds: Floats, risk: float) -> Limits:
        """P(y > t) at ascending thresholds t. Each limit fails with probability risk / 2."""
        found = self._probabilities(self.values, thresholds, risk)
        if self._exact:
            return found
        least, most = (self._probabilities(self.values + s * self.bounds, thresholds, risk) for s in (-1, 1))
        surrogate = found.surrogate + (most.estimate - least.estimate) / 2
        lower, upper = np.minimum(least.lower, found.lower), np.maximum(most.upper, found.upper)
        return found._replace(lower=lower, upper=upper, surrogate=surrogate)

    def quantiles(self, tails: Floats | float) -> Floats:
        """The least values that leave at most these shares of the weight above them."""
        values, above = self._sorted
        return values[np.searchsorted(-above, -np.asarray(tails))]

    def ceiling(self, tail: float, risk: float) -> float:
        """An upper limit on that quantile: the first value t whose P(y > t) is shown to be at most `tail`, if any.

        This inverts a test, so it holds at atoms and gaps too.
        """
        raised = self.moved(1)
        values, above = raised._sorted
        start, end = int(np.searchsorted(-above, -tail)), len(values) - 1
        # The limit is near the estimate, so the first grid is finest there.
        ranks = start - 1 + np.geomspace(1, end - start + 1, _GRID)
        while True:
            tried = np.unique(ranks.round().astype(int))
            shown = raised._probabilities(raised.values, values[tried], risk).upper <= tail
            if not shown.any():
                return math.inf
            first = int(shown.argmax())
            if not first or values[tried[first - 1] + 1] == values[tried[first]]:
                return float(values[tried[first]])
            ranks = np.linspace(tried[first - 1], tried[first], _GRID)

    def excess(self, threshold: float, risk: float) -> Limits:
        """E[(y - t)+] at the threshold t."""
        bounds, terms = np.where(np.isfinite(self.bounds), self.bounds, 0.0), np.maximum(self.values - threshold, 0.0)
        weighted = self.weights * terms
        mean = self._mean(weighted.sum(axis=1, keepdims=True), np.array([(weighted**2).sum()]), risk)
        errors = self.weights * bounds * (self.values + bounds > threshold)
        moved = (errors + self.weight_bounds * np.abs(terms - mean.value)).sum(keepdims=True)[0] / self.total
        plain = ((weighted * terms).sum() / self.total - mean.value**2) / self.values.size
        lower, upper = (mean.value - mean.half_width - moved).clip(0.0), mean.value + mean.half_width + moved
        return Limits(mean.value, lower, upper, moved, mean.gain(mean.independent), mean.gain(plain), mean.sparse)


def _gamma_quantile(mean: Floats, variance: Floats, level: float) -> Floats:
    scale = variance / (mean + _TINY)
    return np.where(scale > 0, scale * special.gammaincinv(mean / (scale + _TINY), level), 0.0)
