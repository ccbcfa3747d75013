"""What to sample next: more draws, a larger basis, or direct sampling, as the error budget calls for."""

import math

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.summary import Round
from rbcv_core.estimation.task import DIRECT_REPLICATES, Task

_LEAST_CORRECTIONS = 32
_MOST_NUMBERS = 1 << 25  # in one array of draws
# Forecasts are rough and later rounds take less risk, so each part aims well below the tolerance.
_SAMPLING_SHARE, _CORRECTION_SHARE, _SURROGATE_SHARE = 0.45, 0.3, 0.2


def first_plan(task: Task, budget: int) -> Plan:
    first = task.bank.first
    if not task.integrand.dimension:
        return Plan(method="direct", samples=1, coarse=first.fine, fine=max(task.integrand.sizes))
    if task.rare.matter:  # A basis that has seldom met an event hardly reacts to it, so the whole basis serves.
        first = first.replaced(coarse=max(task.integrand.sizes), fine=max(task.integrand.sizes))
    elif task.use_controls and task.calibration.use_controls and task.evaluations(first) <= budget:
        return first
    samples = max(task.bank.direct_samples, task.rare.least_samples)
    plan = _direct(task, samples, first.coarse, first.fine, _corrections(samples), budget)
    return plan or Plan(method="direct", samples=2, coarse=first.fine, fine=first.fine)


def next_plan(task: Task, last: Round, tolerance: float | None, budget: int) -> Plan | None:
    """The round to follow one that had doubts or missed `tolerance`; None if none would do better."""
    plan = last.plan
    if last.hopeless or task.rare.failed_checks or not task.integrand.dimension:
        return None
    if last.doubts or tolerance is None:
        samples = task.bank.direct_samples if plan.method == "bank" else 8 * plan.samples
        surrogate_dominates = last.widths.surrogate + last.widths.correction > last.widths.sampling
        coarse, fine = (max(task.integrand.sizes),) * 2 if surrogate_dominates else (plan.coarse, plan.fine)
        wanted = _direct(task, samples, coarse, fine, _corrections(samples), budget)
        return wanted if wanted and (plan.method == "bank" or wanted.samples > plan.samples) else None

    sizes, widths = task.integrand.sizes, last.widths
    fine = _size_for(sizes, plan.fine, widths.surrogate, _SURROGATE_SHARE * tolerance)
    floor = widths.round_off + widths.surrogate * (sizes[fine] / sizes[plan.fine] if fine > plan.fine else 1)
    if floor > 0.7 * tolerance:
        # The tolerance is out of reach, or nearly: sample only while that still narrows the interval.
        if fine == plan.fine and last.half_width < (2 if floor > tolerance else 1.05) * floor:
            return None
        tolerance = floor if floor > tolerance else max(tolerance - floor, 0.1 * floor)
    tolerance = max(tolerance, 1e-30 * last.half_width)

    if plan.method == "bank" and (again := _with_bank(task, last, fine, tolerance, budget)):
        return again
    samples = _direct_samples(task, last, tolerance)
    # The coarse size grows until the correction's share is met by a small fraction of the draws.
    corrections, coarse = _corrections(min(samples, budget)), plan.coarse
    if plan.corrections:
        expected = widths.correction * math.sqrt(plan.corrections / corrections)
        coarse = min(fine, _size_for(sizes, plan.coarse, expected, _CORRECTION_SHARE * tolerance))
    else:
        coarse = fine
    wanted = _direct(task, samples, coarse, fine, corrections, budget)
    if wanted is None or plan.method == "bank":
        return wanted if wanted and _could_beat_bank(task, last, wanted, samples) else None
    better_surrogate = (coarse, fine) != (plan.coarse, plan.fine) or corrections > plan.corrections > 0
    return wanted if wanted.samples > plan.samples or (wanted.samples == samples and better_surrogate) else None


def _size_for(sizes: dict[int, float], current: int, error: float, goal: float) -> int:
    """The least size, from `current` up, that should bring `error` down to `goal`."""
    fits = (size for size, bound in sizes.items() if size >= current and error * bound <= goal * sizes[current])
    return current if error <= goal else next(fits, max(sizes))


def _corrections(samples: int) -> int:
    return max(_LEAST_CORRECTIONS, samples // 32)


def _with_bank(task: Task, last: Round, fine: int, tolerance: float, budget: int) -> Plan | None:
    """More draws with the controls, if the bank's own error leaves room and the draws exist."""
    plan, widths, integrand = last.plan, last.widths, task.integrand
    room = (0.7 * tolerance) ** 2 - (1.3 * widths.bank) ** 2
    if room <= 0:
        return None
    # The cheapest split of the variance between the levels gives each sqrt(variance / cost) draws.
    variances = (1.7 * widths.sampling**2 * plan.samples, 1.7 * widths.correction**2 * plan.corrections)
    cheap = integrand.cost(plan.coarse, bounded=False)
    costs = (cheap, cheap + integrand.cost(fine, bounded=True))
    scale = sum(math.sqrt(variance * cost) for variance, cost in zip(variances, costs, strict=True)) / room
    samples, corrections = (math.ceil(scale * math.sqrt(v / c)) for v, c in zip(variances, costs, strict=True))
    wanted = Plan(
        method="bank",
        samples=max(samples, plan.samples),
        coarse=plan.coarse,
        fine=fine,
        corrections=max(corrections, plan.corrections) if plan.corrections else 0,
    )
    affordable = max(wanted.samples, wanted.corrections) <= len(task.bank.test_controls)
    return wanted if affordable and wanted != plan and task.evaluations(wanted) <= budget else None


def _direct_samples(task: Task, last: Round, tolerance: float) -> int:
    """How many Sobol draws should meet the tolerance, from the last round's or the bank's replicates."""
    bank, widths = task.bank, last.widths
    if last.plan.method == "bank":
        known, error, rate = len(bank.products) * bank.replicate_samples, widths.bank, 1.0
        least = bank.direct_samples
    else:
        known, error, least = last.plan.samples, widths.sampling, last.plan.samples
        gain = math.log(max(last.variance_reduction, 1.0)) / math.log(max(known / DIRECT_REPLICATES, 2))
        rate = min(0.5 + gain / 2, 1.2)
    growth = (error / (_SAMPLING_SHARE * tolerance)) ** (1 / rate) if tolerance else math.inf
    return max(least, 1 << math.ceil(math.log2(min(max(known * growth, 1), 2.0**40))))


def _could_beat_bank(task: Task, last: Round, wanted: Plan, samples: int) -> bool:
    """A direct round cut short by the budget is only worth running if it may be narrower than the last."""
    if wanted.samples == samples:
        return True
    known = len(task.bank.products) * task.bank.replicate_samples
    return last.widths.bank * math.sqrt(known / wanted.samples) < last.half_width or wanted.samples > known


def _direct(task: Task, samples: int, coarse: int, fine: int, corrections: int, budget: int) -> Plan | None:
    """The direct round with the most draws, up to `samples`, that the budget pays for."""
    integrand = task.integrand
    largest = max(_MOST_NUMBERS // integrand.dimension, 1)
    corrections = min(corrections, largest)
    saving = integrand.cost(fine, bounded=True) - integrand.cost(coarse, bounded=False)
    while samples >= 2:
        price = corrections * (saving + 2 * integrand.cost(coarse, bounded=False))
        two_levels = task.two_levels and not task.rare.matter and saving * samples > price
        plan = Plan(method="direct", samples=samples, coarse=coarse, fine=fine, corrections=corrections * two_levels)
        if task.evaluations(plan) <= budget and samples <= DIRECT_REPLICATES * largest:
            return plan
        samples //= 2
    return None
