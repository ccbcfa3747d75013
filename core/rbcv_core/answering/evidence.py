"""The logarithm of the data's density under the model, with its interval."""

import math
from typing import Any, cast

import numpy as np

from rbcv_core.answering.undefined import undefined_share
from rbcv_core.contract.answers import Interval
from rbcv_core.estimation.caveats import shortfall
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.estimator import estimate
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.inference.evidence import EvidenceIntegrand, LogEvidence
from rbcv_core.inference.proposal import Proposal
from rbcv_core.inference.resolution import NEGLIGIBLE_MASS, RoundedPosteriorMean
from rbcv_core.inference.search import Linearised

_MOST_LEFT_OUT = 1e-2  # of the evidence: it is known only roughly, so it may widen the interval only a little


def without_data(confidence: float) -> dict[str, Any]:
    """The fields of an `Estimate` that is exactly 0."""
    fields = Estimates.blank(1, 1).fields(0, 0, confidence)
    return fields | {"certified": True, "converged": True, "variance_reduction": 1.0}


def log_evidence(
    task: Task, proposal: Proposal, modes: Linearised, goal: Goal, spent: int, readings: int
) -> tuple[dict[str, Any], list[str]]:
    """Fields of an `Estimate`, and the checks that failed. `task` is that of a posterior mean under `proposal`.

    A bank is calibrated for the ratio of two means, in which the weights' own error cancels, so it is not used.
    """
    whole = proposal.integrand
    scale, constant = whole.scaling.log_weight, whole.posterior.data.log_constant
    # A shift of one standard deviation moves the log density by about the distance to the data.
    blur = cast(RoundedPosteriorMean, task.statistic).blur * (1 + modes.distance())
    statistic = LogEvidence(scale + constant, abs(scale) + abs(constant) + readings, blur + NEGLIGIBLE_MASS)
    integrand = EvidenceIntegrand(whole.joint, whole.transports, whole.scaling)
    task = task._replace(integrand=integrand, statistic=statistic, use_controls=False)
    fields = estimate(task, goal, spent).estimates.fields(0, 0, goal.confidence)

    # A part that is left out takes its share of the evidence with it, and the prior is scaled up to make up for it.
    undefined, share = undefined_share(integrand)
    left_out = undefined + (fields["left_out_probability"] or 0)
    fields["left_out_probability"] = left_out or None
    if shift := -math.log1p(-min(share + left_out + proposal.unsampled, 0.5)):
        found = fields["interval"]
        fields["interval"] = Interval(lower=found.lower - shift, upper=found.upper + shift, confidence=found.confidence)
        reach, limit = fields["interval"].half_width, goal.tolerances(np.array([fields["estimate"]]))
        if fields["converged"] and limit is not None and reach > limit[0]:
            fields["converged"] = False
            fields["warnings"].append(shortfall(reach, limit[0], "the part that is left out allows no better"))
    reason = "the part on which the model is undefined weighs too much under these data; truncate the law"
    return fields, [reason] * (share > _MOST_LEFT_OUT)
