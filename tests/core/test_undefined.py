"""Models that are undefined on a rare part of their inputs. Expected values are closed forms or quadrature."""

import math

import numpy as np
import pytest
from scipy.stats import chi2, norm

import rbcv
from rbcv_core.contract.display import describe
from support.specs import SMALL_BANK, bar, formula

# A right interval at 99% is missed by half its width again with a chance of 1e-4: the false-alarm rate of each answer.
SURE, SLACK = {"confidence": 0.99}, 1.5
SOURCES = {
    "nan": ("import numpy as np\ndef f(x): return np.log(x)", True),
    "raising": ("import math\ndef f(x): return math.log(x)", False),
    "raising in a batch": ("import math\ndef f(x): return [math.log(each) for each in x]", True),
}


def normal(mean, **more):
    return {"x": {"law": "normal", "mean": mean, **more}}


def beyond_zero(function, mean):
    """The mean of function(x), given that x ~ N(mean, 1) is positive."""
    return norm(mean).expect(function, lb=0, ub=mean + 12, conditional=True, epsabs=1e-13, epsrel=1e-13)


def check(answer, exact, left_out, rel=0.03):
    assert answer.certified, answer.warnings
    assert abs(answer.estimate - exact) <= SLACK * answer.interval.half_width < 0.02 * abs(exact)
    assert answer.left_out_probability == pytest.approx(left_out, rel=rel, abs=0)


def python(tmp_path, source, vectorised, random, parameters=None):
    (tmp_path / "m.py").write_text(source)
    model = {"kind": "python", "function": f"{tmp_path}/m.py:f", "vectorised": vectorised, "outputs": ["y"]}
    return formula("", parameters or {}, random) | {"model": model}


def test_the_published_borehole(build):
    ranges = {"Tu": (63070, 115600), "Hu": (990, 1110), "Tl": (63.1, 116), "Hl": (700, 820), "L": (1120, 1680)}
    random = {name: {"law": "uniform", "min": a, "max": b} for name, (a, b) in (ranges | {"Kw": (9855, 12045)}).items()}
    random |= {"rw": {"law": "normal", "mean": 0.1, "std": 0.0161812}}
    random |= {"r": {"law": "lognormal", "mu": 7.71, "sigma": 1.0056}}
    flow = "2 * pi * Tu * (Hu - Hl) / (log(r / rw) * (1 + 2 * L * Tu / (log(r / rw) * rw**2 * Kw) + Tu / Tl))"
    answer = build(formula(flow, {}, random, bank={})).expectation(**SURE)
    assert (answer.certified, answer.method) == (True, "bank")
    assert abs(answer.estimate - 73.74) < 0.005 + SLACK * answer.interval.half_width < 0.2
    assert answer.left_out_probability == pytest.approx(norm.cdf(-0.1 / 0.0161812), rel=0.03)
    assert "3.2e-10 lie at or beyond a pole, or where the model is undefined" in "".join(describe(answer))


@pytest.mark.parametrize(
    ("expression", "function"),
    [
        ("log(x)", np.log),
        ("x**1.5", lambda x: x**1.5),
        ("log(max(x, 0))", np.log),
        ("sqrt(x) + log(2 * x)", lambda x: np.sqrt(x) + np.log(2 * x)),
        ("acos(1 - x / 20)", lambda x: np.arccos(1 - x / 20)),
        ("log1p(x - 1) + log10(x)", lambda x: np.log(x) + np.log10(x)),
    ],
)
def test_a_far_part_is_left_out_and_stated(build, expression, function):
    """Widened draws in one dimension land there about once in 500."""
    model = build(formula(expression, {}, normal(5.8)))
    mean = beyond_zero(function, 5.8)
    check(model.expectation(**SURE), mean, norm.cdf(-5.8))
    variance = beyond_zero(lambda x: (function(x) - mean) ** 2, 5.8)
    check(model.expectation(statistic="variance", **SURE), variance, norm.cdf(-5.8))


@pytest.mark.parametrize(
    ("expression", "probability"),
    [
        ("sum(sqrt(z + 6.3))", 10 * norm.cdf(-6.3)),
        ("sqrt(65 - sum(z**2))", chi2.sf(65, 10)),
        ("log(abs(z[0] - z[1] - 1) - 1e-9)", 2e-9 * norm.pdf(1, 0, math.sqrt(2))),
        ("where(z[0] > -6.1, log(z[0] + 6), 0)", norm.cdf(-6) - norm.cdf(-6.1)),
        ("where(z[0] > 0, log(z[0]), 0)", None),
    ],
)
def test_the_probability_of_parts_of_other_shapes(build, expression, probability):
    answer = build(formula(expression, {}, {"z": {"law": "normal", "size": 10}})).expectation()
    assert answer.left_out_probability == (probability and pytest.approx(probability, rel=0.3, abs=0))


def test_the_probability_follows_the_parameters(build):
    spec = formula("sqrt(x)", {"m": {"min": 5.7, "max": 12}}, normal("m"))
    spec["model"]["outputs"]["y"] = {"expression": "sqrt(x)", "bounds": [0, 5]}
    model = build(spec)
    for m in (5.7, 7):
        check(answer := model.expectation({"m": m}, **SURE), beyond_zero(np.sqrt, m), norm.cdf(-m))
        assert answer.method == "bank"
    assert model.expectation({"m": 12}).left_out_probability is None
    check(model.expectation({"m": 6}, guarantee="proved", **SURE), beyond_zero(np.sqrt, 6), norm.cdf(-6))
    surface = model.surface({"m": {"values": [6, 7, 12]}})
    assert surface.left_out_probability == pytest.approx(norm.cdf(-6), rel=0.03)


@pytest.mark.parametrize("expression", ["log(x)", "log(abs(x - 5) - 1.3e-6)"])
def test_a_likelier_part_is_an_error_that_no_draw_need_hit(build, expression):
    spec = formula(expression, {}, normal(4.75), bank=SMALL_BANK | {"widen": False})
    with pytest.raises(rbcv.EvaluationError, match=r"nan at x = .*probability of about (1|9\.\d)e-0[67].*truncated"):
        build(spec)


def test_the_threshold_is_the_spec_s(build):
    answer = build(formula("sqrt(x)", {}, normal(3.5), query={"max_undefined": 1e-3})).expectation(**SURE)
    check(answer, beyond_zero(np.sqrt, 3.5), norm.cdf(-3.5))
    with pytest.raises(rbcv.EvaluationError, match="at most 0 may be left out"):
        build(formula("sqrt(x)", {}, normal(7.5), query={"max_undefined": 0}))
    assert not build(formula("1 / x", {}, normal(6), query={"max_undefined": 0})).expectation().certified


@pytest.mark.parametrize("mean", [5.8, 7.5])
def test_a_moment_that_is_infinite_at_the_edge_is_not_certified(build, mean):
    assert "may be infinite" in build(formula("x**-1.5", {}, normal(mean))).expectation().warnings[0]
    model = build(formula("1 / sqrt(x)", {}, normal(mean)))
    check(model.expectation(**SURE), beyond_zero(lambda x: x**-0.5, mean), norm.cdf(-mean))
    assert not model.expectation(statistic="variance").certified


def test_an_overflow_is_not_left_out(build):
    with pytest.raises(rbcv.RbcvError, match=r"is inf at|overflows"):
        build(formula("sqrt(x) + 1e-200 * exp(exp(x - 5.8))", {}, normal(5.8), bank={}))


@pytest.mark.parametrize("kind", SOURCES)
def test_a_python_function(build, tmp_path, kind):
    build(python(tmp_path, *SOURCES[kind], normal(5.8)))
    answer = rbcv.load("model", tmp_path / "store", allow_code=True).expectation(**SURE)
    check(answer, beyond_zero(np.log, 5.8), norm.cdf(-5.8), 0.15)
    with pytest.raises(rbcv.EvaluationError, match=r"x = -.*probability of about (1|1\.1|9\.\d)e-0[67]"):
        build(python(tmp_path, *SOURCES[kind], normal(4.75)))


def test_a_python_function_s_part_moves_with_the_parameters(build, tmp_path):
    source = "import numpy as np\ndef f(p, x): return np.sqrt(p + x.sum(axis=1) / 2)"
    model = build(python(tmp_path, source, True, normal(0, size=4), {"p": {"min": 5.7, "max": 7}}))
    for p in (5.9, 6.8):
        check(model.expectation({"p": p}, **SURE), beyond_zero(np.sqrt, p), norm.cdf(-p), 0.15)


@pytest.mark.parametrize(("conductivity", "power"), [("x", 1), ("sqrt(x)", 0.5)])
def test_a_conductivity_that_is_seldom_negative(build, conductivity, power):
    for seed in range(3):
        answer = build(bar(conductivity, 1, normal(6.5)), seed=seed).expectation(**SURE)
        assert 0.97 * norm.cdf(-6.5) < answer.left_out_probability <= 1e-8
        exact = norm(6.5).expect(lambda x: x**-power, lb=0.4, ub=18, epsabs=1e-13)
        assert answer.certified, answer.warnings
        assert abs(answer.estimate - 0.125 - 0.875 * exact) < SLACK * answer.interval.half_width + 1e-8 < 1e-3


def test_a_posterior(build):
    spec = formula("log(x)", {}, normal(5.8))
    spec["model"]["outputs"] |= {"plain": "x"}
    model = build(spec)
    for value in (1.7, 0.5):

        def likelihood(x, value=value):
            return norm.pdf(value, np.log(x), 0.3)

        exact = beyond_zero(lambda x: x * likelihood(x), 5.8) / beyond_zero(likelihood, 5.8)
        answer = model.mmse(observations=[{"values": [value], "noise_std": 0.3}], target="x", **SURE)
        check(answer, exact, norm.cdf(-5.8))
    with pytest.raises(rbcv.EvaluationError, match="Given the data, the target is undefined"):
        model.mmse(observations=[{"output": "plain", "values": [1], "noise_std": 2}], target="y")


def test_verifying():
    spec = formula("log(p * x)", random=normal(5.8))
    assert rbcv.verify(spec, rebuilds=3, jobs=1, requests=[{"parameters": {"p": 1.5}}]).passed
