"""Builds one bank for a family of integrands. Each step has draws of its own."""

import bisect
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbcv_core.contract.catalogue import BankHistory
from rbcv_core.estimation.bank import Bank, Calibration, Plan
from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.planning import LEAST_CORRECTIONS
from rbcv_core.estimation.rare_parts import SCOUTING_POINTS
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.estimation.summary import summarise as summarise_round
from rbcv_core.estimation.task import Task
from rbcv_core.estimation.terms import sample
from rbcv_core.estimation.widths import Widths
from rbcv_core.records import Flags, Floats, Integers
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Draws, Stream
from rbcv_offline.bank.calibration import NEGLIGIBLE_RESIDUAL, Evidence, Pool, calibrate, examine, resamples, too_heavy
from rbcv_offline.bank.family import Family, TrainingValues, coarse_size, training_values
from rbcv_offline.bank.means import fit_controls, polynomial_error, sampled_products, sharpened
from rbcv_offline.bank.selection import Selection, Source, choose_fit, nested_variances, select, summarise
from rbcv_offline.bank.steepness import SCOUTED_QUERIES, factor_for_tails
from rbcv_offline.context import BuildContext
from rbcv_offline.spec.settings import BankSettings

_STORED_NUMBERS = 1 << 20  # of spare test draws
_USUAL_RISK = 0.05
_MEANS_SHARE = 0.9  # of what is left of a budget. The rest is for the check of the tails.
# The multiply-adds that all sources may take for one draw of the bank's means, which then take about a minute.
# benchmarks/block.py checks this.
_CONTROL_WORK = 6e6
# The fine size keeps the bound below this share of the random error, or within this factor of the whole basis's bound.
_OF_RANDOM_ERROR, _OF_BEST_BOUND = 0.5, 1.5


@dataclass(frozen=True)
class TrainedBank:
    bank: Bank
    sources: list[Source]
    history: BankHistory
    flat: Flags  # as `TrainingValues.flat`
    most_runs: int  # those of the history, and the most that the check of the tails took


class _Chosen(NamedTuple):
    selection: Selection
    sources: list[Integrand]
    on_pool: Floats  # the controls
    trusted: Flags  # the entries that may use them


def train_bank(family: Family, settings: BankSettings, context: BuildContext, budget: int | None = None) -> TrainedBank:
    """With a `budget` of runs, the controls' means take as many of the settings' draws as it leaves."""
    return _Trainer(family, settings, context).train(budget)


@dataclass(frozen=True)
class _Trainer:
    family: Family
    settings: BankSettings
    context: BuildContext

    def train(self, budget: int | None) -> TrainedBank:
        family, settings = self.family, self.settings
        greedy_draws = self._draw(Stream.GREEDY, settings.greedy_samples)
        coarse = coarse_size(family, greedy_draws, settings)
        training = self._training(greedy_draws, coarse)
        draws = self._draw(Stream.CALIBRATION, settings.calibration_samples)
        generator, counts = (
            self.context.key(Stream.CALIBRATION, 1).generator(),
            (settings.test_samples, LEAST_CORRECTIONS),
        )
        residual_picks, correction_picks = (resamples(generator, len(draws.weights), count) for count in counts)
        chosen = self._choose(training, draws, residual_picks)
        sizes = (coarse, max(family.example.model.sizes))
        pool = Pool(draws, chosen.on_pool, *self._fit(chosen), (residual_picks, correction_picks), sizes)
        calibrations, fresh = self._calibrate(chosen, pool, training)
        if budget is not None:
            budget -= self._runs_before_means(chosen, pool, max(settings.test_samples, settings.calibration_samples))
            price = sum(source.evaluations for source in chosen.sources)
            settings = settings.with_means_within(int(_MEANS_SHARE * budget) // max(price, 1))
        elif family.example.model.cheap:  # The runs of any other are budgeted in advance.
            settings = settings.for_sources(len(chosen.sources))
        bank = replace(self, settings=settings)._bank(chosen, pool, calibrations, training)
        surveyed = 0
        if not (family.example.readable or family.coordinates):
            # The surveys take the runs that were allowed for sources that were not needed.
            spare = (settings.most_sources - len(chosen.sources)) * bank.draws_behind_means
            if budget is not None:
                spare = (
                    budget
                    - price * bank.draws_behind_means
                    - SCOUTED_QUERIES * SCOUTING_POINTS * family.example.evaluations
                )
            bank, surveyed = self._with_tails_checked(bank, chosen, spare // len(family.statistics))
        history = self._history(chosen, pool, bank, fresh)
        return TrainedBank(bank, chosen.selection.sources, history, training.flat, history.evaluations + surveyed)

    def _draw(self, stream: Stream, count: int) -> Draws:
        dimension = self.family.example.dimension
        return streams.independent(self.context.key(stream), count, dimension, widen=self.settings.widen)

    def _training(self, draws: Draws, coarse: int) -> TrainingValues:
        """At the coarse size, or at the largest that the controls' work allows.

        A control's mean is that of the control as it is evaluated, so a smaller size brings no bias. And many rough
        controls span a query far better than a few exact ones. A trial at the least size shows how many there will be.
        """
        family, settings = self.family, self.settings
        sizes = [size for size in family.example.model.sizes if family.least_sizes[0] <= size <= coarse] or [coarse]

        def affordable(sources: int) -> int:
            within = (size for size in sizes if sources * family.example.cost(size, bounded=False) <= _CONTROL_WORK)
            return max(within, default=sizes[0]) if settings.two_level else coarse

        picks = resamples(self.context.key(Stream.GREEDY, 1).generator(), len(draws.weights), settings.test_samples)
        trial = training_values(family, draws, affordable(settings.most_sources), picks, self.context)
        if trial.size == coarse:
            return trial
        size = affordable(len(select(family, trial, np.ones(trial.values.shape[1:3], dtype=bool), settings).sources))
        return trial if size == trial.size else training_values(family, draws, size, picks, self.context)

    def _choose(self, training: TrainingValues, pool: Draws, picks: Integers) -> _Chosen:
        """The greedy finds hard queries that held-out ones miss: what each has that the others lack must be tame.

        If only some entries fail, they do without controls, and the others choose again from the same sources. The
        entries that the greedy does not see may share the fault, so they do without too.
        """
        eligible = np.ones(training.values.shape[1:3], dtype=bool)
        chosen, rough = self._select(training, eligible, pool, picks)
        if rough.any() and not rough.all():
            used = np.isin(np.arange(len(eligible)), [source.query for source in chosen.selection.sources])
            trusted = np.isin(np.arange(len(training.tame)), training.cases[~rough])
            chosen, rough = self._select(training, np.outer(used, ~rough), pool, picks)
            chosen = chosen._replace(trusted=trusted)
        usable = (len(chosen.selection.controls) or self.family.smoothed) and not rough.any()
        return chosen if usable else chosen._replace(trusted=np.zeros_like(chosen.trusted))

    def _select(self, training: TrainingValues, eligible: Flags, pool: Draws, picks: Integers) -> tuple[_Chosen, Flags]:
        """Also which of the greedy's entries gave a control whose own part is heavy-tailed."""
        family, rough = self.family, np.zeros(len(training.cases), dtype=bool)
        selection = select(family, training, eligible, self.settings)
        sources = [family.training[source.query].only(source.cases) for source in selection.sources]
        controls = selection.controls
        on_pool = controls.at(sources, pool.points)
        own_parts = pool.weights * (controls.whitening[controls.coordinates :] @ on_pool[:, 1:].T)
        for (_, case), part, share in zip(selection.picked, own_parts, selection.own_shares, strict=True):
            rough[case] |= family.limit is None and share > NEGLIGIBLE_RESIDUAL and too_heavy(part, picks)
        return _Chosen(selection, sources, on_pool, training.tame), rough

    def _fit(self, chosen: _Chosen) -> tuple[Floats, Floats]:
        """The fit points, and the matrix that turns values there into coefficients."""
        controls = chosen.selection.controls
        count, generator = self.settings.fit_count(len(controls)), self.context.key(Stream.FIT, 1).generator()
        draws = self._draw(Stream.FIT, self.settings.fit_pool(count))
        rows, pseudo_inverse = choose_fit(controls.at(chosen.sources, draws.points), draws.weights, count, generator)
        return draws.points[rows], pseudo_inverse

    def _calibrate(
        self, chosen: _Chosen, pool: Pool, training: TrainingValues
    ) -> tuple[dict[str, Calibration], Floats]:
        """Also the variances that the first 0, 1, ... controls leave of the held-out queries."""
        family = self.family
        work = functools.partial(_held_out, pool, family.statistics, training.cases, family.main_component)
        evidence, variances = zip(*self.context.map(f"{family.label}: calibration", work, family.held_out), strict=True)
        calibrations = {
            statistic.name: calibrate(found, training.widest_range, chosen.trusted)
            for statistic, found in zip(family.statistics, zip(*evidence, strict=True), strict=True)
        }
        return calibrations, np.hstack(variances)

    def _with_tails_checked(self, bank: Bank, chosen: _Chosen, spare: int) -> tuple[Bank, int]:
        """With surveys of `spare` runs for each statistic. Also the most runs that it took."""
        family, calibrations, key = self.family, dict(bank.calibrations), self.context.key(Stream.SURVEY)
        scouted = [family.training[source.query] for source in chosen.selection.sources[:SCOUTED_QUERIES]]
        # Smoothing may need no source at all.
        queries, spent = [*(scouted or family.training[:SCOUTED_QUERIES]), family.held_out[0]], 0
        for statistic in family.statistics:
            if (usable := calibrations[statistic.name].use_controls).any():
                factor, runs = factor_for_tails(bank, chosen.sources, queries, statistic, key, spare)
                # That may take back what the polynomial gained, but no more.
                allowed = factor <= bank.sharpening
                changes = {"use_controls": usable & allowed, "bank_factor": factor if allowed else 1.0}
                calibrations[statistic.name] = calibrations[statistic.name].replaced(**changes)
                spent += runs
        return bank.replaced(calibrations=calibrations), spent

    def _bank(
        self, chosen: _Chosen, pool: Pool, calibrations: dict[str, Calibration], training: TrainingValues
    ) -> Bank:
        family, settings, controls, (coarse, top) = self.family, self.settings, chosen.selection.controls, pool.sizes
        widen_sobol = settings.widen and training.tails_matter(family.main_component)
        # A bank that no statistic would use is not worth its means.
        useful = any(calibration.use_controls.any() for calibration in calibrations.values())
        nothing = np.empty((0, 1 + len(controls), 1 + len(controls))), 1.0
        products, sharpening = self._means(chosen, pool, widen_sobol) if useful else nothing
        spare = min(settings.calibration_samples, _STORED_NUMBERS // max(family.example.dimension, 1))
        test, corrections = (
            self._draw(Stream.TEST, max(settings.test_samples, spare) * useful),
            LEAST_CORRECTIONS * (coarse < top),
        )
        bank = Bank(
            seed=self.context.seed,
            widen=settings.widen,
            widen_sobol=widen_sobol,
            controls=controls,
            fit_points=pool.fit_points,
            pseudo_inverse=pool.pseudo_inverse,
            test=test,
            test_controls=controls.at(chosen.sources, test.points) if useful else np.empty((0, 1)),
            products=products,
            replicate_samples=settings.replicate_samples,
            first=Plan(method="bank", samples=settings.test_samples, coarse=coarse, fine=top, corrections=corrections),
            direct_samples=settings.direct_samples,
            calibrations=calibrations,
            sharpening=sharpening,
        )
        return bank.replaced(first=_balanced(family, bank)) if corrections and useful else bank

    def _means(self, chosen: _Chosen, pool: Pool, widen: bool) -> tuple[Floats, float]:
        """As `Bank.products` and `Bank.sharpening`."""
        family, settings, context, controls = self.family, self.settings, self.context, chosen.selection.controls
        draw = functools.partial(
            streams.sobol if settings.sampling == "sobol" else streams.independent,
            count=settings.replicate_samples,
            dimension=family.example.dimension,
            widen=widen,
        )
        keys = [context.key(Stream.BANK, replicate=index) for index in range(settings.replicates)]
        work = functools.partial(sampled_products, controls, chosen.sources, draw)
        products = np.array(context.map(f"{family.label}: means", work, keys))
        if not (polynomial := fit_controls(family, controls, pool, products, settings.replicate_samples)):
            return products, 1.0
        errors = context.map(f"{family.label}: polynomial", functools.partial(polynomial_error, polynomial, draw), keys)
        return sharpened(controls, products, np.array(errors))

    def _runs_before_means(self, chosen: _Chosen, pool: Pool, tests: int) -> int:
        family, settings, fit, pooled = self.family, self.settings, len(pool.fit_points), len(pool.draws.points)
        return (
            sum(query.evaluations for query in family.training) * settings.greedy_samples
            + sum(source.evaluations for source in chosen.sources) * (settings.fit_pool(fit) + pooled + tests)
            + sum(query.evaluations for query in family.held_out) * (fit + pooled * len(set(pool.sizes)))
        )

    def _history(self, chosen: _Chosen, pool: Pool, bank: Bank, fresh: Floats) -> BankHistory:
        evaluations = self._runs_before_means(chosen, pool, len(bank.test.points))
        evaluations += sum(source.evaluations for source in chosen.sources) * bank.draws_behind_means
        stopped = chosen.selection.stopped
        if not any(calibration.use_controls.any() for calibration in bank.calibrations.values()):
            stopped += "; on held-out queries the controls gave no trustworthy gain, so queries sample directly"
        return BankHistory(
            training=chosen.selection.history,
            fresh=summarise(fresh),
            controls=len(bank.controls),
            evaluations=evaluations,
            stopped=stopped,
        )


def _held_out(
    pool: Pool, statistics: Sequence[Statistic], cases: Integers, component: int, query: Integrand
) -> tuple[list[Evidence], Floats]:
    evidence, values = examine(pool, statistics, query)
    return evidence, nested_variances(pool.controls, values[:, cases, component], pool.draws.weights)


def _balanced(family: Family, bank: Bank) -> Plan:
    """The first plan with the least fine size whose bound is small beside the random error on every held-out query."""
    statistic = family.statistics[0]
    tasks = [Task(query, statistic, bank, bank.calibrations[statistic.name], ()) for query in family.held_out]
    sizes = [size for size in family.example.model.sizes if size >= max(bank.first.coarse, family.least_sizes[1])]

    def widths(task: Task, size: int) -> Widths[Floats]:
        plan = bank.first.replaced(fine=size)
        return summarise_round(task, plan, sample(task, plan, 0), _USUAL_RISK).widths

    best = [widths(task, sizes[-1]) for task in tasks]
    limits = [np.maximum(_OF_RANDOM_ERROR * (w.random + w.round_off), _OF_BEST_BOUND * w.surrogate) for w in best]

    def enough(size: int) -> bool:
        return all((widths(task, size).surrogate <= limit).all() for task, limit in zip(tasks, limits, strict=True))

    return bank.first.replaced(fine=sizes[bisect.bisect_left(sizes, True, hi=len(sizes) - 1, key=enough)])
