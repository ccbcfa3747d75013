"""A part that no sample hits leaves no residual, which must not pass for proof. Expected values are closed forms."""

import math

import numpy as np
import pytest
from scipy.stats import binom, chi2, norm

import rbcv
from support.specs import SMALL_BANK, bar, formula

# A right interval at 99% is missed by half its width again with a chance of 1e-4: the false-alarm rate of each answer.
SURE, SLACK = {"confidence": 0.99}, 1.5
NORMALS = {"z": {"law": "normal", "size": 4}}
UNIFORMS = {"u": {"law": "uniform", "min": 0, "max": 1, "size": 10}}


def normals(size):
    return {"z": {"law": "normal", "size": size}}


def check(answer, exact, widest=math.inf):
    assert answer.certified, answer.warnings
    assert abs(answer.estimate - exact) <= SLACK * answer.interval.half_width
    assert answer.interval.half_width < widest


def hidden(tmp_path, spec, code):
    (tmp_path / "m.py").write_text(f"import numpy as np\n{code}")
    return spec | {"model": {"kind": "python", "function": f"{tmp_path}/m.py:f", "vectorised": True, "outputs": ["y"]}}


@pytest.mark.parametrize(
    ("smooth", "rare", "size", "exact"),
    [
        ("0.1 * z[0]", "1e4 * (z[1] - z[2] + z[3] - z[4] > 9)", 6, 1e4 * norm.sf(4.5)),
        ("0.001 * sum(z)", "1000 * (z[7] > 4.6)", 204, 1000 * norm.sf(4.6)),
        ("sum(z)", "1e5 * max(z[0] - 2.5 - p, 0)", 4, 1e5 * (norm.pdf(4) - 4 * norm.sf(4))),
        ("z[0]", "1e5 * (abs(z[1] + z[2]) > 6.5)", 3, 2e5 * norm.sf(6.5 / math.sqrt(2))),
        ("z[0]", "1e5 * (min(5 - z[1], 1e3 * (4.5 - z[2])) < 0)", 3, 1e5 * (norm.sf(5) + norm.sf(4.5))),
        ("z[0]", "1e5 * (max(z) > 5)", 20, 2e6 * norm.sf(5)),
        ("z[0]", "1e5 * sum(z > 4.6)", 12, 12e5 * norm.sf(4.6)),
        ("z[4]", "1e6 * (z[0] > 2) * where(z[1] > 2, z[2] > 2, 0) * (2 <= z[3])", 5, 1e6 * norm.sf(2) ** 4),
        ("z[0]", "1e6 * (abs(z[1] - z[2] - 1) < 1e-6)", 4, 2 * norm.pdf(1, 0, math.sqrt(2))),
        ("z[0]", "1e4 * ((z[1] > 1) - (z[1] > 1.0001))", 3, 1e4 * (norm.sf(1) - norm.sf(1.0001))),
        ("z[0]", "1e4 * (sum(z**2) < 0.01)", 4, 1e4 * chi2.cdf(0.01, 4)),
        ("z[0]", "1e5 * (sum(z**2) > 45)", 10, 1e5 * chi2.sf(45, 10)),
        ("z[0]", "1e5 * (min(z) > 0)", 20, 1e5 / 2**20),
        ("z[0]", "1e-5 * exp(4.5 * sum(z) / 10)", 100, 1e-5 * math.exp(4.5**2 / 2)),
        ("z[0]", "1e4 * exp(-((z[1] - 1) / 1e-4)**2)", 3, norm.pdf(1) * math.sqrt(math.pi)),
        ("z[0]", "1e5 / (1 + ((z[1] - 2) / 1e-5)**2)", 3, norm.pdf(2) * math.pi),
        ("0.1 * sum(z)", "1e7 * (z[1] > 5.5) * z[2]**2", 20, 1e7 * norm.sf(5.5)),
        ("z[0]", "1e4 * (z[1] > 5) * exp(3 * z[2])", 8, 1e4 * norm.sf(5) * math.exp(4.5)),
        ("0.1 * sum(z)", "1e5 * (z[1] > 2) - 1e5 * (z[1] > 2.001)", 20, 1e5 * (norm.sf(2) - norm.sf(2.001))),
        ("0.1 * sum(z)", "1e8 * ((z[1] > 5.5) - (exp(z[1]) > 270))", 20, 1e8 * (norm.sf(5.5) - norm.sf(math.log(270)))),
        ("z[0]", "1e4 * sum((z > 1) - (z > 1.00001))", 3, 3e4 * (norm.sf(1) - norm.sf(1.00001))),
        ("0.1 * sum(z)", "1e5 * (1 - tanh(1e5 * (z[1] - 1))**2)", 20, 2 * norm.pdf(1)),
        ("0.1 * sum(z)", "1e5 * (z[1] - 4.5 + sqrt((z[1] - 4.5)**2))", 20, 2e5 * (norm.pdf(4.5) - 4.5 * norm.sf(4.5))),
        ("0.1 * sum(z)", "1e5 * exp(-1e10 * (z[1]**2 - z[1] - 2)**2)", 20, norm.pdf([-1, 2]).sum() * math.pi**0.5 / 3),
    ],
)
def test_a_rare_part_on_a_smooth_one(build, smooth, rare, size, exact):
    """The interval is narrower than the rare part, so it cannot hold by width alone."""
    for seed in range(2):
        answer = build(formula(f"p + {smooth} + {rare}", random=normals(size)), seed=seed).expectation(
            {"p": 1.5}, **SURE
        )
        check(answer, 1.5 + exact, exact)


def test_a_steep_power_inside_an_exponential(build):
    random = normals(20) | {"x": {"law": "lognormal", "sigma": 0.25}}
    exact = 1e5 * norm.expect(lambda g: -np.expm1(-2 * (np.exp(g / 4) / 3.2) ** 40), lb=0, ub=7, points=[4.6])
    check(
        build(formula("0.1 * sum(z) + 1e5 * (1 - exp(-2 * (x / 3.2)**40))", {}, random)).expectation(**SURE),
        exact,
        0.05,
    )


def test_a_rare_event_that_moves_only_the_variance(build):
    model = build(formula("z[0] + 1e4 * (z[1] - z[3] + z[4] - z[5] > 10.4) * z[2]", {}, normals(6)))
    check(model.expectation(statistic="variance", **SURE), 1 + 1e8 * norm.sf(5.2), 3)


def test_many_correlated_events_are_no_slivers(build):
    loans = " + ".join(f"(0.9 * z[40] + 0.4 * z[{i}] > 1.2)" for i in range(40))
    check(build(formula(loans, {}, normals(41))).expectation(**SURE), 40 * norm.sf(1.2 / math.sqrt(0.97)), 0.1)


def test_a_steep_term_that_the_controls_explain_keeps_the_bank(build):
    answer = build(formula("1e3 / (p * x)**5", random={"x": {"law": "lognormal", "sigma": 0.3}})).expectation(
        {"p": 1.5}, **SURE
    )
    check(answer, 1e3 / 1.5**5 * math.exp(1.125), 1)
    assert answer.method == "bank"


def test_a_pole_towards_the_origin(build):
    for seed in range(3):
        model = build(formula("1 / (sum(z**2) - 3)", {}, normals(20)), seed=seed)
        assert "may be infinite" in model.expectation(statistic="variance").warnings[0]


def test_a_far_pole_of_even_order(build):
    for seed in range(3):
        answer = build(
            formula("1 / a**4", {}, {"a": {"law": "normal", "mean": 1, "std": 0.14}}), seed=seed
        ).expectation(**SURE)
        ends = {"lb": 1 - 0.14 * norm.isf(answer.left_out_probability), "ub": 2.2}
        check(answer, norm(1, 0.14).expect(lambda a: a**-4, **ends), 0.01)


def test_an_event_at_the_edge_of_a_bounded_law(build):
    model = build(formula("sum(u) + 1e6 * (u[3] > 1 - 1e-7 * p)", random=UNIFORMS))
    answer = model.expectation({"p": 1}, **SURE)
    check(answer, 5.1, 0.02)
    assert answer.unseen_probability is None


def test_a_count_of_events_has_no_slope(build):
    answer = build(formula("z[0] + 1e4 * (sum(z > 3) >= 2)", {}, normals(10))).expectation(**SURE)
    check(answer, 1e4 * binom.sf(1, 10, norm.sf(3)))
    assert answer.unseen_probability > 0  # Not every combination of ten comparisons is searched.


def test_the_query_s_own_tails(build):
    """In most of the range the kink is too far out to matter, and there the bank serves."""
    parameters = {"p": {"min": 1, "max": 2}, "c": {"min": 5, "max": 9}, "k": {"min": 1, "max": 1e4, "scale": "log"}}
    random = {"u": UNIFORMS["u"] | {"size": 5}, "z": {"law": "normal"}}
    smooth = (math.expm1(0.3) / 0.3) ** 5
    for seed in range(4):
        model = build(formula("exp(p * sum(u) / 5) + k * max(z - c, 0)", parameters, random), seed=seed)
        check(model.expectation({"p": 1.5, "c": 5, "k": 1e4}, **SURE, abs_tol=3e-4), 2.157573, 3e-4)
        far = model.expectation({"p": 1.5, "c": 8, "k": 1}, **SURE)
        check(far, smooth)
        assert far.method == "bank"


def test_a_probability_that_no_plain_sample_would_see(build):
    answer = build(formula("sum(z) > 40", {}, normals(30))).expectation(**SURE)
    check(answer, norm.sf(40 / math.sqrt(30)), 2e-14)


def test_a_small_budget_bounds_what_it_cannot_sample(build):
    model = build(formula("z[0] + 1e5 * (z[1] + z[2] > 6)", {}, NORMALS))
    for budget in (1200, 3000):
        answer = model.expectation(max_samples=budget, **SURE)
        assert answer.samples <= budget
        check(answer, 1e5 * norm.sf(6 / math.sqrt(2)))
    assert "max_samples is too small" in model.expectation(max_samples=64).warnings[0]


@pytest.mark.parametrize("read", [True, False], ids=["formula", "python"])
def test_a_jump_in_a_narrow_part_of_the_range(build, tmp_path, read):
    spec = formula("sum(u) + 10 * (u[0] > p)", {"p": {"min": 0.99, "max": 10}}, UNIFORMS)
    spec = spec if read else hidden(tmp_path, spec, "def f(p, u): return u.sum(axis=1) + 10 * (u[:, 0] > p)")
    for seed in range(3):
        check(build(spec, seed=seed).expectation({"p": 0.99375}, **SURE), 5.0625, 0.05)


@pytest.mark.usefixtures("unsharpened")
def test_a_black_box_says_what_it_may_have_missed(build, tmp_path):
    """n plain draws miss an event of probability -log(risk) / n with that risk. Widened ones miss a likelier one."""
    model = build(hidden(tmp_path, formula("", random=NORMALS), "def f(p, z): return np.sin(p * z[:, 0] / 3)"))
    quick, long = model.expectation({"p": 1.5}), model.expectation({"p": 1.5}, abs_tol=1e-12, max_samples=20_000)
    assert (quick.method, long.method) == ("bank", "direct")
    assert math.log(20) / 96 < quick.unseen_probability < 4 * math.log(20) / 96
    assert long.unseen_probability == pytest.approx(math.log(20) / long.samples, rel=0.05)


def test_a_black_box_s_steep_tail_is_followed(build, tmp_path):
    spec = formula("", random=NORMALS)
    model = build(hidden(tmp_path, spec, "def f(p, z): return z.sum(axis=1) + 1e-4 * p * np.exp(4 * z[:, 0])"))
    check(model.expectation({"p": 1.5}, **SURE), 1.5e-4 * math.exp(8), 0.1)
    assert "does not allow a search" in model.expectation({"p": 1.5}, max_samples=12_000).warnings[-1]


def test_an_extrapolated_calibration_shows(stored):
    fin, axes = stored("fin"), {"k2": {"count": 5}, "biot": {"count": 5}}
    assert fin.surface(axes).warnings == []
    assert "extrapolated" in fin.surface(axes, simultaneous=True).warnings[0]
    assert "extrapolated" in fin.expectation({"k2": 2, "biot": 0.5}, confidence=0.9999).warnings[0]


def sigmoid_resistance(w):
    return 1 / (1e-3 + 0.4995 * (1 - np.tanh(20 * (w - 4))))


@pytest.mark.parametrize("vectors", [100, 1], ids=["whole basis", "one vector"])
@pytest.mark.parametrize(
    ("factor", "resistance"),
    [
        ("where(w[0] > 4, 1e-3, 1)", 1 + 999 * norm.sf(4)),
        ("where(w[0] - w[1] > 5, 1e-3, 1)", 1 + 999 * norm.sf(5 / math.sqrt(2))),
        (
            "(1e-3 + 0.4995 * (1 - tanh(20 * (w[0] - 4))))",
            norm.expect(sigmoid_resistance, lb=-9, ub=9, points=[4, 4.2]),
        ),
    ],
    ids=["jump", "jump off the axes", "smooth"],
)
def test_a_rare_defect_that_the_usual_basis_cannot_feel(build, factor, resistance, vectors):
    """Without the defect all solutions are parallel, so one vector serves, and hardly reacts to it."""
    random = {"z": {"law": "uniform", "min": 0.9, "max": 1.1}, "w": {"law": "normal", "size": 2}}
    spec = bar("z", f"z * {factor}", random, basis={"max_size": vectors})
    exact = 5 * math.log(1.1 / 0.9) * (0.875 + 0.125 * resistance)
    for seed in range(2):
        check(build(spec, seed=seed).expectation(**SURE), exact, 0.003 if vectors > 1 else math.inf)


@pytest.mark.parametrize("read", [True, False], ids=["formula", "python"])
def test_an_infinite_mean_behind_a_smooth_part(build, tmp_path, read):
    spec = formula("w + 1e-4 * p / u", random={"w": {"law": "normal"}, "u": UNIFORMS["u"] | {"size": 1}})
    answer = build(spec if read else hidden(tmp_path, spec, "def f(p, w, u): return w + 1e-4 * p / u")).expectation(
        {"p": 1.5}
    )
    assert not answer.certified
    assert "may be infinite" in answer.warnings[0]


@pytest.mark.parametrize("expression", ["1 / x", "x**-1", "1 / abs(x)", "3 / (x + z[0] - z[0])"])
def test_a_pole_within_reach_has_no_variance(build, expression):
    model = build(formula(expression, {}, {"x": {"law": "normal", "mean": 5}} | NORMALS))
    for statistic in ("mean", "variance"):
        answer = model.expectation(statistic=statistic)
        assert not answer.certified
        assert "may be infinite" in answer.warnings[0]


@pytest.mark.parametrize("mean", [5.8, 6.5])
def test_a_far_pole_is_left_out(build, mean):
    answer = build(formula("1 / x", {}, {"x": {"law": "normal", "mean": mean}})).expectation(
        statistic="variance", **SURE
    )
    assert norm.sf(mean) < answer.left_out_probability <= 1e-8
    kept = {"lb": mean - norm.isf(answer.left_out_probability), "ub": mean + 9, "conditional": True}
    first, second = (norm(mean).expect(lambda x, k=k: x**-k, **kept) for k in (1, 2))
    check(answer, second - first**2, 0.05 * answer.estimate)


def test_a_conductivity_that_can_vanish_is_refused(build):
    spec = bar("k + 0 * sum(z)", "k", {"k": {"law": "normal", "mean": 5.3}} | normals(30))
    with pytest.raises(rbcv.EvaluationError, match=r"k = -.*not positive definite.*about 5\.\de-08"):
        build(spec)


def test_a_removable_pole_is_none(build):
    answer = build(formula("sin(w) / w", {})).expectation(**SURE)
    check(answer, math.sqrt(math.pi / 2) * math.erf(math.sqrt(0.5)), 0.003)
    assert answer.left_out_probability is None


@pytest.mark.parametrize("event", ["z[0] > 4", "z[0] - z[1] + z[2] - z[3] > 8"])
def test_a_rare_jump_in_a_posterior_s_target(build, event):
    """The data say next to nothing of z: they move the event's probability by 1%, and the answer by 4e-5."""
    spec = formula("w + 0.01 * sum(z)", {}, {"w": {"law": "normal"}} | NORMALS)
    spec["model"]["outputs"]["t"] = f"w + 100 * ({event})"
    exact = -0.246817 if event == "z[0] > 4" else -0.5 / 2.0004 + 100 * norm.sf(4)
    for seed in range(3):
        answer = build(spec, seed=seed).mmse(
            observations=[{"values": [-0.5], "noise_std": 1}], target="t", abs_tol=2e-3, **SURE
        )
        check(answer, exact, 2e-3)


@pytest.mark.parametrize("target", ["(w > 2) * 1", "w + (w > 2)", "max(w, -2)"])
def test_a_rough_target_of_a_smooth_posterior(build, target):
    random, bank = {"w": {"law": "normal"}} | NORMALS, {"training": 16, "held_out": 8}
    spec = formula("w + 0.01 * sum(z)", {}, random, inference={"targets": ["w"], "bank": bank})
    spec["model"]["outputs"]["t"] = target
    answer = build(spec).mmse(observations=[{"values": [-0.5], "noise_std": 1}], target="t", **SURE)
    posterior = norm(-0.5 / 2.0004, math.sqrt(1.0004 / 2.0004))
    exact = {
        "(w > 2) * 1": posterior.sf(2),
        "w + (w > 2)": posterior.mean() + posterior.sf(2),
        "max(w, -2)": posterior.expect(lambda w: w, lb=-2) - 2 * posterior.cdf(-2),
    }
    check(answer, exact[target])


def test_a_narrow_mode_that_no_gradient_points_to(build):
    x = np.linspace(-8, 8, 400_001)
    weights = norm.pdf(x) * norm.pdf(x + 3 * np.exp(-(((x + 1) / 0.05) ** 2)), 1.5, 0.1)
    spec = formula("w + 3 * exp(-((w + 1) / 0.05)**2)", {}, {"w": {"law": "normal"}} | NORMALS)
    for seed in range(6):
        answer = build(spec, seed=seed).mmse(observations=[{"values": [1.5], "noise_std": 0.1}], target="w", **SURE)
        check(answer, np.average(x, weights=weights))


@pytest.mark.parametrize("switch", ["(w > 3.7)", "(1 + tanh(200 * (w - 3.7))) / 2"])
def test_data_that_a_rare_event_explains_better(build, switch):
    x = np.linspace(-3, 6, 400_001)
    chance, load = norm.sf(3.7), np.exp(x)
    weights = norm.pdf(x) * ((1 - chance) * norm.pdf(100, load, 5) + chance * norm.pdf(100, 126 * load, 5))
    exact = np.average(load, weights=weights)
    spec = bar(1, f"1 / (1 + 1000 * {switch})", {"q": {"law": "lognormal"}, "w": {"law": "normal"}})
    spec["model"]["boundaries"]["right"]["flux"] = "q"
    for seed in range(4):
        answer = build(spec, seed=seed).mmse(observations=[{"values": [100], "noise_std": 5}], target="q", **SURE)
        # Without the event the mean is 98.6, not 21. The smooth switch moves the exact value by under 1.
        assert answer.certified
        assert abs(answer.estimate - exact) < SLACK * answer.interval.half_width + 1


def test_a_law_stays_inside_its_ends(build):
    model = build(formula("-log(1 - u)", {}, {"u": UNIFORMS["u"] | {"size": 1}}))
    answer = model.mmse(observations=[{"values": [10], "noise_std": 1}], **SURE)
    check(answer, 9)


def test_extreme_scales(build):
    for scale in (1e-110, 1e101):
        check(build(formula(f"{scale} * (2 + sin(p * w))")).expectation({"p": 1}, **SURE), 2 * scale)
    with pytest.raises(rbcv.BuildError, match="rescale"):
        build(formula("1e160 * w"))


def test_a_linear_output_is_not_biased_by_the_fit_of_its_coordinates(build):
    """Without an intercept, the fit's error is the root of the dimension in standard errors."""
    model = build(
        formula("1 + sum(z)", {}, {"z": {"law": "normal", "size": 30}}, bank=SMALL_BANK | {"max_controls": 0})
    )
    for seed in range(5):
        answer = model.expectation(seed=seed)
        assert 1 in answer.interval
        assert answer.interval.half_width < 1e-12
