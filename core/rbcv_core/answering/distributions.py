"""The distribution function of one entry, with one band for all its values, and a density to plot."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.answering.estimates import probability_goal
from rbcv_core.answering.risks import Risks
from rbcv_core.contract.requests import Options
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.records import Floats
from rbcv_core.risk.sample import Sample
from rbcv_core.risk.statistics import Cut, DistributionFunction

# A search is made at each, in both tails. A unit Gaussian serves probabilities 30 times larger or smaller than its own.
_SEARCHED_TAILS = (1e-2, 1e-4, 1e-6)
_OUTERMOST = 1e-6  # the probability beyond each end of the values that `count` chooses
_SAMPLES_PER_CUT = 0.5  # times those of a single quantile
_DENSITY_SCORES = np.linspace(-4.8, 4.8, 49)  # Between two of these lie enough draws for a slope good to a few percent.


class Curve(NamedTuple):
    values: Floats
    estimates: Estimates  # whose entries are the values
    density: Floats


def distribution(
    risks: Risks, row: Floats, entry: str, values: Sequence[float] | None, count: int, options: Options
) -> Curve:
    """P(y <= v) at the ascending `values`; or at up to `count` quantiles, evenly spaced in their normal scores."""
    goal = probability_goal(options, risks.bundle.defaults)._replace(of_rarer_side=True)
    tails = _SEARCHED_TAILS[: goal.max_samples // risks.runs_per_tail if risks.runs_per_tail else None]
    cuts = [Cut(tail=share) for tail in tails for share in (tail, 1 - tail)] or [Cut(tail=0.5)]
    statistic = DistributionFunction(np.array(values or [0.0]), cuts)
    question = risks.question(row, (entry,), statistic, options.seed)
    question = question._replace(samples=int(question.samples * _SAMPLES_PER_CUT * len(cuts)))
    estimator = risks.estimator(question, goal)
    if values is None:
        scores = np.linspace(-1, 1, count) * special.ndtri(_OUTERMOST) if count > 1 else np.zeros(1)
        statistic = replace(statistic, thresholds=np.unique(estimator.preview().quantiles(special.ndtr(scores))))
    found, sample = estimator.estimate(statistic)
    return Curve(statistic.thresholds, found, density_at(sample, statistic.thresholds))


def density_at(sample: Sample, values: Floats) -> Floats:
    """The slope of the sample's distribution function between neighbouring quantiles. An atom adds nothing to it."""
    edges = np.unique(sample.quantiles(special.ndtr(-_DENSITY_SCORES)))
    if len(edges) < 2:
        return np.zeros(len(values))
    inner = ~np.isin(sample.values, edges)
    slopes = np.histogram(sample.values[inner], edges, weights=sample.weights[inner])[0] / np.diff(edges)
    slopes /= sample.total
    found = np.interp(values, (edges[1:] + edges[:-1]) / 2, slopes)
    return np.where((edges[0] <= values) & (values <= edges[-1]), found, 0.0)
