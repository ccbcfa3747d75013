"""The estimator of statistics that are smooth functions of means."""

from dataclasses import replace

import numpy as np

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.caveats import calibration_notes, unseen_probability
from rbcv_core.estimation.diagnostics import MOST_UNREACHED, diagnose
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.heavy_tails import heavy_tail_checks
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.planning import REPLICATES, Correcting, Last, Limit, Planner
from rbcv_core.estimation.rare_parts import NOTHING, find_rare_parts, with_undefined
from rbcv_core.estimation.rounds import Judged, Outcome, Planning, in_rounds, round_risk, tabulated
from rbcv_core.estimation.smoothing import SmoothedIntegrand
from rbcv_core.estimation.summary import Round, summarise
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.estimation.terms import sample
from rbcv_core.estimation.widths import Widths
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.streams import Stream

_SURVEY_SHARE = 0.5  # of the budget, for weighing what is read from a model
_MOST_DRAWN, _MOST_VALUES = 1 << 25, 1 << 25  # numbers: in one replicate's draws, and in a round's values


def surveyed(task: Task, budget: int) -> Task:
    """With the rare parts at the task's own parameters. A model that shows nothing to search needs no survey."""
    integrand = task.integrand
    if task.rare is not NOTHING or not integrand.dimension:
        return task
    # Reading takes as long as a smooth query, so that looks first only if a parameter is 0, and else after a round.
    suspect = not integrand.featureless or (isinstance(integrand, OutputIntegrand) and not integrand.parameters.all())
    if suspect and isinstance(integrand, OutputIntegrand) and integrand.constant.all():
        return task._replace(integrand=integrand.without_inputs(), smoothed=None)
    if integrand.featureless:
        return task
    budget = int(_SURVEY_SHARE * budget) if integrand.readable else budget
    rare = find_rare_parts(integrand, task.statistic, key := task.key(Stream.SURVEY), budget)
    rare.failed_checks.extend(heavy_tail_checks(integrand, task.statistic.power, key))
    task = task._replace(rare=rare)
    return _with_lines_surveyed(task, budget) if task.smoothed and integrand.readable else task


def _with_lines_surveyed(task: Task, budget: int) -> Task:
    """Lines would run into a pole, and cannot lift a check that the survey failed."""
    rare, smoothed = task.rare, task.smoothed
    if not smoothed or not isinstance(smoothed.integrand, SmoothedIntegrand) or rare.kept or rare.failed_checks:
        return task._replace(smoothed=None)
    first = smoothed.bank.first
    found = smoothed.integrand.rare_parts(rare, smoothed.mixture(first), first.samples, budget - rare.evaluations)
    if found is None:
        return task._replace(smoothed=None)
    return task._replace(rare=replace(rare, evaluations=found.evaluations), smoothed=smoothed._replace(rare=found))


def planner_for(task: Task) -> Planning:
    integrand, bank, rare, sizes = task.integrand, task.bank, task.rare, task.integrand.model.sizes
    start, dimension = bank.first, integrand.dimension
    most_samples = min(REPLICATES * (_MOST_DRAWN // max(dimension, 1)), _MOST_VALUES // integrand.cases)
    if (free := integrand.model.free_size) is not None and dimension:
        return Correcting((free, max(sizes)), integrand.evaluations, most_samples)
    reached = rare.empty or rare.beyond(task.bank_mixture, bank.draws_behind_means) <= MOST_UNREACHED
    if not (task.use_controls and task.calibration.all_use_controls and reached and dimension):
        start = start.replaced(method="direct")
    witnessed = len(rare.witnesses.points) * len(task.sources) if rare.witnesses else 0
    return Planner(
        sizes=sizes,
        cost=integrand.cost,
        start=start,
        least_samples=max(bank.direct_samples, rare.least_samples) if dimension else 1,
        most_samples=most_samples,
        runs_per_draw=integrand.evaluations,
        two_levels=task.two_levels and not rare.matter,
        # A basis that has seldom met an event hardly reacts to it.
        least_size=max(sizes) if rare.matter or not dimension else 0,
        fit_draws=len(bank.fit_points) + witnessed + isinstance(integrand, SmoothedIntegrand),
        stored_draws=len(bank.test_controls),
        bank_draws=round(bank.draws_behind_means * bank.sharpening),
        control_runs=0 if task.seed is None else sum(source.evaluations for source in task.sources),
    )


class _Course:
    """Plans one point's rounds. They go along lines while those serve, and from then on sample the output itself."""

    def __init__(self, task: Task, budget: int) -> None:
        self.plain = task
        if task.smoothed:
            self._take(task.smoothed)
        if not task.smoothed or self.planner.first(budget).method != "bank":
            self._take(task)

    def _take(self, task: Task) -> None:
        self.task, self.planner = task, planner_for(task)
        self.smoothing = task is not self.plain

    def runs(self, plan: Plan) -> int:
        return self.planner.runs(plan)

    def first(self, budget: int) -> Plan:
        return self.planner.first(budget)

    def after_failure(self, last: Last, budget: int) -> Plan | Limit:
        return self._without_lines(budget) if self.smoothing else self.planner.after_failure(last, budget)

    def after_miss(self, last: Last, tolerance: float, budget: int) -> Plan | Limit:
        # Only plain draws are put where the rare parts lie.
        if self.smoothing and last.widths.unreached > max(tolerance / 2, last.widths.random):
            return self._without_lines(budget)
        return self.planner.after_miss(last, tolerance, budget)

    def _without_lines(self, budget: int) -> Plan | Limit:
        self._take(self.plain)
        return plan if self.runs(plan := self.first(budget)) <= budget else Limit.BUDGET


def estimate(task: Task, goal: Goal, spent: int = 0) -> Outcome[Round]:
    """For the entries of one point, with `spent` runs of the budget already gone."""
    if readable := task.integrand.readable:
        task = surveyed(task, goal.max_samples - spent)
        spent += task.rare.evaluations
    course = _Course(task, goal.max_samples - spent)

    def judge(plan: Plan, stage: int, spent: int) -> Judged[Round]:
        # A black box pays for its survey in runs. While the bank serves, the build's survey stands in.
        # This round is paid for, so it does not grow to reach what the survey finds: its interval takes that in.
        if plan.method == "direct" and not readable and course.task.rare is NOTHING:
            course.task = surveyed(course.task, goal.max_samples - spent)
            spent += course.task.rare.evaluations
        return run(course.task, plan, goal, stage, spent)

    return in_rounds(course, judge, goal, spent)


def first_round(task: Task, goal: Goal) -> tuple[Estimates, Flags] | None:
    """The bank's first round at many points that show no rare parts, and the cases that it finishes."""
    planner = planner_for(task)
    if (plan := planner.first(goal.max_samples)).method != "bank":
        return None
    judged = run(task, plan, goal, 0, planner.runs(plan))
    warnings = {(0, case): judged.notes for case in range(task.integrand.cases)} if judged.notes else {}
    finished = judged.finished
    if isinstance(integrand := task.integrand, OutputIntegrand):  # Only a point's own round accounts for such a part.
        finished &= np.repeat([not part.probability for part in integrand.undefined_parts()], len(integrand.entries))
    return Estimates(judged.table[:, None], warnings), finished


def run(task: Task, plan: Plan, goal: Goal, stage: int = 0, spent: int = 0) -> Judged[Round]:
    """Draw and evaluate, summarise, diagnose."""
    terms = sample(task, plan, stage)
    if (rare := with_undefined(task.rare, task.integrand, task.statistic)) is not task.rare:
        task = task._replace(rare=rare)
    round = summarise(task, plan, terms, round_risk(goal, stage))
    failures, statistic, widths = diagnose(task, round), task.statistic, round.widths
    estimate = statistic.reported(round.value)
    lower = statistic.reported(round.value - round.half_width)
    upper = statistic.reported(round.value + round.half_width)
    tolerances = goal.tolerances(estimate)
    if not statistic.linear:
        widths = Widths(*(np.array(widths) * _scale(round, lower, upper)))
    table = tabulated(
        estimate,
        lower,
        upper,
        failures,
        tolerances,
        sampling=np.hypot(widths.sampling, widths.correction) + widths.unreached,
        bank=widths.bank,
        surrogate=widths.surrogate,
        variance_reduction=round.variance_reduction,
        # Smoothing is a control too: the output less its mean along the line, which has the mean zero.
        controls=(len(task.bank.controls) + isinstance(task.integrand, SmoothedIntegrand)) * (plan.method == "bank"),
        basis_size=plan.fine,
        samples=spent,
        unseen_probability=unseen_probability(task, plan, 1 - goal.confidence),
        left_out_probability=task.rare.left_out,
    )
    notes = task.rare.notes + calibration_notes(task, round)
    return Judged(plan, widths, round.variance_reduction, failures, table, tolerances, notes, round)


def _scale(round: Round, lower: Floats, upper: Floats) -> Floats:
    """Converts a round's widths to the units of the reported quantity."""
    usable = (round.half_width > 0) & (upper > lower)
    return np.divide(upper - lower, 2 * round.half_width, np.ones(len(lower)), where=usable)
