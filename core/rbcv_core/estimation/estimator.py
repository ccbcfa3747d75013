"""The estimator: rounds of sampling until each case is certified and narrow enough, or nothing would help.

Round k may miss with the share 0.7, 0.15, 0.075, ... of the allowed risk. These add up to less than 1, so all rounds'
intervals hold together at the asked confidence, and no rule for stopping or for choosing among them can spoil it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.caveats import calibration_notes, not_converged, unseen_probability
from rbcv_core.estimation.diagnostics import MOST_UNREACHED, Failure, diagnose
from rbcv_core.estimation.estimates import Estimates, Numbers
from rbcv_core.estimation.planning import REPLICATES, Last, Limit, Planner
from rbcv_core.estimation.rare_parts import NOTHING, find_rare_parts
from rbcv_core.estimation.summary import Round, summarise
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.estimation.terms import sample
from rbcv_core.estimation.widths import Widths
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.streams import Stream

MAX_ROUNDS = 10
_FIRST_SHARE = 0.7  # Most queries end with their first round, whose interval this widens by 8%.
_SURVEY_SHARE = 0.5  # of the budget, for weighing what is read from a model
_MOST_DRAWN, _MOST_VALUES = 1 << 25, 1 << 25  # numbers: in one replicate's draws, and in a round's values


class Judged(NamedTuple):
    """A round, its failed checks, and what it reports."""

    round: Round
    failures: list[Failure]
    table: Floats  # (fields of `Numbers`, cases)
    tolerances: Floats | None

    @property
    def numbers(self) -> Numbers:
        return Numbers(*self.table)

    @property
    def finished(self) -> Flags:
        return np.logical_and(self.numbers.certified, self.numbers.converged)


class Outcome(NamedTuple):
    estimates: Estimates
    round: Round  # the one that the first case reports


def surveyed(task: Task, budget: int) -> Task:
    """With the rare parts at the task's own parameters. A model that shows nothing to search needs no survey."""
    integrand = task.integrand
    if task.rare is not NOTHING or not integrand.dimension or integrand.featureless:
        return task
    budget = int(_SURVEY_SHARE * budget) if integrand.readable else budget
    return task._replace(rare=find_rare_parts(integrand, task.statistic, task.key(Stream.SURVEY), budget))


def planner_for(task: Task) -> Planner:
    integrand, bank, rare, sizes = task.integrand, task.bank, task.rare, task.integrand.model.sizes
    start, dimension = bank.first, integrand.dimension
    reached = rare.empty or rare.beyond(task.bank_mixture, bank.draws_behind_means) <= MOST_UNREACHED
    if not (task.use_controls and task.calibration.all_use_controls and reached and dimension):
        start = start.replaced(method="direct")
    return Planner(
        sizes=sizes,
        cost=integrand.cost,
        start=start,
        least_samples=max(bank.direct_samples, rare.least_samples) if dimension else 1,
        most_samples=min(REPLICATES * (_MOST_DRAWN // max(dimension, 1)), _MOST_VALUES // integrand.cases),
        runs_per_draw=integrand.evaluations,
        two_levels=task.two_levels and not rare.matter,
        # A basis that has seldom met an event hardly reacts to it.
        least_size=max(sizes) if rare.matter or not dimension else 0,
        fit_draws=len(bank.fit_points) + (len(rare.witnesses.points) * len(task.sources) if rare.witnesses else 0),
        stored_draws=len(bank.test_controls),
        bank_draws=bank.draws_behind_means,
        control_runs=0 if task.seed is None else sum(source.evaluations for source in task.sources),
    )


def estimate(task: Task, goal: Goal, spent: int = 0) -> Outcome:
    """For the entries of one point, with `spent` runs of the budget already gone."""
    if readable := task.integrand.readable:
        task = surveyed(task, goal.max_samples - spent)
        spent += task.rare.evaluations
    planner, rounds = planner_for(task), list[Judged]()
    step: Plan | dict[int, Limit] = planner.first(goal.max_samples - spent)
    while isinstance(step, Plan):
        spent += planner.runs(step)
        # A black box pays for its survey in runs. While the bank serves, the build's survey stands in.
        # This round is paid for, so it does not grow to reach what the survey finds: its interval takes that in.
        if step.method == "direct" and not readable and task.rare is NOTHING:
            task = surveyed(task, goal.max_samples - spent)
            spent += task.rare.evaluations
        rounds.append(run(task, step, goal, len(rounds), spent))
        step = _decide(planner, rounds, goal, goal.max_samples - spent)
    return _outcome(task, rounds, goal, step, spent)


def first_round(task: Task, goal: Goal) -> tuple[Estimates, Flags] | None:
    """The bank's first round at many points that show no rare parts, and the cases that it finishes."""
    planner = planner_for(task)
    if (plan := planner.first(goal.max_samples)).method != "bank":
        return None
    judged = run(task, plan, goal, 0, planner.runs(plan))
    notes = calibration_notes(task, judged.round)
    warnings = {(0, case): notes for case in range(task.integrand.cases)} if notes else {}
    return Estimates(judged.table[:, None], warnings), judged.finished


def _risk(goal: Goal, stage: int) -> float:
    return (1 - goal.confidence) * ((1 - _FIRST_SHARE) / 2**stage if stage else _FIRST_SHARE)


def run(task: Task, plan: Plan, goal: Goal, stage: int = 0, spent: int = 0) -> Judged:
    """Draw and evaluate, summarise, diagnose."""
    round = summarise(task, plan, sample(task, plan, stage), _risk(goal, stage))
    failures, statistic, widths = diagnose(task, round), task.statistic, round.widths
    estimate = statistic.reported(round.value)
    lower = statistic.reported(round.value - round.half_width)
    upper = statistic.reported(round.value + round.half_width)
    tolerances = goal.tolerances(estimate)
    parts = [np.hypot(widths.sampling, widths.correction) + widths.unreached, widths.bank, widths.surrogate]
    if not statistic.linear:
        parts = list(parts * _scale(round, lower, upper))
    numbers = {
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "certified": not failures or ~np.any([failure.cases for failure in failures], axis=0),
        "converged": tolerances is None or np.maximum(upper - estimate, estimate - lower) <= tolerances,
        "sampling": parts[0],
        "bank": parts[1],
        "surrogate": parts[2],
        "variance_reduction": round.variance_reduction,
        "controls": len(task.bank.controls) * (plan.method == "bank"),
        "basis_size": plan.fine,
        "samples": spent,
        "unseen_probability": unseen_probability(task, plan, 1 - goal.confidence),
        "left_out_probability": task.rare.left_out,
    }
    table = np.empty((len(numbers), len(estimate)))
    for row, name in enumerate(Numbers._fields):
        table[row] = numbers[name]
    return Judged(round, failures, table, tolerances)


def _scale(round: Round, lower: Floats, upper: Floats) -> Floats:
    """Converts a round's widths to the units of the reported quantity."""
    usable = (round.half_width > 0) & (upper > lower)
    return np.divide(upper - lower, 2 * round.half_width, np.ones(len(lower)), where=usable)


def _decide(planner: Planner, rounds: list[Judged], goal: Goal, budget: int) -> Plan | dict[int, Limit]:
    """The plan for the neediest case that a further round can help; if there is none, each open case's limit."""
    last = rounds[-1]
    if not last.failures and (last.tolerances is None or last.finished.all()):
        return {}
    round, numbers, limits = last.round, last.numbers, dict[int, Limit]()
    cases = np.flatnonzero(~last.finished)
    final = np.any([np.zeros(len(round.value), dtype=bool), *(f.cases & f.final for f in last.failures)], axis=0)
    wanted = (
        round.half_width if last.tolerances is None else last.tolerances / _scale(round, numbers.lower, numbers.upper)
    )
    # The next round takes less risk, so the same draws would give it wider random parts.
    wider = float(special.ndtri(_risk(goal, len(rounds)) / 2) / special.ndtri(round.risk / 2))
    for case in sorted(cases.tolist(), key=lambda c: (numbers.certified[c], wanted[c] / (round.half_width[c] or 1.0))):
        widths = Widths(*(float(part[case]) for part in round.widths))
        widths = widths._replace(**{name: wider * getattr(widths, name) for name in ("sampling", "correction", "bank")})
        known = Last(round.plan, widths, round.variance_reduction[case])
        step: Plan | Limit
        if final[case] or len(rounds) == MAX_ROUNDS or round.plan.samples == 1:
            step = Limit.CHECK if final[case] else Limit.BOUNDS
        elif numbers.certified[case]:
            step = planner.after_miss(known, wanted[case], budget)
        else:
            step = planner.after_failure(known, budget)
        if isinstance(step, Plan):
            return step
        limits[case] = step
    return limits


def _best(rounds: list[Judged]) -> list[int]:
    """For each case, the narrowest certified round; unless the last and largest fails a check or contradicts it."""
    last, widths = rounds[-1], []
    for judged in rounds:
        round = judged.round
        agrees = np.abs(round.value - last.round.value) <= round.half_width + last.round.half_width
        usable = agrees & (judged.numbers.certified > 0) & (last.numbers.certified > 0)
        widths.append(np.where(usable, round.half_width, np.inf))
    return list((len(rounds) - 1 - np.argmin(widths[::-1], axis=0)).tolist())


def _outcome(task: Task, rounds: list[Judged], goal: Goal, limits: dict[int, Limit], spent: int) -> Outcome:
    table, best = rounds[-1].table, [0] * task.integrand.cases
    if len(rounds) > 1:
        best = _best(rounds)
        table = np.array([judged.table for judged in rounds])[best, :, range(len(best))].T
        Numbers(*table).samples[:] = spent
    notes, warnings = [task.rare.notes + calibration_notes(task, judged.round) for judged in rounds], {}
    for case in range(len(best)) if any(notes) else limits:
        judged = rounds[best[case]]
        numbers = Numbers(*table[:, case].tolist())
        found = [f"not certified: {failure.explain(case)}" for failure in judged.failures if failure.cases[case]]
        if judged.tolerances is not None and not numbers.converged:
            found.append(not_converged(numbers, judged.tolerances[case], limits.get(case, Limit.BUDGET), goal))
        if found := found + notes[best[case]]:
            warnings[0, case] = found
    return Outcome(Estimates(table[:, None], warnings), rounds[best[0]].round)
