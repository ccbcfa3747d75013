"""Probabilities, quantiles, CVaR and distributions against closed forms.

Each single answer is asked at 99.99%, so a right estimator fails one of them about once in a hundred runs of this file.
"""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import rbcv
from support.specs import DATA, SMALL_BANK, bar, decay, formula

SURE = {"confidence": 0.9999}
NORMAL, PLAIN = {"law": "normal"}, {**SMALL_BANK, "max_controls": 0}
TWO = {"a": NORMAL, "b": NORMAL}
norm = stats.norm


@pytest.fixture
def model(build):
    return lambda expression, random=None, **more: build(formula(expression, {}, random, bank=PLAIN, **more))


def holds(answer, value):
    return answer.certified and value in answer.interval


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    spec = formula("sum(z) / 2", {}, {"z": {"law": "normal", "size": 4}}, bank=PLAIN)
    return rbcv.build(spec, tmp_path_factory.mktemp("store"), jobs=1)


@pytest.mark.parametrize("index", [-6, -1, 0, 2, 5.6])
def test_a_probability_is_resolved_on_its_rarer_side(plane, index):
    answer = plane.expectation(statistic="probability", above=index, **SURE)
    assert holds(answer, norm.sf(index))
    assert answer.interval.half_width <= 0.01 * norm.sf(abs(index))
    assert answer.reliability_index == pytest.approx(index, abs=0.02)
    if index:
        assert answer.design_point["z"] == pytest.approx([index / 2] * 4, abs=0.01)


@pytest.mark.parametrize(("above", "below"), [(-1, 1), (4, 4.5), (0.5, 0.5001), (-5, 5)])
def test_a_probability_between_two_thresholds(plane, above, below):
    answer = plane.expectation(statistic="probability", above=above, below=below, rel_tol=0.04, **SURE)
    assert holds(answer, norm.sf(above) - norm.sf(below))
    assert answer.converged


@pytest.mark.parametrize("level", [1e-8, 0.01, 0.5, 0.9, 1 - 1e-6])
def test_a_normal_quantile_and_both_cvars(plane, level):
    z = norm.ppf(level)
    for statistic, tail, exact in [
        ("quantile", None, z),
        ("cvar", None, norm.pdf(z) / (1 - level)),
        ("cvar", "lower", -norm.pdf(z) / level),
    ]:
        answer = plane.expectation(statistic=statistic, level=level, tail=tail, **SURE)
        assert holds(answer, exact), (statistic, tail)
        assert answer.interval.half_width < 0.06


def _needle():
    return norm.sf(6) + (norm.cdf(0.501) - norm.cdf(0.499)) * (norm.sf(4) - norm.sf(6))


SUM = "((a + b) / sqrt(2))"


def _wave(x):
    return x + 1.5 * np.sin(x) ** 40


def _gap(x):
    return (x - 3) * (x - 3.5) ** 2


def _along(threshold, function):
    x = np.linspace(-8, 8, 1_600_001)
    return float(norm.pdf(x) @ (function(x) > threshold)) * 1e-5


REGIONS = {
    "opposite": ("abs(a)", TWO, 4.5, 2 * norm.sf(4.5)),
    "one hidden by its scale": ("max(a - 5, 1e-3 * (b - 4))", TWO, 0, 1 - norm.cdf(5) * norm.cdf(4)),
    "a corner": ("min(a, b)", TWO, 3, norm.sf(3) ** 2),
    "flat": ("sum(z) > 12", {"z": {"law": "normal", "size": 9}}, 0.5, norm.sf(4)),
    "a sphere": ("sum(z**2)", {"z": {"law": "normal", "size": 6}}, 35, stats.chi2.sf(35, 6)),
    "a needle": ("a + 2 * (abs(b - 0.5) < 1e-3)", TWO, 6, _needle()),
    "a pole": ("1 / (a - 1)", TWO, 1e5, norm.cdf(1 + 1e-5) - norm.cdf(1)),
    "any of many": ("max(z)", {"z": {"law": "normal", "size": 20}}, 5, 1 - norm.cdf(5) ** 20),
    "a narrow wave before the edge": ("X + 1.5 * sin(X)**40".replace("X", SUM), TWO, 2.6, _along(2.6, _wave)),
    "a narrow gap behind the edge": ("(X - 3) * (X - 3.5)**2".replace("X", SUM), TWO, 1e-3, _along(1e-3, _gap)),
    "a count": ("n + a / 100", {"n": {"law": "poisson", "mean": 3}, "a": NORMAL}, 14.5, stats.poisson.sf(14, 3)),
    "a rare switch": (
        "a + 3 * s",
        {"a": NORMAL, "s": {"law": "bernoulli", "p": 1e-4}},
        5,
        (1 - 1e-4) * norm.sf(5) + 1e-4 * norm.sf(2),
    ),
}


@pytest.mark.parametrize("name", REGIONS)
def test_every_region_is_counted(model, name):
    expression, random, threshold, exact = REGIONS[name]
    built = model(expression, random)
    for tolerance in (0.04, 0.2):  # a thorough search, and a thrifty one
        answer = built.expectation(statistic="probability", above=threshold, rel_tol=tolerance, **SURE)
        assert holds(answer, exact), tolerance
        assert answer.converged


def test_a_parallel_system_that_a_single_part_hides_is_counted(model):
    """No scout lands in it, and near the origin the other branch is the larger."""
    built = model("max(a - 5, 100 * (min(z) - 0.6))", {"a": NORMAL, "z": {"law": "normal", "size": 12}})
    answer = built.expectation(statistic="probability", above=0, rel_tol=0.2, **SURE)
    assert holds(answer, 1 - norm.cdf(5) * (1 - norm.sf(0.6) ** 12))
    assert answer.converged


def test_a_thrifty_search_of_a_black_box_finds_a_redundant_group(build, tmp_path):
    (tmp_path / "system.py").write_text("import numpy as np\ndef y(a, z): return np.maximum(a - 4.2, z.min(1) - 1)")
    spec = formula("", {}, {"a": NORMAL, "z": {"law": "normal", "size": 6}}, bank=PLAIN)
    spec["model"] = {"kind": "python", "function": f"{tmp_path}/system.py:y", "vectorised": True, "outputs": ["y"]}
    built = build(spec)
    for seed in range(4):
        answer = built.expectation(statistic="probability", above=0, rel_tol=0.2, seed=seed, **SURE)
        assert holds(answer, 1 - norm.cdf(4.2) * (1 - norm.sf(1) ** 6))


def test_a_stated_range_is_not_believed(model):
    built = model({"expression": "u", "bounds": [-5, 5]}, {"u": NORMAL})
    assert holds(built.expectation(statistic="probability", above=5, rel_tol=0.1, **SURE), norm.sf(5))


def test_a_search_that_runs_out_gives_a_wide_interval(model):
    built = model("sum(z**2)", {"z": {"law": "normal", "size": 6}})
    for budget in (2000, 45_000):
        answer = built.expectation(statistic="probability", above=35, max_samples=budget, **SURE)
        assert holds(answer, stats.chi2.sf(35, 6))
        assert answer.samples <= budget


def test_an_event_outside_the_range_is_proved_impossible(model):
    built = model("u + 1", {"u": {"law": "uniform", "min": 0, "max": 1}})
    never, always = (built.expectation(statistic="probability", above=threshold) for threshold in (2, 0.5))
    assert (never.estimate, never.samples, always.estimate) == (0, 0, 1)
    assert 0 < never.interval.upper < 1e-15
    assert never.reliability_index is None


def test_an_event_that_no_draw_meets_has_an_upper_limit_above_zero(model):
    built = model("w - w")
    answer = built.expectation(statistic="probability", above=1)
    assert (answer.estimate, answer.certified, answer.converged) == (0, True, False)
    assert 0 < answer.interval.upper < 1e-3
    assert answer.samples < 100_000
    assert "give abs_tol" in answer.warnings[0]
    assert 0 < built.expectation(statistic="probability", above=1, abs_tol=5e-5).interval.upper <= 5e-5


@pytest.mark.parametrize(("level", "exact"), [(0.3, 2), (0.99, 8), (1 - 1e-7, 16)])
def test_a_quantile_at_an_atom_is_that_atom(model, level, exact):
    assert stats.poisson.ppf(level, 3) == exact
    built = model("n", {"n": {"law": "poisson", "mean": 3}})
    answer = built.expectation(statistic="quantile", level=level, **SURE)
    assert (answer.interval.lower, answer.interval.upper, answer.certified) == (exact, exact, True)
    counts = np.arange(exact, 60)
    cvar = exact + (counts - exact) @ stats.poisson.pmf(counts, 3) / (1 - level)
    assert holds(built.expectation(statistic="cvar", level=level, **SURE), cvar)


def test_a_level_at_a_gap_leaves_the_quantile_open_and_the_cvar_right(model):
    built = model("100 * s + u", {"s": {"law": "bernoulli", "p": 0.01}, "u": {"law": "uniform", "min": 0, "max": 1}})
    for seed in range(4):
        assert holds(built.expectation(statistic="quantile", level=0.99, seed=seed, **SURE), 1)
        assert holds(built.expectation(statistic="cvar", level=0.99, seed=seed, **SURE), 100.5)


def test_a_cvar_counts_a_rare_loss_far_beyond_its_quantile(model):
    answer = model("a + 1e9 * (b > 6)", TWO).expectation(statistic="cvar", level=0.9, **SURE)
    assert holds(answer, (norm.pdf(norm.ppf(0.9)) + 1e9 * norm.sf(6)) / 0.1)


def test_a_heavy_tail_has_quantiles_and_a_cvar_only_on_its_light_side(model):
    built = model("x", {"x": {"law": "scipy.pareto", "b": 0.8}})
    assert holds(built.expectation(statistic="quantile", level=0.999, **SURE), 1e-3 ** (-1 / 0.8))
    assert not built.expectation(statistic="cvar", level=0.9).certified
    lower = integrate.quad(lambda u: (1 - u) ** (-1 / 0.8), 0, 0.1)[0] / 0.1
    assert holds(built.expectation(statistic="cvar", level=0.1, tail="lower", **SURE), lower)


def test_an_infinite_cvar_beyond_the_draws_is_not_certified(model):
    built = model("exp(0.1 * x)", {"x": {"law": "student_t", "dof": 30}})
    assert not built.expectation(statistic="cvar", level=0.9).certified


def test_the_undefined_part_is_stated(model):
    answer = model("log(x)", {"x": {"law": "normal", "mean": 6}}).expectation(statistic="probability", below=0, **SURE)
    assert holds(answer, norm.sf(5) - norm.sf(6))
    assert answer.left_out_probability == pytest.approx(norm.sf(6), rel=0.1)


@pytest.mark.parametrize("budget", [64, 1000, 5000])
@pytest.mark.parametrize("statistic", ["probability", "quantile", "cvar"])
def test_a_small_budget_is_kept_and_gives_no_wrong_answer(plane, statistic, budget):
    levels = {"above": 3} if statistic == "probability" else {"level": norm.cdf(3)}
    answer = plane.expectation(statistic=statistic, max_samples=budget, **levels, **SURE)
    exact = {"probability": norm.sf(3), "quantile": 3, "cvar": norm.pdf(3) / norm.sf(3)}[statistic]
    assert answer.samples <= budget
    assert answer.certified or (budget < 5000 and statistic != "probability")
    assert not answer.certified or exact in answer.interval


def test_a_distribution_holds_from_tail_to_tail(model):
    found = model("exp(a + b)", TWO).distribution(**SURE)
    law, (values, lower, upper) = stats.lognorm(math.sqrt(2)), np.array([found.values, found.lower, found.upper])
    assert ((lower <= law.cdf(values)) & (law.cdf(values) <= upper)).all()
    assert max(law.cdf(values[0]), law.sf(values[-1])) < 3e-6
    assert ((upper - lower) < 0.6 * np.minimum(law.cdf(values), law.sf(values))).all()
    assert np.array(found.density)[5:-5] == pytest.approx(law.pdf(values)[5:-5], rel=0.3)


def test_a_field_has_common_rare_and_impossible_entries(build):
    times = [0.1, 0.7, 1, 2, 4]
    built = build(decay(times) | {"bank": PLAIN})
    threshold = math.exp(-1.3999)
    found = built.field({"p": 2}, statistic="probability", below=threshold, rel_tol=0.04, simultaneous=True, **SURE)
    exact = np.clip(1 - 1.3999 / (2 * np.array(times)), 0, None)
    assert all(found.certified) and all(found.converged)
    assert ((found.lower <= exact) & (exact <= found.upper)).all()


def test_the_interval_takes_in_a_poor_basis(build):
    """The end's temperature is 0.875 / k + 0.125 / j."""
    random = {"j": {"law": "lognormal", "sigma": 0.5}}
    spec = bar(1, "j", random, basis={"max_size": 1})
    answer = build(spec).expectation(statistic="probability", above=1.2, **SURE)
    assert holds(answer, norm.cdf(math.log(0.125 / 0.325) / 0.5))
    assert answer.error_budget.surrogate > answer.error_budget.sampling


def test_a_region_that_only_the_bound_shows_is_searched(build):
    """The end's temperature is 0.875 / k + 0.125 / j, and one basis vector hardly feels the joint j."""
    random = {name: {"law": "normal", "size": 4} for name in "zv"}
    built = build(bar("exp(0.05 * sum(z))", "exp(0.2 * sum(v))", random, basis={"max_size": 1}))
    exact = norm.expect(
        lambda g: norm.sf(np.log(max(1.9446 - 0.125 * np.exp(0.4 * g), 1e-9) / 0.875) / 0.1), lb=0, ub=9
    )
    assert exact == pytest.approx(1e-7, rel=0.01)
    for seed in range(3):
        assert holds(built.expectation(statistic="quantile", level=1 - 1e-7, seed=seed), 1.9446)


def test_a_bundle_of_format_1_has_risks():
    """The rod's hot end is at 0.5 + 1 / k for a lognormal k, but for a field that moves it by under 1e-3."""
    answer = rbcv.load("rod", DATA / "format-1").expectation(output="hot", statistic="quantile", level=0.9999)
    assert answer.certified
    assert answer.estimate == pytest.approx(0.5 + math.exp(-0.3 + 0.1 * norm.isf(1e-4)), rel=2e-3)


@pytest.mark.parametrize(
    ("asked", "exact"),
    [
        ({"statistic": "probability", "above": 4, "rel_tol": 0.1}, norm.sf(4)),
        ({"statistic": "quantile", "level": 0.999, "max_samples": 8000}, norm.isf(1e-3)),
        ({"statistic": "cvar", "level": 0.99, "max_samples": 8000}, norm.pdf(norm.isf(0.01)) / 0.01),
    ],
)
def test_coverage_over_seeds(plane, asked, exact):
    """At a confidence of 0.7, an estimator that covers as stated fails this once in a thousand times."""
    answers = [plane.expectation(**asked, confidence=0.7, seed=seed) for seed in range(80)]
    assert all(answer.certified for answer in answers)
    assert sum(exact not in answer.interval for answer in answers) <= stats.binom.isf(1e-3, 80, 0.3)
    errors = np.array([(answer.estimate - exact) / answer.interval.half_width for answer in answers])
    assert 0.3 < errors.std() < 1.2  # It is not bought with width.


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    spec = formula("w", {}, bank=PLAIN)
    spec["model"]["outputs"]["square"] = "(w - 0.1)**2"
    return rbcv.build(spec, tmp_path_factory.mktemp("store"), jobs=1)


def test_the_posterior_of_a_conjugate_normal(models):
    data = {"observations": [{"output": "y", "values": [1.0, 1.4], "noise_std": 0.5}], "target": "w", **SURE}
    law = norm(2.4 * 4 / 9, 1 / 3)
    for threshold in (1.0, 2.7):
        answer = models.mmse(statistic="probability", above=threshold, rel_tol=0.03, **data)
        assert holds(answer, law.sf(threshold))
        assert answer.converged
    assert answer.design_point["w"] == pytest.approx(2.7, abs=0.01)
    assert holds(models.mmse(statistic="quantile", level=1e-4, **data), law.ppf(1e-4))
    assert holds(models.mmse(statistic="cvar", level=0.99, **data), law.expect(lb=law.ppf(0.99)) / 0.01)


@pytest.mark.parametrize("threshold", [-2.0, 0.0, 2.25])
def test_a_posterior_with_two_modes(models, threshold):
    grid = np.linspace(-4, 4, 800_001)
    density = norm.pdf(grid) * norm.pdf(((grid - 0.1) ** 2 - 4) / 0.2)
    above = integrate.cumulative_trapezoid(density, grid, initial=0)
    data = {"observations": [{"output": "square", "values": [4.0], "noise_std": 0.2}], "target": "w", **SURE}
    answer = models.mmse(statistic="probability", above=threshold, rel_tol=0.04, **data)
    assert holds(answer, 1 - np.interp(threshold, grid, above) / above[-1])
    assert answer.converged


def test_a_far_quantile_of_a_heavy_tailed_posterior(model):
    built, grid = model("w", {"w": {"law": "scipy.cauchy"}}), np.linspace(-40, 90, 1_300_001)
    below = np.cumsum(stats.cauchy.pdf(grid) * norm.pdf((grid - 30) / 6))
    answer = built.mmse(
        observations=[{"values": [30], "noise_std": 6}], statistic="quantile", level=1e-4, seed=0, **SURE
    )
    assert holds(answer, np.interp(1e-4, below / below[-1], grid))
