"""Spends a few real runs where an emulator says that they count, by two-phase sampling.

Each replicate has a large weighted *pool* of draws, at which only the emulator is known. Its runs are picked from the
pool with known chances, and their weights are divided by those. So a replicate's mean has no bias, however wrong the
emulator is. The picks are evenly spaced in the order of the emulator's values, which gains what a control would.
"""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from rbcv_core.errors import QueryError
from rbcv_core.estimation.caveats import shortfall
from rbcv_core.estimation.diagnostics import Failure
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.integrands import OutputIntegrand, in_batches
from rbcv_core.estimation.planning import REPLICATES
from rbcv_core.estimation.rounds import Outcome, tabulated
from rbcv_core.estimation.task import Goal
from rbcv_core.records import Floats, Integers
from rbcv_core.risk.preparation import Preparation
from rbcv_core.risk.question import Question
from rbcv_core.risk.sample import Limits, Sample
from rbcv_core.risk.search import COMMON
from rbcv_core.risk.statistics import RiskStatistic
from rbcv_core.sampling.mixture import Gaussian, log_ratios
from rbcv_core.sampling.streams import Key

LEAST_DRAWS = 128  # About a third fall in a rare event, and Student's interval needs 16 there and beyond a quantile.
_MOST_DRAWS = 1 << 17  # whose pools fit in memory
_LEAST_POOL, _POOL_PER_PICK = 1024, 8  # draws in a replicate
# Of the runs: those that keep the inputs' own law, and those of a wide law that looks for regions that the emulator
# lacks. benchmarks/guidance.py measures both the width that they cost and the regions that they find.
OWN_SHARE, _GUARD_SHARE = 1 / 8, 1 / 8
_GUARD_IN_POOL = 0.3
_DRAWS_PER_PROBE, _MOST_PROBES, _NEARER = 8, 256, 0.8
_FARTHER = 1.0  # A probe lies so far beyond the event's design point. What lies farther is under 1% of it, from 1e-4.
MOST_ERROR = 0.5  # of its distance from what matters. An emulator that errs by more at one run may hide a region.
REMEDY = "give more `runs`, or build with more emulator.runs"
_TINY = 1e-300


class Layout(NamedTuple):
    replicates: int
    picks: int  # in each
    pool: int
    probes: int

    @classmethod
    def of(cls, runs: int, price: int = 1) -> "Layout":
        """For `price` runs at each draw."""
        if runs < (least := LEAST_DRAWS * price):
            each = f", as each draw takes {price}" * (price > 1)
            message = f"runs: a tail or a posterior takes at least {least}{each}; got {runs}"
            raise QueryError(message, "runs", runs, f"at least {least}")
        draws = min(runs // price, _MOST_DRAWS)
        picks = (draws - min(draws // _DRAWS_PER_PROBE, _MOST_PROBES)) // REPLICATES
        pool = max(_LEAST_POOL, _POOL_PER_PICK << (picks - 1).bit_length())
        return cls(REPLICATES, picks, pool, draws - REPLICATES * picks)


def probes(count: int, dimension: int, reach: float, key: Key) -> Floats:
    """Points that only test the emulator: ordinary draws, but for one input that lies up to `reach` out.

    Each input goes out both ways. If they are too many for that, several go out at once.
    """
    generator, turns = key.generator(), np.arange(max(count, 2 * dimension))
    points, axes = (
        generator.standard_normal((count, dimension)),
        generator.permutation(dimension)[turns // 2 % dimension],
    )
    points[turns % count, axes] = (-1.0) ** turns * reach * np.where(turns // (2 * dimension) % 2, _NEARER, 1.0)
    return points


def shares(masses: Floats) -> Floats:
    """Within each replicate. One with no mass has equal shares."""
    return np.asarray((masses + _TINY) / (masses + _TINY).sum(axis=1, keepdims=True))


def pick(chances: Floats, order: Floats, count: int, key: Key) -> tuple[Integers, Integers]:
    """An index of `count` draws in each replicate, by systematic sampling along `order` (Madow 1949)."""
    ranked = np.argsort(order, axis=1)
    ends = np.take_along_axis(chances, ranked, axis=1).cumsum(axis=1)
    places = (np.arange(count) + key.generator().random((len(chances), 1))) / count
    found = np.array([each[:-1].searchsorted(own) for each, own in zip(ends, places, strict=True)])
    return np.arange(len(chances))[:, None], np.take_along_axis(ranked, found, axis=1)


def interest(pool: Sample, statistic: RiskStatistic) -> Floats:
    """Chances that favour the rarer side of each cut, of probability p, in a pool of the emulator's scores.

    A draw with the probability t beyond it has its weight times min(1, p / t)^2. Half of the picks then fall short of
    the cut, where the real one may lie.
    """
    weights, order = pool.weights.ravel() / pool.weights.sum(), np.argsort(pool.values, axis=None)
    found = []
    for cut in statistic.cuts:
        margins = pool.values - (cut.threshold or 0.0)
        above = cut.tail or pool.share(margins > 0)
        sign = 1 if above < 0.5 else -1
        rarer = cut.rarer or float(weights[sign * margins.ravel() > 0].sum())
        inwards, beyond = order[::-sign], np.empty(len(order))
        beyond[inwards] = weights[inwards].cumsum()
        factors = (rarer / np.maximum(beyond, rarer)) ** 2 if 0 < rarer < COMMON else np.ones(len(order))
        factors = factors.reshape(pool.values.shape)
        if statistic.averages:  # Far values weigh more in a mean.
            excess = (pool.values - pool.quantiles(cut.tail or 0.0)).clip(0.0)
            factors *= 1 + excess * (cut.tail or 0.0) / (2 * (weights @ excess.ravel()) + _TINY)
        found.append(shares(pool.weights * factors))
    return np.asarray(np.mean(found, axis=0))


def reported(found: Limits, failed_checks: list[str], goal: Goal, **numbers: float) -> Estimates:
    """`numbers` are `samples`, `basis_size`, `unseen_probability` and `left_out_probability`."""
    reach = np.maximum(found.upper - found.estimate, found.estimate - found.lower)
    warnings = {(0, case): [f"not certified: {check}" for check in failed_checks] for case in range(len(reach))}
    if (wanted := goal.tolerances(found.estimate)) is not None:
        for case in np.flatnonzero(reach > wanted).tolist():
            warnings[0, case].append(
                shortfall(reach[case], wanted[case], f"runs = {goal.max_samples} allows no better")
            )
    table = tabulated(
        found.estimate,
        found.lower,
        found.upper,
        [Failure(np.ones(len(reach), bool), check) for check in failed_checks],
        wanted,
        sampling=(reach - found.surrogate).clip(0),
        bank=0.0,
        surrogate=found.surrogate,
        variance_reduction=found.variance_reduction,
        controls=0.0,
        **numbers,
    )
    return Estimates(table[:, None], {place: texts for place, texts in warnings.items() if texts})


def unseen_probability(sample: Sample, goal: Goal) -> float:
    return min(1.0, sample.heaviest / sample.total * math.log(1 / (1 - goal.confidence)))


class GuidedEstimator:
    """As `RiskEstimator`, for a `question` of the real model, with one round. `prepared` is the emulator's."""

    def __init__(self, question: Question, goal: Goal, prepared: Preparation) -> None:
        self.question, self.goal, self.layout = question, goal, Layout.of(goal.max_samples)
        self.prepared = prepared
        (replicates, _, size, _), (sampler,) = self.layout, prepared.samplers
        mixture, terrain, dimension = sampler.mixture, sampler.terrain, sampler.integrand.dimension
        # As `Terrain.guards`, in any dimension and for the farthest side.
        farthest = max((np.vdot(point, point) for point in terrain.likeliest.values()), default=0.0)
        guard = Gaussian(
            np.zeros(dimension), np.empty((0, dimension)), np.empty(0), math.sqrt(1 + farthest / dimension)
        )
        others = (1 - _GUARD_IN_POOL) * np.array(mixture.shares)
        parts = [*others, 1 - others.sum()]
        mixture = replace(mixture, components=[*mixture.components, guard], shares=parts)
        draws = mixture.in_blocks(question.key, replicates, size)
        values = in_batches(lambda at: sampler.integrand.approximate(at, 0)[:, 0, 0], draws.points)
        scores, weights = (part.reshape(replicates, size) for part in (question.statistic.score(values), draws.weights))
        self._pool = Sample(scores, 0 * scores, weights, 0 * weights, True, mixture.heaviest, prepared.searched)
        self._points = draws.points.reshape(replicates, size, dimension)
        self._reach, self._emulated = math.sqrt(farthest) + _FARTHER, sampler.integrand
        self._guarded = weights * np.exp(log_ratios([guard], draws.points)).reshape(replicates, size)

    def preview(self) -> Sample:
        return self._pool

    def estimate(self, statistic: RiskStatistic | None = None) -> Outcome[Sample]:
        question, pool, goal, (_, picks, size, _) = self.question, self._pool, self.goal, self.layout
        statistic, (real,), (support,) = statistic or question.statistic, question.parts, question.supports
        chances = OWN_SHARE * shares(pool.weights) + _GUARD_SHARE * shares(self._guarded)
        chances += (1 - OWN_SHARE - _GUARD_SHARE) * interest(pool, statistic)
        picked = pick(chances, pool.values, picks, question.key._replace(stage=1))
        points, weights = self._points[picked].reshape(-1, self._points.shape[2]), pool.weights / (size * chances)
        basis = max(real.model.sizes)
        table = in_batches(lambda at: np.hstack(real.evaluate(at, basis))[..., 0], points)
        values, bounds = table.T.reshape(2, -1, picks)
        scores, left_out = statistic.score(values), question.undefined()
        trusted = self._foresaw(pool.values[picked], scores) and pool.searched
        sample = Sample(scores, bounds, weights[picked], 0 * scores, True, weights.max(), trusted, left_out)
        found, failed = statistic.judge(sample, support, 1 - goal.confidence)
        failed_checks = [f"{failed}; {REMEDY}"] * bool(failed)
        if statistic.averages and not np.isfinite(bounds).all():
            failed_checks.append(f"the model's error has no bound at some runs, since {real.model.why_unbounded}")
        elif statistic.averages and not trusted and sample.heaviest > 2:
            failed_checks.append(f"the emulator is too poor in this tail to guide the runs; {REMEDY}")
        unseen = unseen_probability(sample, goal)
        numbers = {"basis_size": basis, "unseen_probability": unseen, "left_out_probability": left_out}
        estimates = reported(found, failed_checks, goal, samples=len(points) + self.layout.probes, **numbers)
        if not trusted and not failed_checks and sample.heaviest > 2:
            note = f"the interval is wide, since the emulator is too poor in this tail to guide the runs; {REMEDY}"
            estimates.warnings.setdefault((0, 0), []).append(note)
        return Outcome(estimates, sample)

    def _foresaw(self, emulated: Floats, real: Floats) -> bool:
        """Runs the probes. Says whether neither they nor these scores went much farther towards a cut than foreseen."""
        question, median = self.question, float(self._pool.quantiles(0.5))
        output = cast(OutputIntegrand, question.parts[0])
        points = probes(self.layout.probes, output.dimension, self._reach, question.key._replace(stage=2))
        # A probe is no sample, so it may have no value.
        probed = output.model.attempt(
            output.entries, output.parameters, output.model.space.scatter(points, output.columns)
        )
        emulated = np.append(emulated, question.statistic.score(self._emulated.approximate(points, 0)))
        real = np.append(real, question.statistic.score(probed))
        for cut in question.statistic.cuts:
            way = float(self._pool.quantiles(cut.tail) if cut.tail is not None else cut.threshold or 0.0) - median
            foreseen, found = np.sign(way) * (np.array([emulated, real]) - median)
            if (found - foreseen > MOST_ERROR * np.maximum(np.abs(foreseen), abs(way))).any():
                return False
        return True
