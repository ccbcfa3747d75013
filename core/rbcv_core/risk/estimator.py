"""Estimates a statistic of a threshold by importance sampling, in rounds."""

import math

import numpy as np

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.caveats import shortfall
from rbcv_core.estimation.diagnostics import Failure, few_contributors, heavy_tail
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.intervals import quantile_terms, tails_of
from rbcv_core.estimation.planning import REPLICATES, Planner, replicate_size
from rbcv_core.estimation.rounds import Judged, Outcome, in_rounds, round_risk, tabulated
from rbcv_core.estimation.widths import Widths
from rbcv_core.records import Floats
from rbcv_core.risk.preparation import PILOT, Preparation
from rbcv_core.risk.sample import Limits, Sample
from rbcv_core.risk.statistics import Probability, RiskStatistic

_AIM = 0.8  # of the tolerance. The spread of 32 replicates is known to an eighth, and a round that misses is lost.
_SECOND_PILOT, _MOST_PILOT = 16, 1 << 14  # It takes one in so many of the round's draws.
_LEAST_SAMPLES, _MOST_FIRST_SAMPLES = 1280, 1 << 19  # of a first round that is sized from a pilot
_EVEN_SAMPLES = 2048  # With fewer, a replicate is too small for its Gaussians, and a forecast is often wrong.
_GROWTH_OF_GAIN = 0.5  # On a jump in d dimensions, what Sobol points gain grows as n^(1 / d). Half of that is counted.
_UNTRIED = 0.7  # A mixture that was fitted to one pilot does about this well on the next sample, with many inputs.
_THRIFTY_GROWTH = 4  # A round that one stray draw spoilt asks for far more than a mixture needs that has learnt.
_NOTHING_BEYOND = "no search or draw has crossed the threshold: for a tighter limit, give abs_tol"
_MOST_VALUES = 1 << 23  # in one round


class RiskEstimator:
    def __init__(self, prepared: Preparation) -> None:
        self.question, self.goal, self.prepared = prepared.question, prepared.goal, prepared
        prepared.try_out()

    def preview(self) -> Sample:
        """A sample that the rounds do not use, from which a statistic may be chosen."""
        return self.prepared.pilot or self.prepared.run_pilot(PILOT)

    def estimate(self, statistic: RiskStatistic | None = None) -> Outcome[Sample]:
        """Of the question's statistic, or of another with the same cuts."""
        self.question = question = self.question._replace(statistic=statistic or self.question.statistic)
        first, sized = question.parts[0], self.prepared.pilot and isinstance(question.statistic, Probability)
        planner = Planner(
            sizes=first.model.sizes,
            cost=first.cost,
            start=Plan(method="direct", samples=0, coarse=question.basis, fine=question.basis),
            least_samples=max(self._first_samples() if sized else question.samples, self.prepared.rare.least_samples),
            most_samples=max(_MOST_VALUES // first.cases, 2 * REPLICATES),
            runs_per_draw=question.price,
            two_levels=False,
            most_growth=_THRIFTY_GROWTH if self.prepared.thrifty else math.inf,
        )
        return in_rounds(planner, self._judge, self.goal, self.prepared.spent)

    def _first_samples(self) -> int:
        """What Sobol points gain is measured on a further pilot, if the round is large enough to pay for it."""
        if (count := self._forecast(self.preview(), measured=False)) >= _SECOND_PILOT * PILOT:
            count = self._forecast(self.prepared.run_pilot(int(min(count / _SECOND_PILOT, _MOST_PILOT))), measured=True)
        count = max(count, min(2 * count, _EVEN_SAMPLES))
        # A round that leaves too little for a larger one is the last, so it takes all that there is.
        if 2 * count > (affordable := (self.goal.max_samples - self.prepared.spent) / self.question.price):
            count = max(count, affordable)
        return int(min(max(count, _LEAST_SAMPLES), _MOST_FIRST_SAMPLES))

    def _forecast(self, pilot: Sample, *, measured: bool) -> float:
        """n = V t^2 / (gain e^2), for a draw's variance V and the tolerance e, both relative to the rarer side."""
        found = pilot.exceedance(np.zeros(1), risk := round_risk(self.goal, 0))
        if not (rarer := float(min(found.estimate[0], 1 - found.estimate[0]))):
            return self.question.samples
        variance = self.prepared.variance if self.prepared.variance < math.inf else 1 / rarer - 1
        tolerance = _AIM * float(np.asarray(self.goal.tolerances(found.estimate))[0]) / rarer
        growth = _GROWTH_OF_GAIN / max(self.question.parts[0].dimension, 2)
        known, gain = (
            (pilot.values.size, max(found.gain[0], 1.0)) if measured else (_LEAST_SAMPLES, _UNTRIED + 2 * growth)
        )
        count = variance * (quantile_terms(risk, REPLICATES)[0] / max(tolerance, 1e-9)) ** 2 / gain
        return float(min(count, (count * known**growth) ** (1 / (1 + growth))))

    def _judge(self, plan: Plan, stage: int, spent: int) -> Judged[Sample]:
        question, prepared, size = self.question, self.prepared, replicate_size(plan.samples)
        samples = prepared.draw(question.key._replace(stage=stage), plan.samples // size, size, plan.fine)
        risk, first, prepared.spent = round_risk(self.goal, stage), samples[0], spent
        verdicts = [question.statistic.judge(*case, risk) for case in zip(samples, question.supports, strict=True)]
        found = Limits(*map(np.concatenate, zip(*(verdict.limits for verdict in verdicts), strict=True)))
        found = self._with_far_parts(found, first, plan.samples)
        reasons = [verdict.failed_check for verdict in verdicts for _ in verdict.limits.estimate]
        failures = [Failure(np.array(reasons) != "", reasons.__getitem__)] * any(reasons)
        failures += [Failure(np.ones(len(reasons), bool), *failed) for failed in self._failed_checks(samples)]
        tolerances, zero = self.goal.tolerances(found.estimate), np.zeros(len(reasons))
        reach = np.maximum(found.upper - found.estimate, found.estimate - found.lower)
        widths = Widths((reach - found.surrogate).clip(0), zero, zero, found.surrogate, zero, zero)
        unseen = min(1.0, first.heaviest / first.total * math.log(1 / (1 - self.goal.confidence)))
        table = tabulated(
            found.estimate,
            found.lower,
            found.upper,
            failures,
            tolerances,
            sampling=widths.sampling,
            bank=0.0,
            surrogate=widths.surrogate,
            variance_reduction=found.variance_reduction,
            controls=0.0,
            basis_size=plan.fine,
            samples=spent,
            unseen_probability=0.0 if prepared.read else unseen,
            left_out_probability=prepared.left_out,
        )
        judged = Judged(plan, widths, found.gain, failures, table, tolerances, prepared.rare.notes, first)
        if tolerances is not None and not failures and not judged.finished.all() and self._is_hopeless(found):
            note = shortfall(reach.item(), tolerances.item(), _NOTHING_BEYOND)
            return judged._replace(tolerances=None, notes=[note, *judged.notes])
        if not judged.finished.all():
            prepared.learn(first)
            judged.numbers.samples[:] = prepared.spent
        return judged

    def _is_hopeless(self, found: Limits) -> bool:
        """Neither the search nor a draw has crossed the threshold, so no relative tolerance can be met."""
        prepared, relative = self.prepared, self.goal.abs_tol is None
        if not isinstance(self.question.statistic, Probability) or not (relative and prepared.searched):
            return False
        return found.estimate.item() in (0, 1) and not any(sampler.regions for sampler in prepared.samplers)

    def _with_far_parts(self, found: Limits, sample: Sample, draws: int) -> Limits:
        """What a survey found beyond the draws' reach may add to a CVaR."""
        prepared, (cut, *_) = self.prepared, self.question.statistic.cuts
        mixture, more = prepared.samplers[0].mixture, np.zeros(1)
        if cut.tail is None or not self.question.statistic.averages:
            return found
        if prepared.surveyed:
            excess, zero = prepared.excess(float(sample.quantiles(cut.tail))), np.zeros((1, 1))
            more += prepared.rare.unreached(mixture, draws, excess, zero, zero) + prepared.rare.stood_in(
                excess, zero, zero
            )
        elif self.question.unreached:
            more += self.question.unreached(mixture, draws)
        more /= cut.tail
        return found._replace(lower=found.lower - more, upper=found.upper + more)

    def _failed_checks(self, samples: list[Sample]) -> list[tuple[str, bool]]:
        """Each with whether it is final."""
        prepared, first, averages = self.prepared, self.question.parts[0], self.question.statistic.averages
        failed = [(text, True) for _, text in prepared.rare.failed_checks]
        errors = [sample.weight_bounds for sample in samples] + [sample.bounds for sample in samples if averages]
        if unbounded := sum(np.count_nonzero(~np.isfinite(bounds)) for bounds in errors):
            why = first.model.why_unbounded
            failed.append((f"the model's error has no bound at {unbounded} samples, since {why}", True))
        if averages and first.readable and not (first.featureless or first.weighted or prepared.surveyed):
            failed.append(("max_samples is too small to weigh the model's rare events", True))
        if first.weighted:
            shape = tails_of(samples[0].weights.reshape(1, -1))
            if (few_contributors(shape) | heavy_tail(shape)).any():
                failed.append(("the weights' mean is not resolved: too few effective samples", False))
        return failed


def exact(value: Floats, lower: Floats, upper: Floats, samples: int = 0, basis: int = 0) -> Estimates:
    """An answer that needs no sample."""
    zeros = dict.fromkeys(["sampling", "bank", "controls", "unseen_probability", "left_out_probability"], 0.0)
    numbers = {"surrogate": (upper - lower) / 2, "variance_reduction": 1.0, "basis_size": basis, "samples": samples}
    return Estimates(tabulated(value, lower, upper, [], None, **zeros, **numbers)[:, None], {})  # type: ignore[arg-type]
