"""The statistics of a threshold. Each names the cuts of the output's range that it needs, and judges a sample."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from rbcv_core.contract.requests import StatisticOptions
from rbcv_core.estimation.diagnostics import heavy_tail
from rbcv_core.estimation.intervals import tails_of
from rbcv_core.records import Floats
from rbcv_core.risk.sample import Limits, Sample


class Cut(NamedTuple):
    """A threshold on the score, or the probability that lies above one."""

    threshold: float | None = None
    tail: float | None = None

    @property
    def rarer(self) -> float:
        """The probability of its rarer side, if it is given by one."""
        return 0.0 if self.tail is None else min(self.tail, 1 - self.tail)


class Support(NamedTuple):
    """A range that is known to hold the output."""

    low: float = -np.inf
    high: float = np.inf

    def negated(self) -> "Support":
        return Support(-self.high, -self.low)

    def as_one_value(self, *, constant: bool) -> tuple[float, float, float] | None:
        return ((self.low + self.high) / 2, self.low, self.high) if constant or self.low == self.high else None


class Verdict(NamedTuple):
    limits: Limits
    failed_check: str = ""


class RiskStatistic(Protocol):
    @property
    def cuts(self) -> list[Cut]: ...

    @property
    def averages(self) -> bool:
        """Whether it depends on how far the values lie beyond its cut."""

    def score(self, values: Floats) -> Floats:
        """What is cut. It moves no more than the values do, so their bounds hold for it."""

    def decided(self, support: Support, *, constant: bool) -> tuple[float, float, float] | None:
        """The estimate and its limits, if the support decides them. A `constant` output has one value in it."""

    def judge(self, sample: Sample, support: Support, risk: float) -> Verdict:
        """From a sample of scores."""


@dataclass(frozen=True)
class Probability:
    """P(above < y < below)."""

    above: float = -np.inf
    below: float = np.inf
    averages = False

    @property
    def cuts(self) -> list[Cut]:
        return [Cut(threshold=0.0)]

    def score(self, values: Floats) -> Floats:
        return np.minimum(values - self.above, self.below - values)

    def decided(self, support: Support, *, constant: bool) -> tuple[float, float, float] | None:
        possible = float(support.high > self.above and support.low < self.below)
        certain = float(self.above < support.low and support.high < self.below)
        estimate = float(self.above < (support.low + support.high) / 2 < self.below) if constant else certain
        return (estimate, certain, possible) if constant or certain == possible else None

    def judge(self, sample: Sample, support: Support, risk: float) -> Verdict:
        return Verdict(sample.exceedance(np.zeros(1), risk))


@dataclass(frozen=True)
class Quantile:
    """The least q with P(y <= q) >= level."""

    level: float
    averages = False

    @property
    def cuts(self) -> list[Cut]:
        return [Cut(tail=1 - self.level)]

    def score(self, values: Floats) -> Floats:
        return values

    def decided(self, support: Support, *, constant: bool) -> tuple[float, float, float] | None:
        return support.as_one_value(constant=constant)

    def judge(self, sample: Sample, support: Support, risk: float) -> Verdict:
        value = sample.quantiles(np.array([1 - self.level]))
        lower = max(-sample.negated().ceiling(self.level, risk), support.low)
        upper = min(sample.ceiling(1 - self.level, risk), support.high)
        failed = ""
        if not np.isfinite(upper - lower):
            failed = f"{sample.values.size} samples do not reach so far into the tail"
            lower, upper = max(lower, sample.values.min()), min(upper, sample.values.max())
        near = np.abs(sample.values - value) <= upper - lower
        surrogate = np.minimum(np.median(sample.bounds[near], keepdims=True), (upper - lower) / 2)
        ends = np.minimum(lower, value), np.maximum(upper, value)
        found = sample.exceedance(value, risk)
        return Verdict(found._replace(estimate=value, lower=ends[0], upper=ends[1], surrogate=surrogate), failed)


@dataclass(frozen=True)
class Cvar:
    """The least of g(t) = t + E[(s - t)+] / tail over t, for the score s = sign y, times that sign.

    It is reached at the quantile (Rockafellar and Uryasev 2002). Any t gives an upper limit. A lower limit must hold
    wherever the quantile may be, which matters at a gap, where g is flat.
    """

    tail: float
    sign: int = 1
    averages = True

    @property
    def cuts(self) -> list[Cut]:
        return [Cut(tail=self.tail)]

    def score(self, values: Floats) -> Floats:
        return self.sign * values

    def decided(self, support: Support, *, constant: bool) -> tuple[float, float, float] | None:
        return support.as_one_value(constant=constant)

    def judge(self, sample: Sample, support: Support, risk: float) -> Verdict:
        support = support if self.sign > 0 else support.negated()
        quantile, failed = Quantile(1 - self.tail).judge(sample, support, risk)
        near = (quantile.estimate.item(), quantile.lower.item(), quantile.upper.item())
        found, *others = (self._at(threshold, sample, support, risk) for threshold in near)
        lower = min(each.lower.item() for each in (found, *others))
        upper = min(max(each.upper.item() for each in (found, *others * found.sparse.item())), support.high)
        if not np.isfinite(upper):
            failed, upper = failed or "too few samples lie beyond the quantile", near[2]
        elif not np.isfinite(support.high):  # A formula's tail has been followed by a survey.
            sizes = sample.weights * np.maximum(sample.values - near[0], 0.0)
            if heavy_tail(tails_of(sizes.reshape(1, -1))).any():
                failed = failed or "the tail beyond the quantile is too heavy: its variance may be infinite"
        ends = np.sort(self.sign * np.array([np.minimum(lower, found.estimate), np.maximum(upper, found.estimate)]), 0)
        found = found._replace(estimate=self.sign * found.estimate, lower=ends[0], upper=ends[1])
        return Verdict(found._replace(surrogate=np.maximum(found.surrogate, quantile.surrogate)), failed)

    def _at(self, threshold: float, sample: Sample, support: Support, risk: float) -> Limits:
        """g(t). Where most draws lie beyond t, a ratio cancels the weights' own noise."""
        excess = replace(sample, normalised=sample.normalised and self.tail < 0.5).excess(threshold, risk)
        lower, upper = excess.lower, excess.upper
        if excess.sparse.item():  # Only the end of the range limits what the draws beyond t may add.
            lower, upper = 0 * lower, (support.high - threshold) * sample.exceedance(np.array([threshold]), risk).upper
        estimate, lower, upper = threshold + np.array([excess.estimate, lower, upper]) / self.tail
        return excess._replace(estimate=estimate, lower=lower, upper=upper, surrogate=excess.surrogate / self.tail)


@dataclass(frozen=True)
class DistributionFunction:
    """P(y <= t) at ascending thresholds t. The limits hold at all of them at once, by Bonferroni's bound."""

    thresholds: Floats
    cuts: list[Cut]
    averages = False

    def score(self, values: Floats) -> Floats:
        return values

    def decided(self, support: Support, *, constant: bool) -> None:
        return None

    def judge(self, sample: Sample, support: Support, risk: float) -> Verdict:
        found = sample.exceedance(self.thresholds, risk / len(self.thresholds))
        outside = (self.thresholds < support.low) | (self.thresholds >= support.high)
        ends = np.where(
            outside, self.thresholds >= support.high, 1 - np.array([found.estimate, found.upper, found.lower])
        )
        # The function increases, so a limit at one threshold holds at those on one side of it too.
        ends[0] = np.maximum.accumulate(ends[0])
        lower, upper = np.maximum.accumulate(ends[1]), np.minimum.accumulate(ends[2, ::-1])[::-1]
        return Verdict(
            found._replace(estimate=ends[0], lower=np.minimum(lower, ends[0]), upper=np.maximum(upper, ends[0]))
        )


def risk_statistic(options: StatisticOptions) -> RiskStatistic | None:
    """None for a statistic that is a function of means."""
    above, below, level = options.above, options.below, options.level
    if options.statistic == "probability":
        return Probability(-np.inf if above is None else above, np.inf if below is None else below)
    if level is None:
        return None
    if options.statistic == "quantile":
        return Quantile(level)
    return Cvar(level, -1) if options.tail == "lower" else Cvar(1 - level)
