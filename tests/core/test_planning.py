"""The planner is arithmetic, so these need no model. Expected values are worked out by hand."""

import pytest

from rbcv_core.estimation.bank import Plan
from rbcv_core.estimation.planning import Last, Limit, Planner, allocate, replicate_size
from rbcv_core.estimation.widths import Widths
from support.specs import formula

BANK = Plan(method="bank", samples=96, coarse=0, fine=0)
EXACT = Planner(
    sizes={0: 0.0},
    cost=lambda size, bounded: 1.0,
    start=BANK,
    least_samples=8192,
    most_samples=1 << 24,
    fit_draws=32,
    stored_draws=2048,
    bank_draws=65_536,
)
# Each vector divides the bound by ten, and a bound triples the work.
REDUCED = EXACT._replace(
    sizes={size: 10.0**-size for size in range(1, 11)},
    cost=lambda size, bounded: size**2 * (3 if bounded else 1),
    start=Plan(method="bank", samples=96, coarse=3, fine=5, corrections=32),
)


def direct(samples, size=0):
    return Plan(method="direct", samples=samples, coarse=size, fine=size)


def last(plan, reduction=1.0, **widths):
    return Last(plan, Widths(*(widths.get(name, 0.0) for name in Widths._fields)), reduction)


def test_the_allocation_meets_its_target_at_the_least_cost():
    assert allocate([4, 1], [1, 4], 0.01) == [800, 200]
    assert allocate([1, 0], [1, 1], 0.01) == [100, 0]


@pytest.mark.parametrize(("samples", "size"), [(2, 1), (63, 1), (64, 2), (8192, 256), (16_383, 256), (400_000, 8192)])
def test_a_round_has_from_32_to_63_replicates(samples, size):
    assert replicate_size(samples) == size


def test_the_first_round_is_the_bank_s_if_the_budget_pays_for_it():
    assert EXACT.first(128) == BANK
    assert EXACT.first(127) == direct(126)
    assert EXACT._replace(control_runs=8).first(500) == direct(496)
    assert REDUCED.runs(REDUCED.first(192)) == 192


@pytest.mark.parametrize("planner", [EXACT, REDUCED, EXACT._replace(runs_per_draw=7)])
@pytest.mark.parametrize("budget", [64, 100, 1000, 9000, 70_000, 391_808])
def test_a_far_tolerance_takes_nearly_all_of_the_budget_and_no_more(planner, budget):
    size = max(planner.sizes)
    step = planner.after_miss(last(direct(2, size), sampling=1.0), 1e-6, budget)
    assert 0.9 * budget < planner.runs(step) <= budget


def test_the_budget_is_the_limit_only_if_it_pays_for_no_larger_round():
    missed = last(direct(131_072), sampling=1.0)
    assert EXACT.after_miss(missed, 0.8, 260_592) == direct(258_048)
    assert EXACT.after_miss(missed, 0.8, 131_000) is Limit.BUDGET
    assert EXACT._replace(most_samples=131_072).after_miss(missed, 0.8, 10**7) is Limit.MEMORY


def test_draws_grow_by_the_rate_that_the_last_round_showed():
    """Ten times narrower than the aim: 100 times the draws by plain Monte Carlo, and 10 times at the rate 1."""
    assert EXACT.after_miss(last(direct(8192), sampling=7.0), 1.0, 10**8) == direct(1 << 20)
    assert EXACT.after_miss(last(direct(8192), 256.0, sampling=7.0), 1.0, 10**8) == direct(1 << 17)


def test_the_bank_gets_more_draws_while_its_own_error_leaves_room():
    again = EXACT.after_miss(last(BANK, sampling=1.4, bank=0.0), 1.0, 10**6)
    assert (again.method, again.samples) == ("bank", pytest.approx(4 * 96, abs=1))
    assert EXACT.after_miss(last(BANK, sampling=0.1, bank=1.4), 1.0, 10**6) == direct(1 << 17)
    assert EXACT.after_miss(last(BANK, sampling=14.0), 1.0, 10**6).method == "direct"  # It stores too few.


def test_the_basis_grows_until_its_bound_is_a_fifth_of_the_tolerance():
    step = REDUCED.after_miss(last(REDUCED.start, sampling=0.1, surrogate=10.0), 1.0, 10**6)
    assert (step.method, step.fine, step.samples) == ("bank", 7, 96)


def test_sampling_stops_where_the_bounds_are_the_limit():
    assert REDUCED.after_miss(last(direct(8192, 10), sampling=1.0, surrogate=2.0), 1.0, 10**8) is Limit.BOUNDS
    assert REDUCED.after_miss(last(direct(8192, 10), sampling=9.0, surrogate=2.0), 1.0, 10**8).samples > 8192


def test_a_failed_check_leaves_the_bank_and_then_grows():
    assert EXACT.after_failure(last(BANK, sampling=1.0), 10**6) == direct(8192)
    assert EXACT.after_failure(last(direct(8192), sampling=1.0), 10**6) == direct(65_536)
    assert EXACT.after_failure(last(direct(8192), sampling=1.0), 8000) is Limit.BUDGET


def test_two_levels_serve_only_where_they_save_work():
    assert REDUCED.after_failure(last(REDUCED.start, sampling=1.0), 10**6).corrections == 256
    assert REDUCED._replace(two_levels=False).after_failure(last(REDUCED.start, sampling=1.0), 10**6).corrections == 0


def test_a_budget_is_blamed_only_when_it_is_spent(build):
    """The probability is 4.148566e-5, by quadrature. False alarms: 0.1% each."""
    random = {"x1": {"law": "normal"}, "x2": {"law": "normal"}}
    model = build(formula("max(x1**2 - 8 * x2 + 16, -16 * x1 + x2 + 32) < 0", {}, random))
    met, missed = (model.expectation(rel_tol=tolerance, confidence=0.999) for tolerance in (0.1, 1e-5))
    assert (met.converged, missed.converged) == (True, False)
    assert all(answer.certified and 4.148566e-5 in answer.interval for answer in (met, missed))
    assert "max_samples = 400000" in missed.warnings[0]
    assert 380_000 < missed.samples <= 400_000
