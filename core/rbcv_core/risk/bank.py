"""Probabilities and quantiles along lines: with a stored bank for the tail, or after a search has found one region."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rbcv_core.errors import EvaluationError
from rbcv_core.estimation.bank import Bank
from rbcv_core.estimation.caveats import shortfall
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.estimator import estimate
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.statistics import Mean
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.models.base import Model
from rbcv_core.records import Array, Floats, Record
from rbcv_core.risk.lines import Frame, LineIntegrand, find_frame, why_no_lines
from rbcv_core.risk.preparation import Preparation
from rbcv_core.risk.quotients import LineQuotients
from rbcv_core.risk.statistics import Probability, Quantile, RiskStatistic
from rbcv_core.sampling import streams
from rbcv_core.sampling.regions import Region
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.variables.laws import FARTHEST

_SLOPE_ERROR = 0.1  # allowed for in the density, relatively, which turns a probability's interval into a quantile's
_LAST_STEP, _MOST_STEPS = 0.02, 3  # in log probability. Within the first, the density changes by far less than that.
_GUESSING_LINES, _FIRST_LINES = 512, 1024  # without a bank: to place a quantile, and in a first round
_FRAME_RUNS = 8  # for each input


class RiskBank(Record):
    """For the events sign * entry > threshold whose design point lies from 0 to `farthest` from the origin."""

    entry: str
    sign: int
    farthest: float
    pivot: int  # as `LineIntegrand.pivot`: 0 leaves it to the query
    frame_size: int  # of the surrogate on which frames are found
    bank: Bank
    sources: Array  # (sources, parameter entries + 1): the parameters and the threshold of each

    @cached_property
    def quadrature(self) -> Floats:
        """Weights for the fit points, whose sum with an integrand's values there is the mean of its fit."""
        if not self.bank.calibrations[Mean.name].all_use_controls:
            return np.full(len(self.bank.fit_points), 1 / len(self.bank.fit_points))
        return np.asarray(self.bank.products[:, 0].mean(axis=0) @ self.bank.pseudo_inverse)


@dataclass
class AlongLines:
    """Answers where lines serve. `runs` counts the model's, also where they do not."""

    stored: RiskBank
    model: Model
    row: Floats
    goal: Goal
    seed: int | None
    runs: int = 0
    regions: Sequence[Region] = ()  # that a search found

    @classmethod
    def after_search(cls, prepared: Preparation, like: Bank, seed: int | None) -> Self | None:
        """With no controls, if a full search of a smooth output had one side. `like` is the output's bank of means."""
        output, statistic = prepared.question.parts[0], prepared.question.statistic
        if not isinstance(output, OutputIntegrand) or not prepared.read or len(sides := prepared.sides) > 1:
            return None
        if why_no_lines(output.model, entry := output.entries[0]):
            return None
        points = streams.sobol(Key(like.seed, Stream.FIT), _GUESSING_LINES, output.dimension - 1).points
        falling = isinstance(statistic, Probability) and statistic.above == -np.inf  # Its score is below - y.
        plain = RiskBank(
            entry=entry,
            sign=-sides[0].sign if falling else sides[0].sign,
            farthest=FARTHEST,
            pivot=0,
            frame_size=like.first.fine,
            bank=like.for_direct(Mean.name, points.shape[1]).replaced(fit_points=points, direct_samples=_FIRST_LINES),
            sources=np.empty((0, 0)),
        )
        regions = prepared.terrains[0].regions[sides[0]]
        return cls(plain, output.model, output.parameters, prepared.goal, seed, prepared.spent, regions)

    def answer(self, statistic: RiskStatistic) -> Estimates | None:
        with contextlib.suppress(EvaluationError):  # A line may leave the model's domain where no draw would.
            return self._answer(statistic)
        return None

    def quotients(self, event: Probability) -> Task | None:
        """The task of the probability's derivatives, still without its stencils."""
        if not (lines := self._of_event(event)):
            return None
        quotients = LineQuotients(lines[0], self.stored.frame_size, complement=lines[1])
        return self._task(lines[0])[0]._replace(integrand=quotients)

    def _of_event(self, event: Probability) -> tuple[LineIntegrand, bool] | None:
        """The lines that serve a one-sided event, if any; and whether they give the probability of its complement."""
        if (upper := math.isinf(event.below)) == math.isinf(event.above):
            return None
        integrand = self._integrand(self.row, self.stored.sign * (event.above if upper else event.below))
        return (integrand, upper != (self.stored.sign > 0)) if self._serves(integrand.frame) else None

    def _answer(self, statistic: RiskStatistic) -> Estimates | None:
        sign, found = self.stored.sign, None
        if isinstance(statistic, Probability) and (lines := self._of_event(statistic)):
            found = self._probability(*lines)
        elif isinstance(statistic, Quantile) and (tail := 1 - statistic.level if sign > 0 else statistic.level) <= 0.5:
            found = self._quantile(tail)
        if found is None or not found.numbers.certified.all():
            return None
        found.numbers.samples[:] = self.runs
        return found

    def _integrand(self, row: Floats, threshold: float | None = None, tail: float | None = None) -> LineIntegrand:
        stored, output = self.stored, OutputIntegrand(self.model, (self.stored.entry,), row)
        self.runs += _FRAME_RUNS * output.dimension
        frame = find_frame(output, stored.sign, stored.frame_size, threshold, tail)
        return LineIntegrand(output, stored.sign, frame, stored.pivot or frame.pivot)

    def _serves(self, frame: Frame) -> bool:
        return 0 <= frame.distance <= self.stored.farthest and (not self.regions or frame.reaches(self.regions))

    def _task(self, integrand: LineIntegrand) -> tuple[Task, list[LineIntegrand]]:
        """Also its sources."""
        bank, sources = self.stored.bank, self.stored.sources if self.seed is not None else ()
        behind = [self._integrand(source[None, :-1], source[-1]) for source in sources]
        task = Task(integrand, Mean(), bank, bank.calibrations[Mean.name], behind, self.seed)
        return task._replace(two_levels=task.calibration.all_use_controls), behind  # Corrections need a calibration.

    def _mean(self, integrand: LineIntegrand, goal: Goal) -> Estimates:
        task, behind = self._task(integrand)
        found, frame = estimate(task, goal, self.runs).estimates, integrand.frame
        self.runs += integrand.runs + sum(source.runs for source in behind)
        design = frame.distance * frame.direction[None]
        found.design_draws[0, 0] = self.model.space.scatter(design, integrand.output.columns)
        return found

    def _probability(self, integrand: LineIntegrand, complement: bool) -> Estimates:
        goal = self.goal
        scale, relative = integrand.scale, not complement or goal.of_rarer_side
        absolute = max(goal.abs_tol or 0.0, 0.0 if relative else (goal.rel_tol or 0.0) / 2) / scale
        own = Goal(goal.confidence, goal.rel_tol if relative else None, absolute or None, goal.max_samples)
        found = self._mean(integrand, own)
        _transform(found, float(complement), -scale if complement else scale, goal)
        found.table[:3] = found.table[:3].clip(0.0, 1.0)
        return found

    def _quantile(self, tail: float) -> Estimates | None:
        """Newton's method on log P, from the fit alone. The last step takes the certified probability."""
        stored, goal, integrand = self.stored, self.goal, self._integrand(self.row, tail=tail)
        for _ in range(_MOST_STEPS):
            if not self._serves(integrand.frame):
                return None
            mean, density = integrand.with_density(stored.bank.fit_points, stored.frame_size) @ stored.quadrature
            if not min(mean, density) > 0:
                return None
            threshold = integrand.frame.threshold + mean / density * math.log(mean * integrand.scale / tail)
            self.runs += integrand.runs
            integrand = self._integrand(self.row, threshold)
            wanted = goal.tolerances(np.array([threshold]))
            rel_tol = None if wanted is None else wanted.item() * density / mean * (1 - 2 * _SLOPE_ERROR)
            found = self._mean(integrand, Goal(goal.confidence, rel_tol, None, goal.max_samples))
            if abs(misfit := found.numbers.estimate.item() * integrand.scale / tail - 1) < _LAST_STEP:
                # To first order, the threshold must rise by (P / tail - 1) P / density.
                spread = mean / density * stored.sign
                offset, factor = stored.sign * threshold - spread, spread * integrand.scale / tail
                _transform(found, offset, factor, goal, _SLOPE_ERROR, abs(spread * misfit))
                return found
            integrand.runs = 0
        return None


def _transform(found: Estimates, offset: float, factor: float, goal: Goal, error: float = 0, step: float = 0) -> None:
    """To offset + factor x, in place. The factor may be off by the share `error`, over the interval and a `step`."""
    numbers, (value, *ends) = found.numbers, (offset + factor * found.table[:3].ravel()).tolist()
    reach = max(max(ends) - value, value - min(ends))
    more = error * (reach + step)
    found.table[:3, 0, 0] = value, min(ends) - more, max(ends) + more
    for width in (numbers.sampling, numbers.bank, numbers.surrogate):
        width *= abs(factor) * (1 + error)
    wanted = goal.tolerances(np.array([value]))
    numbers.converged[:] = wanted is None or reach + more <= wanted.item()
    notes = found.warnings.pop((0, 0), [])
    causes = [note.partition("; ")[2] for note in notes if note.startswith("not converged")]
    notes = [note for note in notes if not note.startswith("not converged")]
    if wanted is not None and not numbers.converged.all():
        notes.insert(0, shortfall(reach + more, wanted.item(), causes[0] if causes else "the bank allows no better"))
    if notes:
        found.warnings[0, 0] = notes
