"""What answers of every kind share."""

import math
from typing import Any

from rbcv_core.contract.answers import ErrorBudget, Interval
from rbcv_core.contract.requests import Options
from rbcv_core.estimation.estimator import Goal, Outcome
from rbcv_core.estimation.task import Task
from rbcv_core.storage.bundle import QueryDefaults


def goal_of(options: Options, defaults: QueryDefaults) -> Goal:
    """A request that names any tolerance replaces both of the model's."""
    tolerances = defaults if options.rel_tol is None and options.abs_tol is None else options
    return Goal(
        options.confidence,
        tolerances.rel_tol,
        tolerances.abs_tol,
        options.max_samples or defaults.max_samples,
    )


def estimate_fields(task: Task, outcome: Outcome, confidence: float) -> dict[str, Any]:
    """The fields of an `Estimate`."""
    result, scale = outcome.round, outcome.scale
    widths, plan = result.widths, result.plan
    return {
        "estimate": outcome.estimate,
        "interval": Interval(lower=outcome.lower, upper=outcome.upper, confidence=confidence),
        "certified": not result.doubts,
        "converged": outcome.converged,
        "unseen_probability": outcome.unseen_probability,
        "left_out_probability": outcome.left_out_probability,
        "error_budget": ErrorBudget(
            sampling=scale * math.hypot(widths.sampling, widths.correction),
            bank=scale * widths.bank,
            surrogate=scale * widths.surrogate,
        ),
        "method": plan.method,
        "samples": outcome.samples,
        "controls": len(task.bank.controls) if plan.method == "bank" else 0,
        "basis_size": plan.fine or None,
        "variance_reduction": result.variance_reduction,
        "warnings": outcome.warnings,
    }
