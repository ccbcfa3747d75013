"""Derivatives of a bundle's statistics in its parameters: chooses how each is sampled, and shares out the budget."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbcv_core.answering.estimates import goal_of
from rbcv_core.answering.risks import Risks, risk_goal
from rbcv_core.contract.answers import Answer, Derivative, ErrorBudget, Interval
from rbcv_core.contract.requests import OutputOptions
from rbcv_core.contract.variables import entry_labels
from rbcv_core.errors import EvaluationError, QueryError
from rbcv_core.estimation.caveats import MAY_BE_ZERO, shortfall
from rbcv_core.estimation.crossings import Margin, moving_jumps, reached, seldom_crossed
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.intervals import Multiplier
from rbcv_core.estimation.quotients import NODES, Quotients
from rbcv_core.estimation.rare_parts import RareParts, find_rare_parts
from rbcv_core.estimation.statistics import STATISTICS, Mean
from rbcv_core.estimation.steps import LEAST_DRAWS, WIDEST, Slopes, StepSearch
from rbcv_core.estimation.summary import Round
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.external.base import ExternalModel, round_off_share
from rbcv_core.models.base import Bounded
from rbcv_core.models.domain import SAFETY
from rbcv_core.records import EPSILON, Floats, Integers
from rbcv_core.risk.preparation import Preparation
from rbcv_core.risk.quotients import IndicatorQuotients
from rbcv_core.risk.statistics import Probability, risk_statistic
from rbcv_core.sampling.regions import Region
from rbcv_core.sampling.streams import Stream
from rbcv_core.storage.bundle import Bundle

_KEPT_TASKS = 256
_TOGETHER = 8  # entries that share their draws, and all go on while one of them needs to
_LEAST_NOISE = 64 * EPSILON  # of a value, relatively. A narrow step starts at the cube root of the noise.
_SINGLE_NOISE = 5e-7  # likewise, in single precision: four to eight units in the last place
_LINES_STEP = 2e-4  # of the scale. A line's crossing is found to about 1e-6, and a tail changes far faster than a mean.
_WIDE_GROWTH = 4  # times the draws of a mean's direct round, if no tolerance decides: only some of them cross a jump
# A derivative's residual is rougher than the value's, on which the bank was calibrated. It may be so many times larger,
# and its half-width takes this further factor. benchmarks/gradients.py measures the coverage with the bank.
_ROUGHER, _FURTHER_FACTOR = 30.0, 1.5
_MOSTLY_RANDOM = 5.0  # times its random part. At a jump, most of a half-width is the scatter of the step error.
_LEAST_FOR_LINES = 150_000  # runs for each entry: two rounds without a bank


class _Entry(NamedTuple):
    label: str
    parameter: str
    column: int


class _Runs(Quotients):
    """Of a model outside rbcv. One that computes in single precision has that noise, though its spec states none."""

    def _nodes(self, points: Floats, size: int) -> Bounded:
        values, bounds = super()._nodes(points, size)
        return Bounded(values, bounds + _SINGLE_NOISE * np.abs(values) if round_off_share(values, 0.0) else bounds)


class Gradients:
    """Any number of threads may use one."""

    def __init__(self, bundle: Bundle, risks: Risks) -> None:
        self.bundle, self.risks, space = bundle, risks, bundle.model.space
        self.entries = [
            _Entry(label, name, span.start + place)
            for name, span in space.parameter_columns.items()
            for place, label in enumerate(entry_labels(name, space.widths[name]))
        ]
        declared = [space.parameters[entry.parameter] for entry in self.entries]
        self.ends = np.array([(each.min, each.max) for each in declared]).reshape(-1, 2).T
        self.template = functools.lru_cache(_KEPT_TASKS)(functools.partial(_template, bundle))
        self.used = functools.lru_cache(_KEPT_TASKS)(self._used)

    def for_value(self, options: OutputOptions) -> OutputOptions:
        """A cheap model's default budget is for each derivative. Any other is shared, and the value may take half."""
        if options.max_samples is None and self.bundle.model.cheap:
            return options
        return options.model_copy(update={"max_samples": goal_of(options, self.bundle.defaults).max_samples // 2})

    def added(self, answer: Answer, row: Floats, options: OutputOptions) -> Answer:
        """The answer at this row of parameters, with its gradient."""
        query = _Query(self, answer, row, options)
        found = query.derivatives()
        gradient = {entry.label: found.get(entry.column) or _ignored(options.confidence) for entry in self.entries}
        warnings = answer.warnings
        if failed := [label for label, derivative in gradient.items() if not derivative.certified]:
            warnings = [*warnings, f"the derivative in {', '.join(failed)} is not certified; its own warnings say why"]
        return answer.model_copy(update={"gradient": gradient, "samples": query.spent, "warnings": warnings})

    def _used(self, output: str) -> list[_Entry]:
        """All, but for those that the output is read to ignore."""
        if not (formulas := self.bundle.model.formulas((output,))):
            return self.entries
        names = reached(self.bundle.model.space, frozenset().union(*(formula.names for formula in formulas)))
        return [entry for entry in self.entries if entry.parameter in names]


def _template(bundle: Bundle, output: str, name: str, cases: int) -> tuple[Task, Integers]:
    """A task without its integrand and seed, and the columns of its bank's draws."""
    model, stored = bundle.model, bundle.bank_for(output)
    task = stored.task(model, (output,), STATISTICS[name], cases)
    # At a kink the derivative jumps, and the bank's few draws could miss that.
    task = task._replace(use_controls=model.shape((output,)) == "smooth")
    return _for_derivatives(task), model.columns(tuple(stored.entries))


def _for_derivatives(task: Task) -> Task:
    """With the bounds of the whole basis, since a quotient divides them by its step; and for a rougher residual."""
    known, first = task.calibration, task.bank.first.replaced(fine=max(task.integrand.model.sizes))
    calibration = known.replaced(
        residual=Multiplier(factors=[_FURTHER_FACTOR * factor for factor in known.residual.factors]),
        worst_residual=np.minimum(_ROUGHER * known.worst_residual, 1.0),
    )
    return task._replace(bank=task.bank.replaced(first=first), calibration=calibration)


def _ignored(confidence: float) -> Derivative:
    return Derivative(
        estimate=0.0,
        interval=Interval(lower=0.0, upper=0.0, confidence=confidence),
        certified=True,
        converged=True,
        error_budget=ErrorBudget(sampling=0.0, bank=0.0, surrogate=0.0),
        estimated_step_error=0.0,
        step=None,
        warnings=[],
    )


class _Query:
    """The gradient of one answer. `spent` counts the runs, with the answer's own."""

    def __init__(self, owner: Gradients, answer: Answer, row: Floats, options: OutputOptions) -> None:
        self.owner, self.answer, self.row, self.options = owner, answer, row, options
        self.model, self.spent, self.entries = owner.bundle.model, answer.samples, owner.used(answer.output)
        self.waiting, self.event = len(self.entries), risk_statistic(options)
        defaults = owner.bundle.defaults
        self.goal = risk_goal(self.event, options, defaults) if self.event else goal_of(options, defaults)
        self.goal = self.goal._replace(of_rarer_side=False)
        self.shared = options.max_samples is not None or not self.model.cheap
        low, high = owner.ends
        # A range that keeps its sign may span orders of magnitude, and the model then changes in proportion.
        self.ranges = np.array([low, high, np.minimum(high - low, np.where(low * high > 0, np.abs(row[0]), np.inf))])

    def derivatives(self) -> dict[int, Derivative]:
        """By column."""
        if not self.entries:
            return {}
        least = 2 * LEAST_DRAWS * NODES * len(self.entries)
        if self.shared and self.goal.max_samples < 2 * least:
            message = (
                f"max_samples: must be at least {2 * least} for a gradient in {len(self.entries)} parameter entries"
            )
            raise QueryError(message, "max_samples", self.goal.max_samples, f"at least {2 * least}")
        parts = self._of_probability(self.event) if isinstance(self.event, Probability) else self._of_moment()
        found: dict[int, Derivative] = {}
        for entries, slopes in parts:
            self.waiting -= len(entries)
            found |= {entry.column: self._derivative(slopes, case) for case, entry in enumerate(entries)}
        return found

    def _budget(self, count: int) -> int:
        """For so many of the entries that are waiting."""
        if not self.shared:
            return self.goal.max_samples * count
        return max(self.goal.max_samples - self.spent, 0) * count // self.waiting

    def _slopes(self, task: Task, entries: list[_Entry], step: float, **settings: object) -> Slopes:
        columns, goal = (
            np.array([e.column for e in entries]),
            self.goal._replace(max_samples=self._budget(len(entries))),
        )
        search = StepSearch(task, self.row, columns, self.ranges[:, columns], goal, **settings)  # type: ignore[arg-type]
        try:
            return search.slopes(step)
        finally:
            self.spent += search.spent

    def _task(self, cases: int) -> tuple[Task, OutputIntegrand]:
        name = Mean.name if self.event else self.options.statistic
        task, columns = self.owner.template(self.answer.output, name, cases)
        output = OutputIntegrand(self.model, (self.answer.output,), self.row, columns)
        integrand = (_Runs if isinstance(self.model, ExternalModel) else Quotients)(output, output)
        return task._replace(integrand=integrand, seed=self.options.seed), output

    def _of_moment(self) -> Iterator[tuple[list[_Entry], Slopes]]:
        task, output = self._task(min(len(self.entries), _TOGETHER))
        # A stand-in may take the place of any value that the build saw.
        left_out = SAFETY * output.undefined_parts()[0].probability
        left_out *= float(task.calibration.widest_range[0]) ** task.statistic.power
        jumps: dict[_Entry, list[Margin]] = {}
        if output.dimension and not output.featureless:
            jumps = {entry: self._jumps(task, output, entry) for entry in self.entries}
            jumps = {entry: margins for entry, margins in jumps.items() if margins or not output.readable}
        smooth = [entry for entry in self.entries if entry not in jumps]
        for start in range(0, len(smooth), _TOGETHER):
            group = smooth[start : start + _TOGETHER]
            own = task if len(group) == len(task.calibration.use_controls) else self._task(len(group))[0]
            yield group, self._slopes(own, group, self._narrow_step(), left_out=left_out)
        if jumps:
            task = self._task(1)[0]
            rare = find_rare_parts(output, task.statistic, task.key(Stream.SURVEY), self._budget(self.waiting) // 4)
            task, self.spent = self._wide(task, rare), self.spent + rare.evaluations
            for entry, margins in jumps.items():
                hidden = functools.partial(self._hidden, output, margins)
                yield [entry], self._slopes(task, [entry], WIDEST, wide=True, left_out=left_out, hidden=hidden)

    def _narrow_step(self) -> float:
        """As a share of the scale. The answer's own bound shows the noise."""
        answer = self.answer
        noise = answer.error_budget.surrogate / (abs(answer.estimate) + answer.interval.half_width or 1.0)
        return math.cbrt(noise + _LEAST_NOISE)

    def _jumps(self, task: Task, output: OutputIntegrand, entry: _Entry) -> list[Margin]:
        rows = self.row.repeat(2, axis=0)
        rows[:, entry.column] += WIDEST * self.ranges[2, entry.column] * np.array([-1, 1])
        return moving_jumps(output, entry.parameter, rows.clip(*self.ranges[:2]), task.key(Stream.SURVEY))

    def _wide(self, task: Task, rare: RareParts) -> Task:
        """Sampled directly, with every draw bounded, and where `rare` says."""
        growth = _WIDE_GROWTH if self.model.cheap and not (self.goal.rel_tol or self.goal.abs_tol) else 1
        least = max(rare.least_samples, growth * task.bank.direct_samples)
        rare = replace(rare, matter=True, least_samples=least, evaluations=0)
        return task._replace(rare=rare, use_controls=False, two_levels=False)

    def _hidden(self, output: OutputIntegrand, margins: list[Margin], task: Task, round: Round) -> Floats:
        """If too few of n draws cross a jump, log(1 / risk) / n more of them may, each with the largest term."""
        plan, stencils = round.plan, task.integrand.stencils  # type: ignore[attr-defined]
        mixture, key, ends = task.mixture(plan), task.key(Stream.PILOT), np.argsort(stencils.offsets[0])[[0, -1]]
        unmoved = round.constant & (np.abs(round.value) <= round.half_width)
        if not unmoved and not (
            margins and seldom_crossed(output, margins, stencils.rows[0, ends], mixture.sobol(key, plan.samples).points)
        ):
            return np.zeros(1)
        largest = mixture.heaviest * (1.0 if self.event else task.calibration.widest_range[0] ** task.statistic.power)
        return np.array([largest / 2 * math.log(1 / round.risk) / plan.samples])

    def _of_probability(self, event: Probability) -> Iterator[tuple[list[_Entry], Slopes]]:
        (task, output), answer, risks = self._task(1), self.answer, self.owner.risks
        output, rarer = OutputIntegrand(self.model, output.entries, self.row), min(answer.estimate, 1 - answer.estimate)
        rarer += answer.interval.half_width
        searching = self.goal._replace(max_samples=self._budget(self.waiting) // 2 if self.shared else self._budget(1))

        @functools.cache
        def prepared() -> Preparation:
            found = risks.prepared(risks.question(self.row, output.entries, event, self.options.seed), searching)
            self.spent += found.spent
            return found

        lines = None
        if output.dimension and rarer and self._budget(1) >= _LEAST_FOR_LINES:
            lines = risks.line_quotients(self.row, answer.output, event, self.options, prepared)
        for entry in self.entries:
            if lines and (slopes := self._along(_for_derivatives(lines), entry, rarer)):
                yield [entry], slopes
                continue
            rare = _placed(prepared()) if output.dimension else RareParts()
            own = self._wide(_direct(task, IndicatorQuotients(output, event, likely=answer.estimate > 0.5)), rare)
            settings = {"left_out": answer.left_out_probability or 0.0, "rarer": rarer or np.inf}
            hidden = functools.partial(self._hidden, output, []) if output.dimension else None
            yield [entry], self._slopes(own, [entry], WIDEST, wide=True, hidden=hidden, **settings)

    def _along(self, task: Task, entry: _Entry, rarer: float) -> Slopes | None:
        """None if the lines do not serve."""
        try:
            found = self._slopes(task, [entry], _LINES_STEP, rarer=rarer)
        except EvaluationError:  # A line may leave the model's domain where no draw would.
            return None
        return None if _failed(found.warnings[0]) else found

    def _derivative(self, slopes: Slopes, case: int) -> Derivative:
        value, reach, step_error, step, sampling, bank, surrogate, unseen = (float(part[case]) for part in slopes[:-1])
        warnings, reach, goal = slopes.warnings[case], reach + step_error, self.goal
        if not self.answer.certified:
            warnings.append("not certified: the statistic itself is not")
        wanted = goal.tolerances(np.array([value]))
        if not (converged := wanted is None or reach <= wanted[0]):
            warnings.append(shortfall(reach, wanted[0], _limit(goal, value, reach, math.hypot(sampling, bank))))
        return Derivative(
            estimate=value,
            interval=Interval(lower=value - reach, upper=value + reach, confidence=goal.confidence),
            certified=not _failed(warnings),
            converged=converged,
            unseen_probability=unseen or None,
            error_budget=ErrorBudget(sampling=sampling, bank=bank, surrogate=surrogate),
            estimated_step_error=step_error,
            step=step,
            warnings=warnings,
        )


def _direct(task: Task, integrand: Quotients) -> Task:
    """For the mean of another kind of integrand than the bank's."""
    bank = task.bank.for_direct(Mean.name, integrand.dimension)
    return Task(integrand, Mean(), bank, bank.calibration(Mean.name), [], task.seed, two_levels=False)


def _placed(prepared: Preparation) -> RareParts:
    """The mixture that a probability's search and pilots have fitted, as the estimator of means takes it."""
    mixture = prepared.samplers[0].mixture
    regions = [Region(gaussian.centre[None], 0.0, lambda found=gaussian: found) for gaussian in mixture.components]  # type: ignore[misc]
    return RareParts(regions=regions, shares=mixture.shares, complete=prepared.read)


def _failed(warnings: list[str]) -> bool:
    return any(text.startswith("not certified") for text in warnings)


def _limit(goal: Goal, value: float, reach: float, random: float) -> str:
    if goal.abs_tol is None and abs(value) <= reach:
        return MAY_BE_ZERO
    if _MOSTLY_RANDOM * random > reach:
        return f"max_samples = {goal.max_samples} allows no better"
    return "no step makes both its own error and the model's noise that small"
