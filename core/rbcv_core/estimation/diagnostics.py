"""The checks that a round must pass for its interval to be certified. `CHECKS` lists them all."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.intervals import Tails
from rbcv_core.estimation.summary import MINOR, Round
from rbcv_core.estimation.task import Task
from rbcv_core.records import Flags

LEAST_REDUCTION = 4.0  # of the variance: below it, the controls do not repay their fit
MOST_UNREACHED = 1e-3  # of the integrand's spread: about the half-width of a first direct round
_LEAST_CONTRIBUTORS = 16  # With fewer, the sample's variance is off by a factor of 2 too often.
# Hill's estimate of an index of 0.5, where the variance ends, scatters up to here. Bounded spikes look like a power law
# too, but then no single one carries that share of the variance.
_HEAVIEST_TAIL, _LARGEST_SHARE = 0.6, 0.04
_COCHRAN = 25  # His rule asks for so many samples times the squared skewness.
_ENOUGH_SAMPLES = 1024  # From here on, the other checks see more than that rule.


class Failure(NamedTuple):
    cases: Flags
    reason: str | Callable[[int], str]  # or a function that gives one case's
    final: Flags | bool = False  # More samples cannot lift it.

    def explain(self, case: int) -> str:
        return self.reason if isinstance(self.reason, str) else self.reason(case)


def few_contributors(tails: Tails) -> Flags:
    return tails.contributors < _LEAST_CONTRIBUTORS


def heavy_tail(tails: Tails) -> Flags:
    return (tails.largest_share > _LARGEST_SHARE) & (tails.pareto_index > _HEAVIEST_TAIL)


def _bounds_are_proved(task: Task, round: Round) -> Failure | None:
    if not np.count_nonzero(round.measures.unproved):
        return None

    def reason(case: int) -> str:
        return (
            f"the model's error has no bound at {round.measures.unproved[case]:.0f} samples, "
            f"since {task.integrand.model.why_unbounded}; the interval leaves that error out"
        )

    return Failure(round.measures.unproved > 0, reason, final=True)


def _linearisation_holds(task: Task, round: Round) -> Failure | None:
    reason = "the weights' mean is not resolved: too few effective samples, or too coarse a basis"
    return None if round.unresolved is None else Failure(round.unresolved, reason)


def _samples_differ(task: Task, round: Round) -> Failure | None:
    if not np.count_nonzero(round.equal):
        return None
    plan = round.plan
    reason = f"all {plan.samples} samples gave the same value: it is constant, or an unseen rare event changes it"
    # It gets one larger round; unless the build's many draws saw no change either, and all else is served already.
    served = plan.method == "bank" or not round.constant.all()
    final = plan.samples > task.bank.direct_samples or (served and task.calibration.widest_range == 0)
    return Failure(round.equal, reason, final)


def _controls_reduce_the_variance(task: Task, round: Round) -> Failure:
    failing = (round.variance_reduction < LEAST_REDUCTION) & ~round.constant
    return Failure(failing, "the controls do not reduce the variance here")


def _residual_is_like_the_calibration(task: Task, round: Round) -> Failure:
    """Or else too small to matter."""
    widths, failing = round.widths, round.unlike
    if np.count_nonzero(failing):
        failing = failing & (widths.sampling > MINOR * widths._replace(sampling=0 * round.plain).total)
    return Failure(failing, "the query's residual is unlike those on which the bank was calibrated")


def _bank_serves_the_rare_parts(task: Task, round: Round) -> Failure | None:
    """Its draws are not put where they lie, nor kept from a far pole. That may cost more width than controls save."""
    if task.rare.empty:
        return None
    failing = round.widths.unreached > MOST_UNREACHED * round.plain
    if task.rare.kept:
        failing |= round.widths.bank > round.plain / math.sqrt(task.bank.direct_samples)
    return Failure(failing, "the bank's draws do not suit the model's rare parts")


def _samples_suit_the_skewness(task: Task, round: Round) -> Failure:
    count = round.plan.samples
    failing = (count < np.minimum(_ENOUGH_SAMPLES, _COCHRAN * task.calibration.worst_skewness**2)) & ~round.constant
    return Failure(failing, f"{count} samples are too few for so skewed a model; raise max_samples")


def _many_samples_carry_the_estimate(task: Task, round: Round) -> Failure | None:
    if (tails := round.tails) is None:
        return None

    def reason(case: int) -> str:
        return f"a rare event: about {tails.contributors[case]:.0f} of {round.plan.samples} samples carry the estimate"

    return Failure(few_contributors(tails) & _above_round_off(round), reason)


def _variance_is_finite(task: Task, round: Round) -> Failure | None:
    """A mixture's weights are bounded, and its survey has followed the tails farther than any sample."""
    if (tails := round.tails) is None or task.rare.regions:
        return None

    def reason(case: int) -> str:
        return f"the tail is too heavy (Pareto index {tails.pareto_index[case]:.2f}): the variance may be infinite"

    return Failure(heavy_tail(tails) & ~few_contributors(tails) & _above_round_off(round), reason)


def _above_round_off(round: Round) -> Flags:
    return (round.widths.sampling > MINOR * round.widths.round_off) & ~round.constant


_ALWAYS = (_bounds_are_proved, _linearisation_holds, _samples_differ)
CHECKS: dict[str, tuple[Callable[[Task, Round], Failure | None], ...]] = {
    "bank": (*_ALWAYS, _controls_reduce_the_variance, _residual_is_like_the_calibration, _bank_serves_the_rare_parts),
    "direct": (*_ALWAYS, _samples_suit_the_skewness, _many_samples_carry_the_estimate, _variance_is_finite),
}


def diagnose(task: Task, round: Round) -> list[Failure]:
    """The checks that some case fails, after those of the survey."""
    failures = [Failure(np.resize(cases, len(round.value)), text, True) for cases, text in task.rare.failed_checks]
    # The tails of a polynomial, or of what it leaves, say nothing of the output's. A wider factor stands in.
    polynomial = task.allowance or task.integrand.model.free_size is not None
    checks = CHECKS[round.plan.method] if task.integrand.dimension and not polynomial else _ALWAYS
    return failures + [found for check in checks if (found := check(task, round)) and np.count_nonzero(found.cases)]
