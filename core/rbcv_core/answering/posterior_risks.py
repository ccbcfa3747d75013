"""Probabilities, quantiles and CVaR of a target's posterior."""

from typing import cast

import numpy as np

from rbcv_core.estimation.estimator import surveyed
from rbcv_core.estimation.rounds import Outcome
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.inference.integrand import PosteriorIntegrand
from rbcv_core.inference.resolution import NEGLIGIBLE_MASS, RoundedPosteriorMean
from rbcv_core.inference.target_integrand import TargetIntegrand
from rbcv_core.risk.estimator import RiskEstimator
from rbcv_core.risk.preparation import Preparation
from rbcv_core.risk.question import Question
from rbcv_core.risk.sample import Sample
from rbcv_core.risk.statistics import RiskStatistic, Support
from rbcv_core.sampling.mixture import Mixture
from rbcv_core.sampling.streams import Stream

_SCALED_MEANS = np.array([[1.0, 0.0, 1.0]])  # of w, w t and w t^2, as the pilot has scaled them


def posterior_risk(task: Task, statistic: RiskStatistic, goal: Goal, spent: int, unsampled: float) -> Outcome[Sample]:
    """`task` is that of the posterior mean. `unsampled` is the posterior probability that its proposal leaves out."""
    whole, mean = cast(PosteriorIntegrand, task.integrand), cast(RoundedPosteriorMean, task.statistic)
    # The likelihood's own rare parts may hold much of the posterior, on either side of a threshold.
    rare = surveyed(task, goal.max_samples - spent).rare if whole.readable else task.rare
    blur = 0.0 if whole.target.discrete_range else mean.blur * mean.scale
    parts = [TargetIntegrand(whole, index, blur) for index in range(len(whole.transports))]
    basis = max(whole.model.sizes) if rare.matter else task.bank.first.fine
    # Data can carry a posterior beyond the prior's draws, so no range that is read from the model holds.
    supports, key, samples = [Support()], task.key(Stream.DIRECT), task.bank.direct_samples

    def unreached(mixture: Mixture, draws: int) -> float:
        return float(rare.unreached(mixture, draws, mean, _SCALED_MEANS, np.zeros((1, 1)))[0])

    question = Question(parts, statistic, supports, key, basis, samples, unsampled + NEGLIGIBLE_MASS, rare, unreached)
    estimator = RiskEstimator(Preparation(question, goal, spent + rare.evaluations))
    outcome = estimator.estimate()
    if design := estimator.prepared.design_point():
        outcome.estimates.design_draws[0, 0] = parts[design[0]].draws(design[1])
    return outcome
