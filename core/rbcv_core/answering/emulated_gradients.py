"""Derivatives of an emulator's moments.

Its error is calibrated for values, and not for slopes. So a derivative is a difference quotient of values, whose
half-widths carry over to it, with the step at which they and the estimated step error are least together.
"""

import numpy as np

from rbcv_core.answering.emulated_statistics import REMEDY, EmulatedStatistics
from rbcv_core.answering.estimates import goal_of
from rbcv_core.answering.gradients import Gradients
from rbcv_core.contract.answers import Answer, Derivative, ErrorBudget, Interval
from rbcv_core.contract.requests import OutputOptions
from rbcv_core.estimation.caveats import shortfall
from rbcv_core.estimation.quotients import NODES, Stencils
from rbcv_core.records import Floats

_STEPS = 2.0 ** -np.arange(3, 16)  # the shares of a range that are tried


def emulated_gradient(
    statistics: EmulatedStatistics, gradients: Gradients, options: OutputOptions, answer: Answer, row: Floats
) -> dict[str, Derivative]:
    found, goal = {}, goal_of(options, statistics.defaults)
    failed = ["not certified: the statistic itself is not"] * (not answer.certified)
    if statistics.emulator.rough[statistics.model.by_label[answer.output].column]:
        failed.append(f"not certified: the output varies with the parameters more finely than is resolved; {REMEDY}")
    for label, _, column in gradients.entries:
        low, high = gradients.ends[:, [column] * len(_STEPS)]
        stencils = Stencils.around(row, np.full(len(_STEPS), column), _STEPS * (high - low), low, high)
        rows = stencils.rows.reshape(-1, row.shape[1])
        value, lower, upper = np.reshape(statistics.intervals(rows, (answer.output,), options), (3, -1, NODES))
        quotients = np.vecdot(stencils.weights, value[:, None])
        errors = np.vecdot(np.abs(stencils.weights[:, 0]), np.maximum(upper - value, value - lower))
        step_errors = np.abs(quotients[:, 1:]).sum(axis=1)
        best = int(np.argmin(errors + step_errors))
        slope, reach = quotients[best, 0], errors[best] + step_errors[best]
        wanted = goal.tolerances(np.array([slope]))
        warnings = [] if wanted is None or reach <= wanted[0] else [shortfall(reach, wanted[0], REMEDY)]
        found[label] = Derivative(
            estimate=slope,
            interval=Interval(lower=slope - reach, upper=slope + reach, confidence=options.confidence),
            certified=not failed,
            converged=not warnings,
            unseen_probability=answer.unseen_probability,
            error_budget=ErrorBudget(sampling=0.0, bank=0.0, surrogate=errors[best]),
            estimated_step_error=step_errors[best],
            step=stencils.steps[best],
            warnings=failed + warnings,
        )
    return found
