"""Banks for the means of outputs that bend or jump: they are smoothed along lines, if that is seen to pay."""

import math
from dataclasses import dataclass

import numpy as np

from rbcv_core.contract.catalogue import BankHistory
from rbcv_core.errors import EvaluationError, UpstreamError
from rbcv_core.estimation.estimator import estimate, surveyed
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.smoothing import Lines, SmoothedIntegrand
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.models.base import Entries, Model
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Stream
from rbcv_core.storage.bundle import OutputBank, QueryDefaults, SmoothedBank
from rbcv_offline.bank.directions import FEWEST_RUNS, TRIAL_LINES, find_lines, trial_runs
from rbcv_offline.bank.family import Family
from rbcv_offline.bank.outputs import PlainBank, parameter_sets, stored_bank
from rbcv_offline.bank.training import train_bank
from rbcv_offline.context import BuildContext
from rbcv_offline.external.budget import bank_evaluations, fitted
from rbcv_offline.spec.settings import BankSettings

_MOST_ENTRIES = 16  # Each has cuts of its own, and so takes runs of its own.
_MOST_DIMENSIONS = 256  # The basis is a dense matrix.
# A formula's run counts as its inputs and so many more numbers. Its bank may take so many of those for each draw of the
# plain bank's means, which is some 15 s at the default settings.
_RUN_OVERHEAD, _FORMULA_WORK = 16, 6000
_LEAST_MEANS = 512  # lines behind the controls' means
_COMPARED = 4  # held-out queries
_LEAST_GAIN = 2.0  # in the half-width at equal runs, as their geometric mean
_MEAN = STATISTICS["mean"]


def smoothed_banks(
    model: Model, plain: list[PlainBank], settings: BankSettings, context: BuildContext, spare: int
) -> dict[str, tuple[SmoothedBank, BankHistory]]:
    """By output. If runs are dear, they take the `spare` ones, and those that the plain banks did not need."""
    spare += sum(bank_evaluations(settings) - found.most_runs for found in plain)
    attempts = {
        name: _Attempt(model, entries, found, settings, context)
        for found in plain
        for name, entries in model.output_entries.items()
        if entries[0] in found.stored.positions and _smoothable(model, entries, found, settings)
    }
    banks = {}
    for left, (name, attempt) in zip(range(len(attempts), 0, -1), attempts.items(), strict=True):
        # Many need little, so the later outputs are sure of only half an equal share.
        if bank := attempt.bank(spare - spare * (left - 1) // (2 * left)):
            banks[name] = bank
        spare -= attempt.spent
    return banks


def _smoothable(model: Model, entries: Entries, plain: PlainBank, settings: BankSettings) -> bool:
    """A model with no surrogate's error, that is read to have switches and no undefined part, or is partly flat."""
    if not (settings.smooth and settings.most_sources and model.sizes == {0: 0.0}) or len(entries) > _MOST_ENTRIES:
        return False
    if not 0 < len(model.columns(entries)) <= _MOST_DIMENSIONS:
        return False
    if (shape := model.shape(entries)) == "unknown":
        return bool(plain.flat[[plain.stored.positions[entry] for entry in entries]].any())
    return shape != "smooth" and not model.limits(entries)


@dataclass
class _Attempt:
    """To smooth one output."""

    model: Model
    entries: Entries
    plain: PlainBank
    settings: BankSettings
    context: BuildContext
    spent: int = 0  # the most runs that it has taken

    def bank(self, budget: int) -> tuple[SmoothedBank, BankHistory] | None:
        """A formula has a budget of its own."""
        model, settings, dimension = self.model, self.settings, len(self.model.columns(self.entries))
        if model.cheap:
            budget = _FORMULA_WORK * settings.replicates * settings.replicate_samples // (dimension + _RUN_OVERHEAD)
        trial = 0 if model.cheap else trial_runs(dimension, len(self.entries))
        if not self._within(budget - trial, FEWEST_RUNS):
            return None
        self.spent, rows = trial, parameter_sets(model.space, settings, self.context)[0]
        columns = model.columns(self.entries)
        queries = [OutputIntegrand(model, self.entries, rows[i % len(rows)], columns) for i in range(TRIAL_LINES)]
        try:
            if not (lines := find_lines(queries, self.context.key(Stream.PILOT, 1))):
                return None
            self.spent = trial and trial_runs(dimension, len(self.entries), lines.runs)
            within = self._within(budget - self.spent, lines.runs)
            return self._trained(lines, within, budget) if within else None
        except UpstreamError:
            raise
        except EvaluationError:  # Lines reach farther out than draws do.
            self.spent = budget
            return None

    def _allowed(self, runs: int) -> int:
        """For each query of the comparison, with so many `runs` for a line: a first round, and a formula's survey."""
        if self.model.cheap:
            return QueryDefaults().max_samples
        fewer = self.settings.for_lines()
        lines = fewer.fit_count(fewer.most_controls) + fewer.test_samples + 1
        return max(lines * runs * len(self.entries), self.settings.direct_samples)

    def _comparing(self, runs: int) -> int:
        return 0 if self.model.cheap else 2 * _COMPARED * self._allowed(runs)

    def _within(self, budget: int, runs: int) -> BankSettings | None:
        """Settings whose bank fits the budget, if its means take the fewest draws."""
        fewer, each, budget = self.settings.for_lines(), runs * len(self.entries), budget - self._comparing(runs)
        least = fitted(fewer.with_means_within(_LEAST_MEANS), budget, each, each)
        if not least.most_sources or bank_evaluations(least, each, each) > budget:
            return None
        return least.model_copy(update={"replicates": fewer.replicates, "replicate_samples": fewer.replicate_samples})

    def _trained(self, lines: Lines, settings: BankSettings, budget: int) -> tuple[SmoothedBank, BankHistory] | None:
        model, entries, plain = self.model, self.entries, self.plain.stored
        training, held_out = parameter_sets(model.space, settings, self.context)
        queries = [
            SmoothedIntegrand(model, entries, row, model.columns(entries), lines) for row in (*training, *held_out)
        ]
        label = f"Bank for {model.by_label[entries[0]].output}, along lines"
        family = Family(label, queries[: len(training)], queries[len(training) :], [_MEAN], smoothed=True)
        self.spent += self._comparing(lines.runs) + sum(query.evaluations for query in queries)
        trained = train_bank(family, settings, self.context, budget - self.spent)
        self.spent += trained.most_runs

        # What equal samples may hide is as large as the output's own range.
        ranges = plain.bank.calibration(_MEAN.name).widest_range[[plain.positions[entry] for entry in entries]]
        calibration = trained.bank.calibration(_MEAN.name).replaced(widest_range=ranges)
        bank = trained.bank.replaced(calibrations={_MEAN.name: calibration})
        stored = SmoothedBank(**dict(stored_bank(entries, training, trained)) | {"bank": bank}, lines=lines)
        if not (calibration.all_use_controls and self._pays(stored, held_out[:_COMPARED])):
            return None
        changes = {
            "stopped": f"takes means along lines, with {lines.runs} runs for each, and {trained.history.stopped}",
            "evaluations": trained.history.evaluations + self.plain.history.evaluations,
        }
        return stored, trained.history.model_copy(update=changes)

    def _pays(self, stored: SmoothedBank, rows: Floats) -> bool:
        """Whether answers are narrower with the lines, at equal runs as plain Monte Carlo converts them."""
        model, entries = self.model, self.entries
        goal = Goal(confidence=0.95, rel_tol=None, abs_tol=None, max_samples=self._allowed(stored.lines.runs))

        def task_of(bank: OutputBank, row: Floats) -> Task:
            return bank.task(model, entries, _MEAN)._replace(integrand=bank.integrand(model, entries, row))

        def cost(task: Task) -> Floats:
            found = estimate(task, goal).estimates.numbers
            width = np.maximum(found.upper - found.lower, np.finfo(float).tiny)
            return np.where(found.certified, np.log(width * np.sqrt(found.samples)), np.inf)

        tasks = [task_of(self.plain.stored, row)._replace(smoothed=task_of(stored, row)) for row in rows]
        tasks = [surveyed(task, goal.max_samples) if task.integrand.readable else task for task in tasks]
        with np.errstate(invalid="ignore"):
            gains = np.array([cost(task._replace(smoothed=None)) - cost(task) for task in tasks])
        least = math.log(_LEAST_GAIN)  # An answer that is not certified loses by twice as much.
        return bool(np.nan_to_num(gains, posinf=2 * least, neginf=-2 * least).mean() > least)
