"""Estimates the Sobol indices of one scalar output, at one row of parameters."""

from dataclasses import dataclass, field

import numpy as np

from rbcv_core.answering.estimates import probability_goal
from rbcv_core.answering.outputs import Outputs
from rbcv_core.contract.answers import Interval
from rbcv_core.contract.requests import Options, OutputOptions
from rbcv_core.errors import QueryError
from rbcv_core.estimation.bank import Bank
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.estimator import estimate
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.pick_freeze import PickFreeze
from rbcv_core.estimation.planning import REPLICATES
from rbcv_core.estimation.rare_parts import Search, search, weigh
from rbcv_core.estimation.sobol_control import LEAST_POINTS, Control, fit_control, have_tails
from rbcv_core.estimation.statistics import STATISTICS, Share
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.models.polynomial import Polynomial
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.copies import copied
from rbcv_core.sampling.landscape import Findings
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.storage.bundle import Bundle

DEFAULT_TOLERANCE = 1e-3
_VARIANCE = STATISTICS["variance"]
_ROUGHLY = 0.5  # the tolerance of the variance
_PART = 4  # The variance, the survey and the fit each take at most one in so many of the runs.
_DISAGREEMENT, _GROWTH = 2.0, 8  # times the widths, which chance does not reach; and of the points after that
# A polynomial's residual has heavy tails, so a small sample understates its spread. The sampling error is widened by
# 1 + _ALLOWANCE / sqrt(n), and by a share of the tolerance. benchmarks/sensitivity checks both.
_ALLOWANCE, _LEAST_WIDTH = 8.0, 0.2


def sobol_indices(outputs: Outputs, row: Floats, entry: str, groups: Flags, options: Options) -> Estimates:
    """Each group's first-order index, then its total one. `groups` has shape (groups, columns of the draws).

    The ordinary answer about the variance comes first. Its checks say whether the output's tails allow an interval.
    """
    output = OutputIntegrand(outputs.model, (entry,), row)
    query = _Query.of(outputs.bundle, output, groups, options, LEAST_POINTS)
    asked = OutputOptions(statistic="variance", rel_tol=_ROUGHLY, max_samples=query.goal.max_samples // _PART)
    variance = outputs.estimates(row, (entry,), asked).fields(0, 0, asked.confidence)
    query.spent = variance["samples"]
    if not variance["certified"]:
        query.failed_checks.append(f"the output's variance is {variance['warnings'][0]}")
    elif not variance["interval"].upper:
        return query.unknown("the output does not vary at these parameters")

    findings, control = query.findings(), query.control()
    if variance["method"] == "direct" or not output.readable:  # A few points would miss what only sampling finds.
        control = control._replace(points=max(control.points, query.stored.direct_samples // 2))
    # A bank has seen far more draws than a round. If they tell another variance, the round has missed something.
    while _disagrees(*(sampled := query.sampled(control, findings)), variance["interval"]):
        control = control._replace(points=_GROWTH * control.points)
        if query.goal.max_samples - query.spent < control.points * query.price:
            return query.unknown("the samples miss a part of the output's variance; raise max_samples")
    sampled[0].numbers.left_out_probability[:] = variance["left_out_probability"] or 0.0
    return sampled[0]


def around_emulator(
    bundle: Bundle, row: Floats, entry: str, groups: Flags, options: Options, emulator: Polynomial
) -> Estimates:
    """As `sobol_indices`, with a polynomial in all the draws that is fitted already. All runs go into one round."""
    output = OutputIntegrand(bundle.model, (entry,), row, np.arange(bundle.model.space.dimension))
    query = _Query.of(bundle, output, groups, options, REPLICATES)
    spread = float(np.linalg.norm(emulator.coefficients[1:])) or 1.0
    control = Control(emulator, spread, query.goal.max_samples // query.price)
    return query.sampled(control, Findings(query.key, output.dimension, climbs=0, complete=False))[0]


def sobol_goal(bundle: Bundle, options: Options) -> Goal:
    goal = probability_goal(options, bundle.defaults)
    if goal.abs_tol is None and goal.rel_tol is None:
        return goal._replace(abs_tol=DEFAULT_TOLERANCE)
    return goal._replace(abs_tol=goal.abs_tol and min(goal.abs_tol, 1.0))


def unknown_indices(cases: int, reason: str, runs: int = 0) -> Estimates:
    """All that is known of each index is its range."""
    found = Estimates.blank(1, cases)
    found.numbers.upper[:], found.numbers.samples[:] = 1.0, runs
    found.warnings.update({(0, case): [f"not certified: {reason}"] for case in range(cases)})
    return found


def _disagrees(found: Estimates, variance: float, known: Interval) -> bool:
    """Relative to its size, a round's variance is about as uncertain as its indices."""
    own = _DISAGREEMENT * float((found.numbers.upper - found.numbers.lower).max()) * variance
    distance = abs(variance - (known.lower + known.upper) / 2)
    return bool(found.numbers.certified.any()) and distance > own + _DISAGREEMENT * known.half_width


@dataclass
class _Query:
    """Each step adds its runs to `spent`."""

    output: OutputIntegrand
    stored: Bank
    groups: Flags
    goal: Goal
    key: Key
    spent: int = 0
    failed_checks: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, bundle: Bundle, output: OutputIntegrand, groups: Flags, options: Options, points: int) -> "_Query":
        """Refuses a budget that is too small for so many points."""
        stored, goal = bundle.bank_for(output.entries[0]).bank, sobol_goal(bundle, options)
        query = cls(output, stored, groups[:, output.columns], goal, Key(stored.seed, Stream.SURVEY, options.seed))
        if goal.max_samples < (least := points * query.price):
            message = f"the indices of {len(groups)} inputs take at least {least} runs, got {goal.max_samples}"
            raise QueryError(f"max_samples: {message}. Raise it, or name fewer inputs", "max_samples", goal.max_samples)
        return query

    @property
    def price(self) -> int:
        """The runs of one point."""
        return len(self.groups) + 2

    def unknown(self, reason: str) -> Estimates:
        return unknown_indices(2 * len(self.groups), reason, self.spent)

    def findings(self) -> Findings:
        """The rare regions of the output's variance. The build's search of a black box stands in if the bank serves."""
        scouted = not self.output.readable and self.stored.calibration(_VARIANCE.name).all_use_controls
        if scouted or (found := search(self.output, _VARIANCE, self.key, self.goal.max_samples // _PART)) is None:
            return Findings(self.key, self.output.dimension, climbs=0)
        self.spent += found.weigher.evaluations if found.weigher else 0
        return found.findings

    def control(self) -> Control:
        key, tolerance = self.key._replace(stream=Stream.FIT), self.goal.abs_tol or DEFAULT_TOLERANCE
        found = fit_control(
            self.output, self.stored.first.fine, key, tolerance, self.goal.max_samples // _PART, self.price
        )
        self.spent += found.runs
        return found

    def sampled(self, control: Control, findings: Findings) -> tuple[Estimates, float]:
        """Also the output's variance, as the same samples tell it."""
        kept = findings.kept if findings.beyond_poles else None
        integrand = PickFreeze(self.output, self.groups, control.polynomial, control.spread, kept)
        task, budget = self._task(integrand, control.points), (self.goal.max_samples - self.spent) // _PART
        copies = copied(findings, integrand.selections, integrand.dimension)
        rare = weigh(Search(copies), integrand, task.statistic, self.key, budget)
        rare.failed_checks[:0] = [(True, reason) for reason in self.failed_checks]
        found, last = estimate(task._replace(rare=rare), self.goal, self.spent + rare.evaluations)
        self.spent = int(found.numbers.samples.max())
        if np.any(last.unresolved):
            reason = "the samples do not tell the output's variance from zero; raise max_samples"
            return self.unknown(next((text for _, text in rare.failed_checks), reason)), 0.0
        return found, float(last.means[0, 0]) * control.spread**2

    def _task(self, integrand: PickFreeze, points: int) -> Task:
        share = Share(_LEAST_WIDTH * (self.goal.abs_tol or 0.0))
        bank = self.stored.for_direct(share.name, integrand.dimension)
        bank = bank.replaced(direct_samples=points, widen_sobol=have_tails(integrand.control.bends))
        calibration = bank.calibration(share.name).of(np.zeros(integrand.cases, dtype=np.int64))
        seed = self.key.query_seed
        return Task(integrand, share, bank, calibration, (), seed, two_levels=False, allowance=_ALLOWANCE)
