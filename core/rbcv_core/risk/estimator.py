"""Estimates a statistic of a threshold by importance sampling: a search, a pilot sample, and then rounds."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.diagnostics import Failure
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.intervals import quantile_terms
from rbcv_core.estimation.planning import REPLICATES, Planner, replicate_size
from rbcv_core.estimation.rare_parts import NOTHING, RareParts, find_rare_parts
from rbcv_core.estimation.rounds import Judged, Outcome, in_rounds, round_risk, tabulated
from rbcv_core.estimation.statistics import Excess
from rbcv_core.estimation.task import Goal
from rbcv_core.estimation.widths import Widths
from rbcv_core.records import Floats
from rbcv_core.risk.sample import Limits, Sample
from rbcv_core.risk.sampler import Sampler, pooled
from rbcv_core.risk.search import Meter, OutOfRunsError, Side, Terrain
from rbcv_core.risk.statistics import Cut, Probability, RiskStatistic, Support
from rbcv_core.sampling.landscape import POPULATION
from rbcv_core.sampling.streams import Key, Stream

# Of the draws that keep the inputs' own law. They bound the weights, and serve the common side of a cut:
# that needs more of them in a whole distribution, or where the weights' mean is estimated too.
_BASE_SHARE, _LARGE_BASE_SHARE = 1 / 8, 3 / 8
_SEARCH_SHARE = 0.5  # of the budget
# A thorough search takes some 30,000 runs, and 500 more for each input. A rough answer does not repay that.
_THOROUGH_BUDGET, _THOROUGH_PER_INPUT, _ROUGH = 100_000, 2000, 0.05
_LEAST_THOROUGH, _POOR = 20_000, 30.0  # A thrifty search that leaves this relative variance is made again in full.
_FAIR, _MOST_PILOTS = 3.5, 3  # A pilot that leaves more relative variance is followed by one whose fits are better.
_CREDIT = 16.0  # A region is believed up to so many times the probability that a sample gives its whole side.
_OVERFIT, _LEAST_VARIANCE = 64.0, 0.5  # So a pilot of 20 effective draws is not called fair.
_THRIFTY_PILOT, _PILOT, _PILOT_PER_REGION = 224, 2048, 32  # The first is for each of a few regions.
_SECOND_PILOT, _MOST_PILOT = 16, 1 << 14  # It takes one in so many of the round's draws.
_LEAST_SAMPLES, _MOST_FIRST_SAMPLES = 1280, 1 << 19  # of a first round that is sized from the pilot
_GROWTH_OF_GAIN = 0.5  # of what theory gives
_UNTRIED = 0.7  # A mixture that was fitted to one pilot does about this well on the next sample, with many inputs.
_AIM = 0.8  # of the tolerance. The spread of 32 replicates is known to an eighth, and a round that misses is lost.
_MOST_SEARCHES, _NEAR = 3, 8.0  # A quantile is searched again if its probability was off by more than this factor.
_MOST_VALUES = 1 << 23  # in one round


class Question(NamedTuple):
    """`parts` are integrands whose weights add up to one law. With several cases, there is no search."""

    parts: Sequence[Integrand]
    statistic: RiskStatistic
    supports: Sequence[Support]  # for each case
    key: Key
    basis: int  # the surrogate's size to start with
    samples: int  # of the first round, if no tolerance is given
    left_out: Callable[[], float] = float  # the probability on which the model is undefined; ask after sampling


@dataclass
class RiskEstimator:
    question: Question
    goal: Goal
    spent: int = 0
    sides: dict[Cut, list[Side]] = field(default_factory=dict)  # those that were searched
    searched: bool = False
    pilot: Sample | None = None
    _pilots: int = 0
    _rare: RareParts = NOTHING
    _variance: float = math.inf  # of one draw of the adapted mixture, relative to the square of the mean

    def __post_init__(self) -> None:
        (parts, statistic, _, key, basis, *_), goal = self.question, self.goal
        self.price = sum(part.evaluations for part in parts)
        self._meter = Meter(int(_SEARCH_SHARE * (goal.max_samples - self.spent)))
        precise = (goal.rel_tol or 0) < _ROUGH and (parts[0].model.cheap or bool(goal.rel_tol or goal.abs_tol))
        self.thrifty = not precise or goal.max_samples < self.price * max(
            _THOROUGH_BUDGET, _THOROUGH_PER_INPUT * parts[0].dimension
        )
        share = _BASE_SHARE if len(statistic.cuts) == 1 and not parts[0].weighted else _LARGE_BASE_SHARE
        self.terrains = [
            Terrain(part, statistic.score, basis, key._replace(stream=Stream.TAILS), self._meter, thrifty=self.thrifty)
            for part in parts
        ]
        alone = parts[0].cases == 1
        self.samplers = [Sampler(t.integrand, statistic.score, share, t if alone else None) for t in self.terrains]
        if alone and self._meter.budget >= (3 * POPULATION) * self.price:
            self._prepare()

    def _prepare(self) -> None:
        """A thrifty search may prove too little, and a quantile's threshold is first a guess: a pilot shows both."""
        wanted = everything = {cut: cut.threshold for cut in self.question.statistic.cuts}
        for _ in range(_MOST_SEARCHES):
            self.searched = True
            with self._searching():
                for cut, threshold in wanted.items():
                    self._search(cut, threshold)
            for sampler in self.samplers:
                sampler.spread_evenly()
            regions = max(len(sampler.regions) for sampler in self.samplers)
            count = max(_THRIFTY_PILOT * min(regions + 1, 4) if self.thrifty else _PILOT, _PILOT_PER_REGION * regions)
            for _ in range(_MOST_PILOTS if len(self.sides) == 1 else 1):
                self._run_pilot(count)
                if not _FAIR < self._variance < math.inf:
                    break
            wanted = self._misplaced(self.preview())
            if self.thrifty and self._all_sides and (not self.searched or self._variance > _POOR):
                if self._meter.budget < _LEAST_THOROUGH * self.price:
                    break
                self.thrifty, wanted = False, everything
                for terrain in self.terrains:
                    terrain.be_thorough()
            elif not self.searched or not wanted:
                break
        self.searched &= not wanted and any(self.sides.values())

    @contextlib.contextmanager
    def _searching(self) -> Iterator[None]:
        """Charges a search's runs. If they do not suffice, what it has found so far stays."""
        meter = self._meter
        meter.budget, meter.spent = min(meter.budget, int(_SEARCH_SHARE * (self.goal.max_samples - self.spent))), 0
        try:
            yield
        except OutOfRunsError:
            self.searched = False
        self.searched &= all(terrain.trusted for terrain in self.terrains)
        self.spent, meter.budget = self.spent + meter.spent, meter.budget - meter.spent

    def _search(self, cut: Cut, threshold: float | None) -> None:
        self.sides[cut] = []
        for terrain in self.terrains:
            if cut.tail is None:
                at, sign = float(threshold or 0.0), 1 if (terrain.usual > threshold).mean() < 0.5 else -1
                sides = [Side(sign, at, sign < 0)]
            else:
                sign, tail = (1, cut.tail) if cut.tail < 0.5 else (-1, 1 - cut.tail)
                at = terrain.threshold(sign, tail) if threshold is None else threshold
                # At an atom, the quantile lies between the two events.
                sides = [Side(sign, at, False), *[Side(sign, at, True)] * (at in terrain.atoms)]
            for side in sides:
                if terrain.is_common(side):
                    terrain.locate(side)
                elif side not in terrain.regions and not self._is_impossible(side):
                    self.sides[cut].append(side)
                    terrain.search(side)
            if self.question.statistic.averages and self._rare is NOTHING:
                self._survey(terrain, sides[0])

    def _is_impossible(self, side: Side) -> bool:
        scores = self.question.statistic.score(np.array(self.question.supports[0]))
        monotone = self.question.statistic.cuts[0].tail is not None
        return monotone and not (side.margin(scores) > 0).any()

    def _survey(self, terrain: Terrain, side: Side) -> None:
        """For a mean beyond a threshold, which far and steep parts can carry."""
        sign = float(self.question.statistic.score(np.ones(1))[0])
        excess, key = Excess(sign * side.threshold, sign), self.question.key._replace(stream=Stream.SURVEY)
        if not terrain.integrand.featureless and not terrain.integrand.weighted:
            self._rare = find_rare_parts(terrain.integrand, excess, key, self._meter.budget - self._meter.spent)
            self._meter.spent += self._rare.evaluations
            self.samplers[0].others = self._rare.regions

    def _run_pilot(self, count: int) -> Sample:
        count, key = min(count, (self.goal.max_samples - self.spent) // (4 * self.price)), self.question.key
        size, self._pilots = replicate_size(count), self._pilots + 1
        (self.pilot,) = self._draw(key._replace(stream=Stream.PILOT, stage=self._pilots), max(count // size, 2), size)
        self.spent += self.pilot.values.size // len(self.samplers) * self.price
        self._learn(self.pilot)
        return self.pilot

    def _misplaced(self, sample: Sample) -> dict[Cut, float | None]:
        """The quantiles that the sample puts far from where they were sought, or on another atom."""
        found: dict[Cut, float | None] = {}
        for cut, sides in self.sides.items():
            if cut.tail is not None and sides and (at := float(sample.quantiles(cut.tail))) != sides[0].threshold:
                ratio = sample.share(sides[0].margin(sample.values) > 0) / min(cut.tail, 1 - cut.tail)
                for terrain in self.terrains if (atom := np.count_nonzero(sample.values == at) > 1) else ():
                    terrain.atoms.add(at)
                if atom or not 1 / _NEAR < ratio < _NEAR:
                    found[cut] = at
        return found

    @property
    def _all_sides(self) -> list[Side]:
        return list(dict.fromkeys(side for terrain in self.terrains for side in terrain.regions))

    def _draw(self, key: Key, replicates: int, size: int, basis: int | None = None) -> list[Sample]:
        basis, sides = self.question.basis if basis is None else basis, self._all_sides
        tables = [sampler.draw(key, replicates, size, basis, sides) for sampler in self.samplers]
        return pooled(tables, self.samplers, self.searched, self.question.left_out())

    def _learn(self, sample: Sample) -> None:
        """Adapts the mixtures to a sample, and forecasts their variance."""
        moment = thinness = 0.0
        for sampler, terrain in zip(self.samplers, self.terrains, strict=True):
            interest, seen = np.zeros(len(sampler.seen.scores)), sampler.seen
            for side in self._all_sides:
                margins, own = side.margin(sample.values), side.margin(seen.scores)
                terms = [(margins > 0, own > 0), (margins.clip(0), own.clip(0))][: 1 + self.question.statistic.averages]
                for whole, part in terms:
                    interest += (part / max(float((sample.weights * whole).sum()), 1e-300)) ** 2
                if share := sample.share(margins > 0):
                    with self._searching():
                        terrain.settle(side, sampler.strays(side, share * sample.total), _CREDIT * share)
            thinness += float(seen.counts @ (interest * seen.weights**2))
            moment += sampler.adapt(interest)
        columns = max(len(self._all_sides) * (1 + self.question.statistic.averages), 1)
        variance = moment / columns * sample.values.size / len(self.samplers) - 1
        # Fitted to few draws, a mixture looks better than it is.
        self._variance = max(variance, _OVERFIT * thinness / columns, _LEAST_VARIANCE) if moment else math.inf

    def preview(self) -> Sample:
        """A sample that the rounds do not use, from which a statistic may be chosen."""
        return self.pilot or self._run_pilot(_PILOT)

    def _first_samples(self) -> int:
        """For a probability p: n = V t^2 / (gain e^2), for the relative tolerance e and a draw's relative variance V.

        What Sobol points gain is measured on a further pilot, if the round is large enough to pay for it.
        """
        if self.pilot is None or not isinstance(self.question.statistic, Probability):
            return self.question.samples
        risk, count = round_risk(self.goal, 0), 0.0
        for measured in (False, True):
            found = self.pilot.exceedance(np.zeros(1), risk)
            if not (rarer := float(min(found.estimate[0], 1 - found.estimate[0]))):
                return self.question.samples
            variance = self._variance if self._variance < math.inf else 1 / rarer - 1
            tolerance = _AIM * float(np.asarray(self.goal.tolerances(found.estimate))[0]) / rarer
            count = min(variance * (quantile_terms(risk, REPLICATES)[0] / max(tolerance, 1e-9)) ** 2, 1e12)
            # In d dimensions, the gain on a jump grows as n^(1 / d).
            growth = _GROWTH_OF_GAIN / max(self.question.parts[0].dimension, 2)
            known, gain = (
                (self.pilot.values.size, max(found.gain[0], 1.0)) if measured else (_LEAST_SAMPLES, _UNTRIED + growth)
            )
            count = min(count / gain, (count / gain * known**growth) ** (1 / (1 + growth)))
            if measured or count < _SECOND_PILOT * _PILOT:
                break
            self._run_pilot(int(min(count / _SECOND_PILOT, _MOST_PILOT)))
        return int(min(max(count, _LEAST_SAMPLES), _MOST_FIRST_SAMPLES))

    def estimate(self, statistic: RiskStatistic | None = None) -> Outcome[Sample]:
        """Of the question's statistic, or of another with the same cuts that was chosen from the pilot."""
        self.question = question = self.question._replace(statistic=statistic or self.question.statistic)
        first = question.parts[0]
        planner = Planner(
            sizes=first.model.sizes,
            cost=first.cost,
            start=Plan(method="direct", samples=0, coarse=question.basis, fine=question.basis),
            least_samples=self._first_samples(),
            most_samples=max(_MOST_VALUES // first.cases, 2 * REPLICATES),
            runs_per_draw=self.price,
            two_levels=False,
        )
        return in_rounds(planner, self._judge, self.goal, self.spent)

    def _judge(self, plan: Plan, stage: int, spent: int) -> Judged[Sample]:
        question, size, self.spent = self.question, replicate_size(plan.samples), spent
        samples = self._draw(question.key._replace(stage=stage), plan.samples // size, size, plan.fine)
        if self.searched:
            samples = [replace(samples[0], slack=samples[0].slack + self._unreached(samples[0], plan.samples))]
        risk = round_risk(self.goal, stage)
        verdicts = [question.statistic.judge(*case, risk) for case in zip(samples, question.supports, strict=True)]
        found = Limits(*map(np.concatenate, zip(*(verdict.limits for verdict in verdicts), strict=True)))
        found = self._with_far_parts(found, samples[0], plan.samples)
        reasons = [verdict.failed_check for verdict in verdicts for _ in verdict.limits.estimate]
        failures = [Failure(np.array(reasons) != "", reasons.__getitem__)] * any(reasons)
        failures += [Failure(np.ones(len(reasons), bool), text, True) for text in self._failed_checks(samples)]
        tolerances, zero = self.goal.tolerances(found.estimate), np.zeros(len(reasons))
        sampling = np.maximum(
            np.maximum(found.upper - found.estimate, found.estimate - found.lower) - found.surrogate, 0
        )
        read = (
            self.searched
            and not self.thrifty
            and all(t.integrand.readable and t.features.complete for t in self.terrains)
        )
        unseen = min(1.0, samples[0].heaviest * math.log(1 / (1 - self.goal.confidence)) / samples[0].total)
        table = tabulated(
            *found[:3],
            failures,
            tolerances,
            sampling=sampling,
            bank=0.0,
            surrogate=found.surrogate,
            variance_reduction=found.variance_reduction,
            controls=0.0,
            basis_size=plan.fine,
            samples=spent,
            unseen_probability=0.0 if read else unseen,
            left_out_probability=question.left_out() + self._rare.left_out,
        )
        widths = Widths(sampling, zero, zero, found.surrogate, zero, zero)
        judged = Judged(plan, widths, found.gain, failures, table, tolerances, self._rare.notes, samples[0])
        if self._all_sides and not judged.finished.all():
            self._learn(samples[0])
            judged.numbers.samples[:] = self.spent
        return judged

    def _unreached(self, sample: Sample, draws: int) -> float:
        """Of one cut. With several, an inner one's would swamp the outer ones."""
        if len(self.sides) > 1 or sample.weight_bounds.any():
            return 0.0
        sides = [side for sides in self.sides.values() for side in sides][:1]
        shares = [sample.share(side.margin(sample.values) > 0) for side in sides]
        return sum(self.samplers[0].unreached(side, draws, share) for side, share in zip(sides, shares, strict=True))

    def _with_far_parts(self, found: Limits, sample: Sample, draws: int) -> Limits:
        """What the survey found beyond the draws' reach may move a mean beyond a threshold."""
        if not (seen := self._rare.witnesses) or (tail := self.question.statistic.cuts[0].tail) is None:
            return found
        sign = float(self.question.statistic.score(np.ones(1))[0])
        excess, zero = Excess(sign * float(sample.quantiles(tail)), sign), np.zeros((1, 1))
        more = (
            self._rare.unreached(self.samplers[0].mixture, draws, excess, zero, zero) / tail if len(seen.points) else 0
        )
        return found._replace(lower=found.lower - more * (sign < 0), upper=found.upper + more * (sign > 0))

    def _failed_checks(self, samples: list[Sample]) -> list[str]:
        failed = [text for _, text in self._rare.failed_checks]
        unbounded = sum(np.count_nonzero(~np.isfinite(sample.weight_bounds)) for sample in samples)
        if self.question.statistic.averages:
            unbounded += sum(np.count_nonzero(~np.isfinite(sample.bounds)) for sample in samples)
        why = self.question.parts[0].model.why_unbounded
        return failed + [f"the model's error has no bound at {unbounded} samples, since {why}"] * bool(unbounded)

    def design_draw(self, sample: Sample) -> tuple[int, Floats] | None:
        """A part, and the likeliest of its points that were met on the rarer side of the first cut."""
        met = [(k, side, point) for k, terrain in enumerate(self.terrains) for side, point in terrain.likeliest.items()]
        return (met[-1][0], met[-1][2]) if met else None


def exact(value: Floats, lower: Floats, upper: Floats, goal: Goal, samples: int = 0, basis: int = 0) -> Estimates:
    """An answer that needs no sample."""
    zeros = dict.fromkeys(["sampling", "bank", "controls", "unseen_probability", "left_out_probability"], 0.0)
    numbers = {"surrogate": (upper - lower) / 2, "variance_reduction": 1.0, "basis_size": basis, "samples": samples}
    return Estimates(tabulated(value, lower, upper, [], None, **zeros, **numbers)[:, None], {})  # type: ignore[arg-type]
