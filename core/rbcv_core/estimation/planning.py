"""What to sample next: more draws, a larger basis, or direct sampling, as the error budget calls for.

The planner knows prices and limits, and nothing of the model. So it is arithmetic alone.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.widths import Widths

REPLICATES = 32  # The least in a direct round. Student's quantile is then within 4% of the normal one.
LEAST_CORRECTIONS = 32
_DRAWS_PER_CORRECTION = 32  # A bounded solve costs several plain ones, so corrections stay a small part of a round.
# A forecast from one round is good to about 30%, and a round that misses is lost. So each aims this far below its goal.
_AIM = 0.7
_SURROGATE_SHARE = 0.2  # of a tolerance. The bound falls exponentially with the basis, so a small share is cheap.
_GROWTH = 8  # of a round that failed a check. All earlier rounds then cost a seventh of the last.
_FREE_SAMPLES = 1 << 15  # Their error is then below 1e-4 of the spread, and they take some 20 ms.
_BEST_RATE = 1.2  # Scrambled nets reach 1.5 only in few dimensions, on bounded functions.


class Limit(Enum):
    """Why no further round would do better."""

    BUDGET = "budget"
    MEMORY = "memory"
    BOUNDS = "bounds"  # the surrogate's, round-off, or the number of rounds
    CHECK = "check"  # a failed one that more samples cannot lift


class Last(NamedTuple):
    """One case of the last round."""

    plan: Plan
    widths: Widths[float]
    variance_reduction: float


def replicate_size(samples: int) -> int:
    """The power of two that makes `REPLICATES` replicates of `samples`, or up to twice as many."""
    return 1 << max((samples // REPLICATES).bit_length() - 1, 0)


def allocate(variances: Sequence[float], costs: Sequence[float], target: float) -> list[int]:
    """The cheapest sample sizes n with sum(variances / n) <= target.

    n[l] is proportional to sqrt(variances[l] / costs[l]) (Giles 2008, section 2).
    """
    scale = sum(math.sqrt(variance * cost) for variance, cost in zip(variances, costs, strict=True)) / target
    return [math.ceil(scale * math.sqrt(variance / cost)) for variance, cost in zip(variances, costs, strict=True)]


class Planner(NamedTuple):
    """A budget counts runs of the model."""

    sizes: dict[int, float]  # as `Model.sizes`
    cost: Callable[..., float]  # of one draw, by size and `bounded`
    start: Plan  # the bank's first plan, or a direct one
    least_samples: int  # of a direct round
    most_samples: int  # that fit in memory
    runs_per_draw: int = 1
    two_levels: bool = True
    least_size: int = 0  # of the surrogate, in a direct round
    fit_draws: int = 0  # and whatever else a round with the bank evaluates
    stored_draws: int = 0  # on which the bank knows the controls
    bank_draws: int = 0  # Sobol draws that the controls' means are worth
    control_runs: int = 0  # for each test draw, if those are fresh
    most_growth: float = math.inf  # of a direct round over the last

    def runs(self, plan: Plan) -> int:
        draws = plan.samples + 2 * plan.corrections
        if plan.method == "direct":
            return draws * self.runs_per_draw
        return (draws + self.fit_draws) * self.runs_per_draw + plan.samples * self.control_runs

    def first(self, budget: int) -> Plan:
        start = self.start
        if start.method == "bank" and self.runs(start) <= budget:
            return start
        plan = self._direct(self.least_samples, start.coarse, start.fine, budget)
        size = max(start.fine, self.least_size)
        return plan or Plan(method="direct", samples=min(2, self.least_samples), coarse=size, fine=size)

    def after_failure(self, last: Last, budget: int) -> Plan | Limit:
        """After a failed check: sample directly, or more; on the whole basis if its error was the larger."""
        plan, widths = last.plan, last.widths
        samples = self.least_samples if plan.method == "bank" else _GROWTH * plan.samples
        whole = widths.surrogate + widths.correction > widths.sampling
        coarse, fine = (max(self.sizes),) * 2 if whole else (plan.coarse, plan.fine)
        wanted = self._direct(samples, coarse, fine, budget)
        return wanted if wanted and (plan.method == "bank" or wanted.samples > plan.samples) else self._limit(plan)

    def after_miss(self, last: Last, tolerance: float, budget: int) -> Plan | Limit:
        """After a half-width above `tolerance`. The widths must be those at the next round's risk."""
        plan, widths = last.plan, last.widths
        fine = self._size_for(plan.fine, widths.surrogate, _SURROGATE_SHARE * tolerance)
        floor = widths.round_off + widths.surrogate * (self.sizes[fine] / self.sizes[plan.fine] if fine else 1.0)
        # Where the bounds alone miss the tolerance, sampling helps only until its error is as small as they are.
        room = tolerance - floor if floor < tolerance else floor
        if fine == plan.fine and floor >= tolerance and widths.random + widths.unreached <= room:
            return Limit.BOUNDS
        target = max(_AIM * room, math.ulp(widths.total))
        if plan.method == "bank" and (again := self._with_bank(last, fine, target, budget)):
            return again
        return self._direct_for(last, fine, target, budget)

    def _size_for(self, current: int, error: float, goal: float) -> int:
        """The least size, from `current` up, that should bring `error` down to `goal`."""
        sizes = self.sizes
        fits = (size for size, bound in sizes.items() if size >= current and error * bound <= goal * sizes[current])
        return current if error <= goal else next(fits, max(sizes))

    def _with_bank(self, last: Last, fine: int, target: float, budget: int) -> Plan | None:
        """More draws with the controls, if the bank's own error leaves room and the draws exist."""
        plan, widths = last.plan, last.widths
        # The bank's part and the unreached one stay as they are, so they need no margin.
        if (room := max(target / _AIM - widths.unreached, 0) ** 2 - widths.bank**2) <= 0:
            return None
        cheap = self.cost(plan.coarse, bounded=False)
        variances = (widths.sampling**2 * plan.samples, widths.correction**2 * plan.corrections)
        samples, corrections = allocate(variances, (cheap, cheap + self.cost(fine, bounded=True)), _AIM**2 * room)
        wanted = plan.replaced(
            samples=max(samples, plan.samples), fine=fine, corrections=max(corrections, plan.corrections)
        )
        stored = max(wanted.samples, wanted.corrections) <= min(self.stored_draws, self.most_samples)
        return wanted if stored and wanted != plan and self.runs(wanted) <= budget else None

    def _direct_for(self, last: Last, fine: int, target: float, budget: int) -> Plan | Limit:
        """n draws have the error e (known / n)^rate, if `known` draws had e. Two levels share the variance equally."""
        plan, widths = last.plan, last.widths
        known, error, rate = self._convergence(last)
        share = target / math.sqrt(2) if plan.corrections else target
        needed = min(known * (error / share) ** (1 / rate), 2 * budget, self.most_growth * known)
        least = self.least_samples if plan.method == "bank" else plan.samples
        samples, coarse = max(least, 1 << math.ceil(math.log2(max(needed, 1)))), fine
        if plan.corrections:
            expected = widths.correction * math.sqrt(plan.corrections / _corrections(min(samples, budget)))
            coarse = min(fine, self._size_for(plan.coarse, expected, share))
        if plan.method == "direct" and samples == plan.samples and (coarse, fine) == (plan.coarse, plan.fine):
            samples *= 2
        # A round that leaves too little for a larger one is the last, so it takes all that there is.
        wanted = self._direct(samples if 2 * samples * self.runs_per_draw <= budget else budget, coarse, fine, budget)
        if wanted is None:
            return Limit.BUDGET
        if wanted.samples >= samples:
            return wanted
        # Fewer draws than are known may be no better than plain Monte Carlo.
        helps = wanted.samples > known or error * math.sqrt(known / wanted.samples) < widths.random
        return wanted if helps else self._limit(plan)

    def _convergence(self, last: Last) -> tuple[int, float, float]:
        """A number of Sobol draws, their error, and the rate at which it falls.

        m draws to a replicate reduce the variance by m^(2 rate - 1). The bank's means are Sobol draws too.
        """
        plan, widths = last.plan, last.widths
        if plan.method == "bank":
            return self.bank_draws, widths.bank, 1.0
        gain = math.log(max(last.variance_reduction, 1.0)) / math.log(max(replicate_size(plan.samples), 2))
        return plan.samples, widths.sampling + widths.unreached, min((1 + gain) / 2, _BEST_RATE)

    def _direct(self, samples: int, coarse: int, fine: int, budget: int) -> Plan | None:
        """The direct round with the most draws, up to `samples`, that the budget pays for."""
        coarse, fine = max(coarse, self.least_size), max(fine, self.least_size)
        draws, cheap = budget // self.runs_per_draw, self.cost(coarse, bounded=False)
        samples, saving = min(samples, draws, self.most_samples), self.cost(fine, bounded=True) - cheap
        corrections = _corrections(samples)
        if self.two_levels and saving * min(samples, draws - 2 * corrections) > corrections * (saving + 2 * cheap) > 0:
            samples = min(samples, draws - 2 * corrections)
        else:
            corrections = 0
        samples -= samples % replicate_size(max(samples, 0))
        plan = Plan(method="direct", samples=samples, coarse=coarse, fine=fine, corrections=corrections)
        return plan if samples >= 2 else None

    def _limit(self, plan: Plan) -> Limit:
        return Limit.MEMORY if plan.samples + replicate_size(plan.samples) > self.most_samples else Limit.BUDGET


class Correcting(NamedTuple):
    """For a model whose coarse size is free: one round, which spends the whole budget on the difference from it."""

    sizes: tuple[int, int]  # free and real
    runs_per_draw: int
    most_samples: int

    def runs(self, plan: Plan) -> int:
        return plan.corrections * self.runs_per_draw

    def first(self, budget: int) -> Plan:
        samples, corrections = (
            min(_FREE_SAMPLES, self.most_samples),
            min(budget // self.runs_per_draw, self.most_samples),
        )
        samples -= samples % replicate_size(samples)
        return Plan(
            method="direct", samples=samples, coarse=self.sizes[0], fine=self.sizes[1], corrections=max(corrections, 2)
        )

    def after_failure(self, last: Last, budget: int) -> Limit:
        return Limit.BUDGET

    def after_miss(self, last: Last, tolerance: float, budget: int) -> Limit:
        return Limit.BUDGET


def _corrections(samples: int) -> int:
    return max(LEAST_CORRECTIONS, samples // _DRAWS_PER_CORRECTION)
