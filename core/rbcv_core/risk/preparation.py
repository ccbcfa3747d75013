"""Prepares the sampling of a question: searches the rare side of each cut, and tries the result on pilot samples."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rbcv_core.estimation.heavy_tails import heavy_tail_checks
from rbcv_core.estimation.planning import replicate_size
from rbcv_core.estimation.rare_parts import NOTHING, find_rare_parts, with_undefined
from rbcv_core.estimation.statistics import Excess
from rbcv_core.estimation.task import Goal
from rbcv_core.models.base import Bounded
from rbcv_core.records import Floats
from rbcv_core.risk.question import Question
from rbcv_core.risk.sample import Sample
from rbcv_core.risk.sampler import Sampler, pooled
from rbcv_core.risk.search import Meter, OutOfRunsError, Side, Terrain
from rbcv_core.risk.statistics import Cut
from rbcv_core.sampling.streams import Key, Stream

# Of the draws, these keep the inputs' own law. They bound the weights, and serve the common side of a cut:
# that needs more of them in a whole distribution, or where the weights' mean is estimated too.
_BASE_SHARE, _LARGE_BASE_SHARE = 1 / 8, 3 / 8
_SEARCH_SHARE, _LEAST_SEARCH = 0.5, 768  # of the budget; and the points with which a search is worth starting
# A thorough search takes some 20,000 runs, and 500 more for each input. A rough answer does not repay that.
_THOROUGH_BUDGET, _THOROUGH_PER_INPUT, _ROUGH = 100_000, 2000, 0.05
_LEAST_THOROUGH, _POOR = 20_000, 30.0  # A thrifty search that leaves this relative variance is made again in full.
_MOST_SEARCHES, _NEAR = 3, 8.0  # A quantile is searched again if its probability was off by more than this factor.
PILOT, _PILOT_PER_REGION = 2048, 32
_THRIFTY_PILOT, _THRIFTY_REGIONS = 224, 3  # for the base law, and for each of the first few regions
_FAIR, _MOST_PILOTS = 3.5, 3  # A pilot that leaves more relative variance is followed by one whose fits are better.
_OVERFIT, _LEAST_VARIANCE = 64.0, 0.5  # Fitted to 20 effective draws, a mixture looks better than it is.
_CREDIT = 16.0  # A region is believed up to so many times the probability that a sample gives its whole side.
_TINY = 1e-300


class Preparation:
    """`spent` counts all runs of the model, and `searched` says whether the search can be trusted."""

    def __init__(self, question: Question, goal: Goal, spent: int = 0) -> None:
        """Makes the first search, with `spent` runs of the budget already gone."""
        self.question, self.goal, self.budget, self.spent = question, goal, goal.max_samples, spent
        (parts, statistic), first = question[:2], question.parts[0]
        precise = (goal.rel_tol or 0) < _ROUGH and (first.model.cheap or bool(goal.rel_tol or goal.abs_tol))
        affordable = self.budget >= question.price * max(_THOROUGH_BUDGET, _THOROUGH_PER_INPUT * first.dimension)
        self.thrifty, self.searched = not (precise and affordable), False
        self.variance = math.inf  # of one draw of the adapted mixtures, relative to the square of the mean
        self.pilot: Sample | None = None
        self.rare, self.surveyed = question.rare, False
        self._meter, self._pilots = Meter(int(_SEARCH_SHARE * (self.budget - spent))), 0
        self._cuts: dict[Cut, list[Side]] = {}  # the sides that were searched for each
        key, share = question.key._replace(stream=Stream.TAILS), _BASE_SHARE
        if len(statistic.cuts) > 1 or first.weighted:
            share = _LARGE_BASE_SHARE
        terrains = (Terrain(part, statistic.score, question.basis, key, self._meter, self.thrifty) for part in parts)
        self.samplers = [Sampler(terrain, share, self.rare) for terrain in terrains]
        self._everything = {cut: cut.threshold for cut in statistic.cuts}
        if first.cases == 1 and self._meter.budget >= _LEAST_SEARCH * question.price:
            self._search_all(self._everything)

    @property
    def terrains(self) -> list[Terrain]:
        return [sampler.terrain for sampler in self.samplers]

    @property
    def sides(self) -> list[Side]:
        """All that were searched."""
        return list(dict.fromkeys(side for terrain in self.terrains for side in terrain.regions))

    @property
    def read(self) -> bool:
        """Whether no event can hide, since the model was read and searched in full."""
        thorough = self.searched and bool(self.sides) and not self.thrifty
        return thorough and all(terrain.read for terrain in self.terrains)

    def try_out(self) -> None:
        """A thrifty search may prove too little, and a quantile's threshold is first a guess: a pilot shows both."""
        wanted: dict[Cut, float | None] = {}
        for again in range(_MOST_SEARCHES if self._cuts else 0):
            if again:
                self._search_all(wanted)
            wanted = self._misplaced(self._first_pilots())
            poor = self.thrifty and self.sides and (not self.searched or self.variance > _POOR)
            if poor and self._meter.budget >= _LEAST_THOROUGH * self.question.price:
                self.thrifty, wanted = False, self._everything
                for terrain in self.terrains:
                    terrain.be_thorough()
            elif not self.searched or not wanted:
                break
        self.searched &= not wanted and bool(self.sides)

    def _search_all(self, thresholds: dict[Cut, float | None]) -> None:
        self.searched = True
        with self._searching():
            for cut, threshold in thresholds.items():
                self._search(cut, threshold)

    @contextlib.contextmanager
    def _searching(self) -> Iterator[None]:
        """Charges a search's runs. If they do not suffice, what it has found so far stays."""
        meter = self._meter
        meter.budget, meter.spent = min(meter.budget, int(_SEARCH_SHARE * (self.budget - self.spent))), 0
        try:
            yield
        except OutOfRunsError:
            self.searched = False
            for terrain in self.terrains:
                terrain.give_up()
        self.searched &= all(terrain.trusted for terrain in self.terrains)
        self.spent, meter.budget = self.spent + meter.spent, meter.budget - meter.spent

    def _search(self, cut: Cut, threshold: float | None) -> None:
        statistic, self._cuts[cut] = self.question.statistic, []
        ends = Bounded(statistic.score(np.array(self.question.supports[0])), np.zeros(2))
        for terrain in self.terrains:
            sides = terrain.rarer_sides(cut, threshold)
            if statistic.averages and not self.surveyed and not terrain.integrand.weighted:
                self._survey(self.excess(sides[0].threshold))
            for side in sides:
                if terrain.is_common(side):
                    terrain.locate(side)
                elif side not in terrain.regions and (cut.tail is None or (side.margin(ends) > 0).any()):
                    self._cuts[cut].append(side)
                    terrain.search(side)

    def excess(self, threshold: float) -> Excess:
        """The mean that a CVaR adds to this threshold on its score."""
        sign = int(self.question.statistic.score(np.ones(1))[0])
        return Excess(sign * threshold, sign)

    def _survey(self, excess: Excess) -> None:
        """Far and steep parts can carry a mean beyond a threshold, or make it infinite."""
        (sampler,), key, meter = self.samplers, self.question.key._replace(stream=Stream.SURVEY), self._meter
        integrand, rare = sampler.terrain.integrand, NOTHING
        if not integrand.featureless:
            rare = find_rare_parts(integrand, excess, key, (meter.budget - meter.spent) // 2)
            rare.failed_checks.extend(heavy_tail_checks(integrand, 1, key, excess.sign))
            meter.spent += rare.evaluations
        self.rare = sampler.rare = with_undefined(rare, integrand, excess)
        self.surveyed = True

    def _first_pilots(self) -> Sample:
        for sampler in self.samplers:
            sampler.spread_evenly()
        regions = max(len(sampler.regions) for sampler in self.samplers)
        count = _THRIFTY_PILOT * min(regions + 1, _THRIFTY_REGIONS) if self.thrifty else PILOT
        for _ in range(_MOST_PILOTS if len(self._cuts) == 1 else 1):
            sample = self.run_pilot(max(count, _PILOT_PER_REGION * regions))
            if not _FAIR < self.variance < math.inf:
                break
        return sample

    def run_pilot(self, count: int) -> Sample:
        """A sample that no round uses. It takes at most a quarter of what is left."""
        count, self._pilots = min(count, (self.budget - self.spent) // (4 * self.question.price)), self._pilots + 1
        size, key = replicate_size(count), self.question.key._replace(stream=Stream.PILOT, stage=self._pilots)
        (self.pilot,) = self.draw(key, replicates := max(count // size, 2), size, self.question.basis)
        self.spent += replicates * size * self.question.price
        self.learn(self.pilot)
        return self.pilot

    def _misplaced(self, sample: Sample) -> dict[Cut, float | None]:
        """The quantiles that the sample puts far from where they were sought, or on another atom."""
        found: dict[Cut, float | None] = {}
        for cut, sides in self._cuts.items():
            if cut.tail is None or not sides:
                continue
            outer = sample.moved(sides[0].sign)
            if (at := float(outer.quantiles(cut.tail))) == sides[0].threshold:
                continue
            if atom := np.count_nonzero(outer.values == at) > 1:
                for terrain in self.terrains:
                    terrain.atoms.add(at)
            near = 1 / _NEAR < sample.share(sides[0].margin(sample) > 0) / cut.rarer < _NEAR
            if math.isfinite(at) and (atom or not near):
                found[cut] = at
        return found

    def draw(self, key: Key, replicates: int, size: int, basis: int) -> list[Sample]:
        """A sample of each case."""
        tables = [sampler.draw(key, replicates, size, basis, self.sides) for sampler in self.samplers]
        samples = pooled(tables, self.samplers, self.searched, self.question.slack + self.left_out)
        if self.searched and len(self._cuts) == len(self.samplers) == 1:
            # With several cuts, what is unreached at an inner one would swamp the outer ones.
            for side in next(iter(self._cuts.values()))[:1]:
                more = self.samplers[0].unreached(
                    side, replicates * size, samples[0].share(side.margin(samples[0]) > 0)
                )
                samples[0] = replace(samples[0], slack=samples[0].slack + more)
        return samples

    @property
    def left_out(self) -> float:
        return max(self.question.undefined(), self.rare.left_out)

    def learn(self, sample: Sample) -> None:
        """Adapts the mixtures to the last sample, and forecasts their variance."""
        moment = thinness = 0.0
        averages, sides = self.question.statistic.averages, self.sides
        for sampler in self.samplers if sides else ():
            interest, seen = np.zeros(len(sampler.seen.values)), sampler.seen
            for side in sides:
                margins, own = side.margin(sample), side.margin(seen)
                for whole, part in [(margins > 0, own > 0), *[(margins.clip(0), own.clip(0))] * averages]:
                    interest += (part / max(float((sample.weights * whole).sum()), _TINY)) ** 2
                if share := sample.share(margins > 0):
                    with self._searching():
                        sampler.terrain.settle(side, sampler.strays(side, share * sample.total), _CREDIT * share)
            thinness += float(seen.counts @ (interest * seen.weights**2))
            moment += sampler.adapt(interest)
        self.variance, terms = math.inf, len(sides) * (1 + averages)
        if moment:
            variance = moment / terms * sample.values.size / len(self.samplers) - 1
            self.variance = max(variance, _OVERFIT * thinness / terms, _LEAST_VARIANCE)

    def design_point(self) -> tuple[int, Floats] | None:
        """The part that weighs most on the rarer side of the last cut, and the likeliest of its points met there."""
        met = [k for k, terrain in enumerate(self.terrains) if terrain.likeliest]
        part = max(met, key=lambda k: float(self.samplers[k].seen.weights.sum()), default=None)
        return None if part is None else (part, [*self.terrains[part].likeliest.values()][-1])
