"""Rounds of sampling, until each case is certified and narrow enough, or nothing would help.

Round k may miss with the share 0.7, 0.15, 0.075, ... of the allowed risk. These add up to less than 1, so all rounds'
intervals hold together at the asked confidence, and no rule for stopping or for choosing among them can spoil it.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import special

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.caveats import not_converged
from rbcv_core.estimation.diagnostics import Failure
from rbcv_core.estimation.estimates import Estimates, Numbers
from rbcv_core.estimation.planning import Last, Limit
from rbcv_core.estimation.task import Goal
from rbcv_core.estimation.widths import Widths
from rbcv_core.records import Flags, Floats

MAX_ROUNDS = 10
_FIRST_SHARE = 0.7  # Most queries end with their first round, whose interval this widens by 8%.
_SAMPLES = Numbers._fields.index("samples")

Detail = TypeVar("Detail")


class Planning(Protocol):
    """What the rounds ask of a `Planner`."""

    def runs(self, plan: Plan) -> int: ...

    def first(self, budget: int) -> Plan: ...

    def after_failure(self, last: Last, budget: int) -> Plan | Limit: ...

    def after_miss(self, last: Last, tolerance: float, budget: int) -> Plan | Limit: ...


class Judged(NamedTuple, Generic[Detail]):
    """What a round reports, and the checks that it failed."""

    plan: Plan
    widths: Widths[Floats]  # in the units of the reported quantity
    gain: Floats  # of the variance, from Sobol points or controls
    failures: list[Failure]
    table: Floats  # (fields of `Numbers`, cases)
    tolerances: Floats | None
    notes: list[str]
    round: Detail

    @property
    def numbers(self) -> Numbers:
        return Numbers(*self.table)

    @property
    def finished(self) -> Flags:
        return np.logical_and(self.numbers.certified, self.numbers.converged)


class Outcome(NamedTuple, Generic[Detail]):
    estimates: Estimates
    round: Detail  # the one that the first case reports


def round_risk(goal: Goal, stage: int) -> float:
    return (1 - goal.confidence) * ((1 - _FIRST_SHARE) / 2**stage if stage else _FIRST_SHARE)


def tabulated(
    estimate: Floats,
    lower: Floats,
    upper: Floats,
    failures: list[Failure],
    tolerances: Floats | None,
    **numbers: Floats | float,
) -> Floats:
    """`Judged.table`. `numbers` are the other fields of `Numbers`."""
    certified = not failures or ~np.any([failure.cases for failure in failures], axis=0)
    converged = tolerances is None or np.maximum(upper - estimate, estimate - lower) <= tolerances
    table = np.empty((len(Numbers._fields), len(estimate)))
    for row, value in enumerate(Numbers(estimate, lower, upper, certified, converged, **numbers)):  # type: ignore[arg-type]
        table[row] = value
    return table


def in_rounds(
    planner: Planning, judge: Callable[[Plan, int, int], Judged[Detail]], goal: Goal, spent: int
) -> Outcome[Detail]:
    """`judge` makes a round from its plan, its number, and the runs spent with it. It may spend more, and say so."""
    rounds = list[Judged[Detail]]()
    step: Plan | dict[int, Limit] = planner.first(goal.max_samples - spent)
    while isinstance(step, Plan):
        rounds.append(judge(step, len(rounds), spent + planner.runs(step)))
        spent = int(rounds[-1].table[_SAMPLES, 0])
        step = _decide(planner, rounds, goal, goal.max_samples - spent)
    return _outcome(rounds, goal, step)


def _decide(planner: Planning, rounds: list[Judged[Detail]], goal: Goal, budget: int) -> Plan | dict[int, Limit]:
    """The plan for the neediest case that a further round can help; if there is none, each open case's limit."""
    last = rounds[-1]
    if not last.failures and (last.tolerances is None or last.finished.all()):
        return {}
    numbers, limits, cases = last.numbers, dict[int, Limit](), np.flatnonzero(~last.finished)
    final = np.any([np.zeros(last.table.shape[1], dtype=bool), *(f.cases & f.final for f in last.failures)], axis=0)
    reach = last.widths.total
    wanted = reach if last.tolerances is None else last.tolerances
    # The next round takes less risk, so the same draws would give it wider random parts.
    now, then = (special.ndtri(round_risk(goal, stage) / 2) for stage in (len(rounds) - 1, len(rounds)))
    for case in sorted(cases.tolist(), key=lambda c: (numbers.certified[c], wanted[c] / (reach[c] or 1.0))):
        widths = Widths(*(float(part[case]) for part in last.widths))
        random = {name: float(then / now) * getattr(widths, name) for name in ("sampling", "correction", "bank")}
        known = Last(last.plan, widths._replace(**random), last.gain[case])
        step: Plan | Limit
        if final[case] or len(rounds) == MAX_ROUNDS or last.plan.samples == 1:
            step = Limit.CHECK if final[case] else Limit.BOUNDS
        elif numbers.certified[case]:
            step = planner.after_miss(known, wanted[case], budget)
        else:
            step = planner.after_failure(known, budget)
        if isinstance(step, Plan):
            return step
        limits[case] = step
    return limits


def _best(rounds: list[Judged[Detail]]) -> list[int]:
    """For each case, the narrowest certified round; unless the last and largest fails a check or contradicts it."""
    last, widths = rounds[-1].numbers, []
    for found in (judged.numbers for judged in rounds):
        agrees = (found.lower <= last.upper) & (last.lower <= found.upper)
        usable = agrees & (found.certified > 0) & (last.certified > 0)
        widths.append(np.where(usable, found.upper - found.lower, np.inf))
    return list((len(rounds) - 1 - np.argmin(widths[::-1], axis=0)).tolist())


def _outcome(rounds: list[Judged[Detail]], goal: Goal, limits: dict[int, Limit]) -> Outcome[Detail]:
    table, warnings = rounds[-1].table, {}
    best = [0] * table.shape[1]
    if len(rounds) > 1:
        best = _best(rounds)
        table = np.array([judged.table for judged in rounds])[best, :, range(len(best))].T
        table[_SAMPLES] = rounds[-1].table[_SAMPLES]
    for case in range(len(best)) if any(judged.notes for judged in rounds) else limits:
        judged = rounds[best[case]]
        numbers = Numbers(*table[:, case].tolist())
        found = [f"not certified: {failure.explain(case)}" for failure in judged.failures if failure.cases[case]]
        if judged.tolerances is not None and not numbers.converged:
            found.append(not_converged(numbers, judged.tolerances[case], limits.get(case, Limit.BUDGET), goal))
        if found := found + judged.notes:
            warnings[0, case] = found
    return Outcome(Estimates(table[:, None], warnings), rounds[best[0]].round)
