"""The estimator: rounds of sampling until one is trusted and narrow enough, or the budget ends."""

from dataclasses import dataclass, replace

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.caveats import calibration_notes, unseen_probability
from rbcv_core.estimation.planning import first_plan, next_plan
from rbcv_core.estimation.rare_parts import find_rare_parts
from rbcv_core.estimation.rounds import run
from rbcv_core.estimation.summary import Round
from rbcv_core.estimation.task import Task
from rbcv_core.sampling.streams import Stream

MAX_ROUNDS = 10
_FIRST_SHARE = 0.7


@dataclass(frozen=True)
class Goal:
    confidence: float
    rel_tol: float | None
    abs_tol: float | None
    max_samples: int

    def tolerance(self, estimate: float) -> float | None:
        """Meeting either tolerance is enough."""
        if self.rel_tol is None and self.abs_tol is None:
            return None
        return max(self.abs_tol or 0.0, (self.rel_tol or 0.0) * abs(estimate))


@dataclass(frozen=True)
class Outcome:
    round: Round
    estimate: float
    lower: float
    upper: float
    converged: bool
    samples: int
    warnings: list[str]
    unseen_probability: float | None
    left_out_probability: float | None

    @property
    def scale(self) -> float:
        """Converts the round's widths to the units of the reported quantity."""
        return (self.upper - self.lower) / (2 * self.round.half_width) if self.round.half_width else 1.0


def estimate(task: Task, goal: Goal, spent: int = 0) -> Outcome:
    """Estimate the task's statistic, with `spent` of the budget already gone.

    The rounds' risks add up to less than 1 - confidence. So all their intervals hold together at that
    confidence, and no rule for stopping or for choosing among them can spoil it.
    """
    rounds: list[Round] = []
    # A black box pays for its survey in evaluations. While the bank serves, the build's survey stands in.
    if surveyed := task.integrand.readable or not task.integrand.dimension:
        task = _surveyed(task, (goal.max_samples - spent) // 2)
        spent += task.rare.evaluations
    plan: Plan | None = first_plan(task, goal.max_samples - spent)
    while plan and len(rounds) < MAX_ROUNDS:
        if plan.method == "direct" and not surveyed:
            task, surveyed = _surveyed(task, goal.max_samples - spent - task.evaluations(plan)), True
            spent += task.rare.evaluations
        stage = len(rounds)
        share = (1 - _FIRST_SHARE) / 2**stage if stage else _FIRST_SHARE
        last = run(task, plan, share * (1 - goal.confidence), stage)
        rounds.append(last)
        spent += task.evaluations(plan)
        outcome = _outcome(task, last, goal, spent)
        if outcome.converged and not last.doubts:
            return outcome
        tolerance = goal.tolerance(outcome.estimate)
        if tolerance is not None and outcome.scale:
            tolerance /= outcome.scale
        plan = next_plan(task, last, tolerance, goal.max_samples - spent)
    return _outcome(task, _best(rounds), goal, spent)


def _surveyed(task: Task, budget: int) -> Task:
    if not task.integrand.dimension or (task.integrand.readable and not any(task.integrand.landscapes())):
        return task
    return replace(task, rare=find_rare_parts(task.integrand, task.statistic, task.key(Stream.SURVEY, 0), budget))


def _best(rounds: list[Round]) -> Round:
    """The narrowest trusted round, unless the last and largest one doubts or contradicts it."""
    last = rounds[-1]
    agreeing = [r for r in rounds if not r.doubts and abs(r.value - last.value) <= r.half_width + last.half_width]
    return last if last.doubts else min(agreeing, key=lambda r: r.half_width, default=last)


def _outcome(task: Task, result: Round, goal: Goal, spent: int) -> Outcome:
    statistic = task.statistic
    value = statistic.reported(result.value)
    lower = statistic.reported(result.value - result.half_width)
    upper = statistic.reported(result.value + result.half_width)
    tolerance, reached = goal.tolerance(value), max(upper - value, value - lower)
    converged = tolerance is None or reached <= tolerance
    warnings = [f"not certified: {doubt}" for doubt in result.doubts]
    if not converged:
        warnings.append(f"not converged: the half-width is {reached:.2g}, not {tolerance:.2g}; {_limit(result, goal)}")
    warnings += task.rare.notes + calibration_notes(task, result)
    unseen = unseen_probability(task, result.plan, 1 - goal.confidence)
    return Outcome(result, value, lower, upper, converged, spent, warnings, unseen, task.rare.left_out or None)


def _limit(result: Round, goal: Goal) -> str:
    if result.hopeless:
        return "more samples would not help"
    if result.widths.round_off > 0.4 * result.half_width:
        return "round-off allows no better"
    if result.widths.surrogate > 0.4 * result.half_width:
        if not result.plan.fine:
            return "the model's stated tolerance is the limit (model.rel_tol, model.abs_tol)"
        return "the reduced basis is the limit: rebuild with a smaller basis.tolerance"
    if goal.abs_tol is None and abs(result.value) <= result.half_width:
        return "the value may be zero, which no rel_tol can resolve: give abs_tol"
    return f"max_samples = {goal.max_samples} allows no better"
