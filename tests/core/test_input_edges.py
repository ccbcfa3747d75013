"""Rare values, invalid laws and heavy mixtures. Each interval misses with a chance of 1e-4."""

import math

import numpy as np
import openpyxl
import pytest
from scipy import integrate, stats

import rbcv
from rbcv_core.models.formula import FormulaModel
from rbcv_core.variables.expressions import parse
from rbcv_core.variables.space import Space
from rbcv_offline.spec.reading import load_spec
from support.specs import bar, formula

SURE = {"confidence": 0.9999}
NO_BANK = {"training": 8, "held_out": 6, "max_controls": 0, "replicate_samples": 32, "calibration_samples": 256}
NO_PARAMETERS = np.zeros((1, 0))
NORMAL = {"law": "normal"}


def small(expression, parameters=None, **random):
    return formula(expression, parameters or {}, random, bank=NO_BANK)


def drawn(law, g):
    return Space(parameters={}, inputs={"x": law}).values(NO_PARAMETERS, np.reshape(g, (-1, 1)))["x"][:, 0]


def check(answer, exact, share=0.05):
    assert answer.certified, answer.warnings
    assert exact in answer.interval
    assert answer.interval.half_width < share * abs(exact)


@pytest.mark.parametrize("varying", [False, True])
def test_every_rare_value_between_likely_ones_is_found(build, varying):
    weights = [1.0] * 20
    weights[5], weights[12] = 1e-6, 1e-7
    stated = str(weights).replace("1e-06", "1e-6 * p") if varying else weights
    law = {"law": "categorical", "values": list(range(20)), "weights": stated}
    model = build(small("x + 1 / ((x - 5)**2 + 1e-9)", {"p": {"min": 1, "max": 2}}, x=law))
    x = np.arange(20)
    check(model.expectation({"p": 1}, **SURE), np.average(x + 1 / ((x - 5) ** 2 + 1e-9), weights=weights))


@pytest.mark.parametrize(("loc", "low", "high", "counts"), [(-2, 0, 1, [2, 3]), (0.1, 1.1, 4.1, [1, 2, 3, 4])])
def test_a_shifted_count_keeps_both_ends_of_its_truncation(loc, low, high, counts):
    law = {"law": "scipy.poisson", "mu": 3, "loc": loc, "truncate": {"min": low, "max": high}}
    assert np.unique(drawn(law, np.linspace(-8, 8, 200))).tolist() == [loc + count for count in counts]


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("norminvgauss", {"a": 1.25, "b": 0.5}),
        ("geninvgauss", {"p": 2.3, "b": 1.5}),
        ("genhyperbolic", {"p": 0.5, "a": 1.5, "b": -0.5}),
        ("powernorm", {"c": 4.4}),
    ],
)
def test_a_law_without_quick_formulas_has_the_right_tails(name, shapes):
    law, g = getattr(stats, name)(**shapes), np.array([-8.1, -3, -0.2, 1, 8.1])
    for draw, x in zip(g, drawn({"law": f"scipy.{name}", **shapes}, g), strict=True):
        ends = (max(law.support()[0], x - 60), x) if draw < 0 else (x, x + 60)
        tail = integrate.quad(law.pdf, *ends, epsabs=0, epsrel=1e-10)[0]
        assert tail == pytest.approx(stats.norm.sf(abs(draw)), rel=1e-7, abs=0)


def test_a_long_zipfian_law_and_a_truncated_angle():
    masses, g = np.arange(1.0, 100_001) ** -0.9, np.array([-1, 0.3, 2])
    exact = 1 + np.searchsorted(np.cumsum(masses) / masses.sum(), stats.norm.cdf(g))
    assert drawn({"law": "scipy.zipfian", "a": 0.9, "n": 100_000}, g).tolist() == exact.tolist()
    x = drawn({"law": "scipy.vonmises", "kappa": 2, "truncate": {"min": -4, "max": 0}}, g)
    assert 2 * stats.vonmises(2).cdf(x) == pytest.approx(stats.norm.cdf(g))


def test_a_summed_law_refuses_a_shape_for_each_draw():
    with pytest.raises(rbcv.SpecError, match=r"random\.x: .*cannot name the continuous input a"):
        load_spec(small("x", a={"law": "uniform", "min": 6, "max": 7}, x={"law": "scipy.zipf", "a": "a"}))


def test_compound_poisson_losses_may_have_no_claim(build):
    model = build(small("s", n={"law": "poisson", "mean": 3}, s={"law": "gamma", "shape": "2 * n", "scale": 5}))
    check(model.expectation(**SURE), 3 * 10)
    check(model.expectation(statistic="variance", **SURE), 3 * 150)


@pytest.mark.parametrize(
    ("expression", "parent", "child"),
    [
        ("exp(0.01 * x)", {"law": "gamma", "shape": 3}, {"law": "normal", "std": "1 / sqrt(v)"}),  # Student's law
        ("w + 1e-9 * x", {"law": "uniform", "min": 0, "max": 1}, {"law": "exponential", "rate": "v"}),
    ],
)
def test_a_mixture_of_light_tails_may_have_no_mean(build, expression, parent, child):
    answer = build(small(expression, v=parent, x=child, w=NORMAL)).expectation()
    assert not answer.certified
    assert "the tail of v is too heavy" in answer.warnings[0]


@pytest.mark.parametrize(("expression", "function"), [("1 / n", np.reciprocal), ("log(n)", np.log)])
def test_a_rare_count_of_zero_is_left_out(build, expression, function):
    answer, counts = build(small(expression, n={"law": "poisson", "mean": 25})).expectation(**SURE), np.arange(1.0, 99)
    check(answer, stats.poisson(25).pmf(counts) @ function(counts))
    assert answer.left_out_probability == pytest.approx(math.exp(-25), rel=0.05, abs=0)


SIX = {"law": "normal", "mean": 6}


@pytest.mark.parametrize(
    ("child", "exact"),
    [
        ({"law": "normal", "mean": 1, "std": "s"}, 1),
        ({"law": "normal", "mean": 1, "std": "sqrt(s)"}, 1),
        ({"law": "uniform", "min": 3, "max": "3 + s"}, 6),
        ({"law": "bernoulli", "p": "1 - s / 20"}, 0.7),
    ],
)
def test_a_law_that_is_rarely_invalid_is_left_out(build, child, exact):
    answer = build(small("x", s=SIX, x=child)).expectation(**SURE)
    check(answer, exact)
    assert answer.left_out_probability == pytest.approx(stats.norm.cdf(-6), rel=0.05, abs=0)


def test_it_is_left_out_of_posteriors_and_of_other_kinds(build, tmp_path):
    random = {"s": SIX, "x": {"law": "uniform", "min": 3, "max": "3 + s"}}
    observations = [{"values": [7], "noise_std": 1}]  # of s, whose posterior mean is then 6.5
    answer = build(small("s", **random)).mmse(target="x", observations=observations, **SURE)
    check(answer, 3 + 6.5 / 2)
    assert answer.left_out_probability == pytest.approx(stats.norm.cdf(-6), rel=0.05, abs=0)
    check(build(bar(1, "1 / x", random)).expectation(**SURE), 0.875 + 6 / 8)

    (tmp_path / "m.py").write_text("import numpy as np\ndef f(x): return np.where(x > 0, x, 1e12)")
    python = {"kind": "python", "function": f"{tmp_path}/m.py:f", "vectorised": True, "outputs": ["y"]}
    check(build(small("", **random) | {"model": python}).expectation(**SURE), 6)


def test_a_law_that_is_often_invalid_is_named(build):
    with pytest.raises(rbcv.RbcvError, match=r"random\.x: the normal law needs std >= 0.*about 3\.2e-05"):
        build(small("x", s={"law": "normal", "mean": 4}, x={"law": "normal", "std": "s"}))


@pytest.mark.parametrize(
    ("expression", "poles"),
    [
        ("1 / log(100 / x)", {"'x'"}),
        ("1 / log(10 / x)", {"'x'", "'log(10 / x)'"}),
        ("1 / (x + sqrt(x))", {"'x + sqrt(x)'"}),
        ("1 / (x + 1 + sqrt(x * x) / 2)", {"'x + 1 + sqrt(x * x) / 2'"}),
        ("1 / (x + 1 + where(x > 0, sqrt(x), 0))", {"'x + 1 + where(x > 0, sqrt(x), 0)'"}),
    ],
)
def test_a_denominator_is_a_pole_only_if_it_can_vanish_where_it_has_a_value(expression, poles):
    model = FormulaModel(space=Space(parameters={}, inputs={"x": SIX}), outputs={"y": expression})
    terms = model.features(("y",)).terms
    assert {term.text.removeprefix("the division by ") for term in terms if term.kind == "pole"} == poles


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_header_may_be_a_number(tmp_path, suffix):
    rows, path = [["site", 2023, 2024], ["a", 1, 5], ["b", 2, 7]], tmp_path / f"d.{suffix}"
    if suffix == "csv":
        path.write_text("\n".join(",".join(map(str, row)) for row in rows))
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)

    def read(column):
        return load_spec(small("x", x={"law": "empirical", "file": str(path), "column": column})).spec.space.samples

    assert read("2024")["x"].tolist() == [5, 7]
    with pytest.raises(rbcv.SpecError, match=r"no header for column 3.*without quotes"):
        read("3")


@pytest.mark.parametrize("power", [-2, 0, 2, 2.5, 3, 8, 9])
def test_whole_powers_are_numpy_s(power):
    x = np.array([[-1.5, 0.3], [2.0, -1e-3]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(parse(f"x**{power}", {"x": 2}).evaluate({"x": x}), x ** float(power), rtol=1e-15)
