"""Probabilities, quantiles and CVaR of a bundle's outputs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from rbcv_core.answering.estimates import goal_of
from rbcv_core.contract.requests import Options, StatisticOptions
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.models.base import Entries
from rbcv_core.records import Floats
from rbcv_core.risk.bank import AlongLines
from rbcv_core.risk.estimator import RiskEstimator, exact
from rbcv_core.risk.guided import GuidedEstimator
from rbcv_core.risk.preparation import Preparation
from rbcv_core.risk.question import Question
from rbcv_core.risk.statistics import Probability, RiskStatistic, Support
from rbcv_core.sampling import streams
from rbcv_core.sampling.population import RAREST
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.storage.bundle import Bundle, QueryDefaults
from rbcv_core.variables.space import Space

PROBABILITY_TOLERANCE = 0.01  # relative, if the request gives none. A model's own is in the units of its outputs.
_SHARED = 0.02  # Entries whose rarer side is at least this likely share plain draws; each other gets a search.
_LEAST_FOR_LINES = 20_000  # runs. Lines take as many as they need, so a smaller budget could be passed.
_SORTING_DRAWS = 512  # that tell the two apart


def risk_goal(statistic: RiskStatistic, options: Options, defaults: QueryDefaults) -> Goal:
    goal = goal_of(options, defaults)
    if isinstance(statistic, Probability) and options.rel_tol is None and options.abs_tol is None:
        return goal._replace(rel_tol=PROBABILITY_TOLERANCE, abs_tol=None, of_rarer_side=True)
    return goal


def reliability(space: Space, row: Floats, options: StatisticOptions, found: Estimates, point: int) -> dict[str, Any]:
    """The fields of `Reliability`, for a scalar."""
    if options.statistic != "probability":
        return options.levels if options.level else {}
    index, inputs = -float(special.ndtri(found.numbers.estimate[point, 0])), None
    if (draw := found.design_draws.get((point, 0))) is not None:
        values = space.values(row, draw)
        inputs = {
            name: values[name][0].tolist() if each.size > 1 else values[name].item()
            for name, each in space.inputs.items()
        }
    return options.levels | {"reliability_index": index + 0.0 if np.isfinite(index) else None, "design_point": inputs}


class Risks:
    """Any number of threads may use one."""

    runs_per_tail = 0  # that a distribution must have for each depth of its tails at which it searches

    def __init__(self, bundle: Bundle) -> None:
        self.bundle, self.model = bundle, bundle.model

    def estimates(self, rows: Floats, entries: Entries, statistic: RiskStatistic, options: Options) -> Estimates:
        """Of entries of one output, at each row of parameters."""
        found = Estimates.blank(len(rows), len(entries))
        for point, row in enumerate(rows[:, None]):
            found.put([point], self._at(row, entries, statistic, options))
        return found

    def supports(self, row: Floats, entries: Entries) -> list[Support]:
        """What the model is read to stay within. The spec's `bounds` are only stated, so they do not count."""
        low, high = self.model.enclosure(entries, row)
        return list(map(Support, low.ravel().tolist(), high.ravel().tolist()))

    def question(self, row: Floats, entries: Entries, statistic: RiskStatistic, seed: int | None) -> Question:
        model, bank = self.model, self.bundle.bank_for(entries[0]).bank
        return Question(
            [OutputIntegrand(model, entries, row)],
            statistic,
            self.supports(row, entries),
            Key(self.bundle.build.seed, Stream.DIRECT, seed),
            # A basis that has seldom met an event hardly reacts to it.
            max(model.sizes) if model.features(entries) else bank.first.fine,
            bank.direct_samples,
        )

    def prepared(self, question: Question, goal: Goal) -> Preparation:
        """Searched, and tried on pilots."""
        found = Preparation(question, goal)
        found.try_out()
        return found

    def estimator(self, question: Question, goal: Goal) -> RiskEstimator | GuidedEstimator:
        return RiskEstimator(Preparation(question, goal))

    def line_quotients(
        self, row: Floats, entry: str, event: Probability, options: Options, search: Callable[[], Preparation]
    ) -> Task | None:
        """For a probability's derivatives along lines: those of a stored bank, or else those that `search` allows."""
        goal, seed = risk_goal(event, options, self.bundle.defaults), options.seed
        for stored in self.bundle.risk_banks:
            if stored.entry == entry and (task := AlongLines(stored, self.model, row, goal, seed).quotients(event)):
                return task
        plain = AlongLines.after_search(search(), self.bundle.bank_for(entry).bank, seed)
        return plain.quotients(event) if plain else None

    def _at(self, row: Floats, entries: Entries, statistic: RiskStatistic, options: Options) -> Estimates:
        goal = risk_goal(statistic, options, self.bundle.defaults)
        found, spent = Estimates.blank(1, len(entries)), 0
        supports = self.supports(row, entries)
        open_cases = self._settled(found, row, entries, supports, statistic)
        groups = [[case] for case in open_cases]
        again = options.max_samples is None and self.model.cheap  # A cheap model's default budget is for each search.
        if len(open_cases) > 1:
            budget = goal.max_samples * (len(open_cases) if again else 1)
            groups, spent = self._groups(row, entries, open_cases, statistic, budget, options.seed)
        for done, cases in enumerate(groups):
            share = goal.max_samples if again else (goal.max_samples - spent) // (len(groups) - done)
            own = self._sampled(row, tuple(entries[case] for case in cases), statistic, options, goal, share)
            found.put_entries(cases, own)
            spent += int(own.numbers.samples[0, 0])
        found.numbers.samples[:] = spent or found.numbers.samples
        return found

    def _settled(
        self, found: Estimates, row: Floats, entries: Entries, supports: list[Support], statistic: RiskStatistic
    ) -> list[int]:
        """Fills in the entries that need no sample, and gives the others."""
        size, columns = max(self.model.sizes), self.model.columns(entries)
        # Reading takes a millisecond, and a parameter that is 0 is what makes an output constant.
        runs = int(not len(columns) or (not row.all() and self.model.constant(entries, row).all()))
        if runs:
            values, bounds = OutputIntegrand(self.model, entries, row).without_inputs().evaluate(np.empty((1, 0)), size)
            supports = list(map(Support, (values - bounds).ravel(), (values + bounds).ravel()))
        open_cases = []
        for case, support in enumerate(supports):
            if (known := statistic.decided(support, constant=bool(runs))) is None:
                open_cases.append(case)
                continue
            value, lower, upper = np.array(known)[:, None]
            if isinstance(statistic, Probability):  # A range holds only as far out as draws go.
                beyond = 3 * RAREST * len(columns)
                lower, upper = (lower - beyond).clip(0.0), (upper + beyond).clip(max=1.0)
            found.put_entries([case], exact(value, lower, upper, runs, size * runs))
        return open_cases

    def _groups(
        self, row: Floats, entries: Entries, cases: list[int], statistic: RiskStatistic, budget: int, seed: int | None
    ) -> tuple[list[list[int]], int]:
        """The entries that share draws, then each other one; and the runs that this took."""
        (cut,), count = statistic.cuts, min(_SORTING_DRAWS, budget // 4)
        integrand = OutputIntegrand(self.model, tuple(entries[case] for case in cases), row)
        if budget < _SORTING_DRAWS * len(cases):
            return [cases], 0
        if statistic.averages and integrand.readable and not integrand.featureless:  # Each needs a survey of its own.
            return [[case] for case in cases], 0
        if cut.tail is None:
            points = streams.independent(Key(self.bundle.build.seed, Stream.PILOT, seed), count, integrand.dimension)
            shares = (statistic.score(integrand.approximate(points.points, max(self.model.sizes))) > 0).mean(axis=0)
        else:
            shares, count = np.full((len(cases), 1), cut.tail), 0
        shared = np.minimum(shares, 1 - shares)[:, 0] >= _SHARED
        together = [case for case, common in zip(cases, shared, strict=True) if common]
        return [together] * bool(together) + [[case] for case in cases if case not in together], count

    def _sampled(
        self, row: Floats, entries: Entries, statistic: RiskStatistic, options: Options, goal: Goal, budget: int
    ) -> Estimates:
        """Along lines if they serve: with a bank, or else after a search. Otherwise by importance sampling."""
        goal, spent, (entry, *others) = goal._replace(max_samples=budget), 0, entries
        for stored in self.bundle.risk_banks if budget >= _LEAST_FOR_LINES and not others else ():
            if stored.entry == entry:
                lines = AlongLines(stored, self.model, row, goal, options.seed, spent)
                if found := lines.answer(statistic):
                    return found
                spent = lines.runs
        prepared = Preparation(self.question(row, entries, statistic, options.seed), goal, spent)
        if plain := AlongLines.after_search(prepared, self.bundle.bank_for(entry).bank, options.seed):
            if found := plain.answer(statistic):
                return found
            prepared.spent = plain.runs
        found = RiskEstimator(prepared).estimate().estimates
        if design := prepared.design_point():
            found.design_draws[0, 0] = self.model.space.scatter(design[1], self.model.columns(entries))
        return found
