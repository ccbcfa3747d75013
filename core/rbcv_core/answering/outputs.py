"""Estimates statistics of a bundle's outputs, at one point or at many."""

import functools
from collections.abc import Iterator

import numpy as np

from rbcv_core.answering.estimates import goal_of
from rbcv_core.contract.requests import OutputOptions
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.estimator import estimate, first_round, surveyed
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.smoothing import SmoothedIntegrand
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.models.base import Entries
from rbcv_core.records import Floats, Integers
from rbcv_core.storage.bundle import Bundle

_KEPT_TASKS = 256
_KEPT_SURVEYS = 16  # A survey takes far longer than a round with the bank, and may hold megabytes.
_BATCH_NUMBERS = 1 << 17  # of draws and values in the first rounds of several points, which then stay in the cache


class Outputs:
    """Any number of threads may use one."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle, self.model = bundle, bundle.model
        self._template = functools.lru_cache(_KEPT_TASKS)(functools.partial(_template, bundle))
        self._surveys: dict[tuple[object, ...], Task] = {}

    def estimates(self, rows: Floats, entries: Entries, options: OutputOptions) -> Estimates:
        """The calibrated estimates of entries of one output, at each row of parameters."""
        goal = goal_of(options, self.bundle.defaults)
        if len(rows) == 1:
            return estimate(self._surveyed(rows, entries, options, goal), goal).estimates
        found = Estimates.blank(len(rows), len(entries))
        bank = self.bundle.bank_for(entries[0]).bank
        width = (len(bank.fit_points) + bank.first.samples) * (self.model.space.dimension + len(entries))
        step = max(1, _BATCH_NUMBERS // max(width, 1))
        for start in range(0, len(rows), step):
            points = np.arange(start, min(start + step, len(rows)))
            for point, task in self._unfinished(found, points, rows, entries, options, goal):
                found.put([point], estimate(task, goal).estimates)
        return found

    def _unfinished(
        self, found: Estimates, points: Integers, rows: Floats, entries: Entries, options: OutputOptions, goal: Goal
    ) -> Iterator[tuple[int, Task]]:
        """Makes one first round for all points that show no rare part, and gives the tasks of those that it leaves."""
        tasks, together = dict[int, Task](), points if self.model.cheap else points[:0]
        if self._template(entries, options.statistic, 1)[0].smoothed:  # Each point has cuts of its own.
            together = points[:0]
        elif self.model.features(entries):
            tasks = {i: surveyed(self._task(rows[[i]], entries, options), goal.max_samples) for i in points.tolist()}
            together = points[[task.rare.empty and task.integrand.dimension > 0 for task in tasks.values()]]
        finished: list[int] = []
        if len(together) and (first := first_round(self._task(rows[together], entries, options), goal)):
            estimates, cases = first
            found.put(together.tolist(), estimates.by_point(len(together)))
            finished = together[cases.reshape(len(together), -1).all(axis=1)].tolist()
        for point in sorted(set(points.tolist()) - set(finished)):
            yield point, tasks.get(point) or self._task(rows[[point]], entries, options)

    def _surveyed(self, row: Floats, entries: Entries, options: OutputOptions, goal: Goal) -> Task:
        """The task of one point. A query that comes again, or with another tolerance, is not surveyed again."""
        if not self.model.features(entries):
            return self._task(row, entries, options)
        key = (row.tobytes(), entries, options.statistic, options.seed, goal.max_samples)
        if (task := self._surveys.get(key)) is None:
            if len(self._surveys) >= _KEPT_SURVEYS:
                self._surveys.clear()
            task = self._surveys[key] = surveyed(self._task(row.copy(), entries, options), goal.max_samples)
        return task

    def _task(self, rows: Floats, entries: Entries, options: OutputOptions) -> Task:
        template, columns = self._template(entries, options.statistic, len(rows))
        task = template._replace(integrand=OutputIntegrand(self.model, entries, rows, columns), seed=options.seed)
        if (smoothed := task.smoothed) and isinstance(smoothed.integrand, SmoothedIntegrand):
            task = task._replace(smoothed=smoothed._replace(integrand=smoothed.integrand.at(rows), seed=options.seed))
        return task


def _template(bundle: Bundle, entries: Entries, name: str, points: int) -> tuple[Task, Integers]:
    """A task without its parameters and seed, and the columns of its bank's draws."""
    model, stored, statistic = bundle.model, bundle.bank_for(entries[0]), STATISTICS[name]
    task = stored.task(model, entries, statistic, points)
    smoothed = bundle.smoothed.get(model.by_label[entries[0]].output)
    if smoothed and points == 1 and statistic.name in smoothed.bank.calibrations:
        task = task._replace(smoothed=smoothed.task(model, entries, statistic))
    return task, model.columns(tuple(stored.entries))
