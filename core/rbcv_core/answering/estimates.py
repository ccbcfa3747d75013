"""What answers of every kind share."""

from rbcv_core.contract.requests import Options
from rbcv_core.estimation.task import Goal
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


def probability_goal(options: Options, defaults: QueryDefaults) -> Goal:
    """With only the request's tolerances: a model's own are in the units of its outputs."""
    return goal_of(options, defaults)._replace(rel_tol=options.rel_tol, abs_tol=options.abs_tol)
