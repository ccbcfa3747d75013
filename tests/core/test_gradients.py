"""Derivatives in the parameters, against closed forms."""

import math
import time

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import rbcv
from benchmarks.gradients import CASES, outcomes, spec_of, too_many_misses
from rbcv_core.deadline import until
from rbcv_core.errors import DeadlineError
from support.processes import cli
from support.specs import SMALL_BANK, bar, formula, reference

SURE = 0.9999  # So each exact value that a test expects inside an interval is a false alarm once in 10,000 seeds.


def slope(model, p, **options):
    return model.expectation({"p": p}, gradient=True, **{"confidence": SURE, **options}).gradient["p"]


def holds(found, exact, width):
    return found.certified and exact in found.interval and found.interval.half_width < width


def test_the_fin_to_five_digits_with_its_bank(stored):
    known = reference("fin-gradient")
    plain, answer = (stored("fin").expectation(known["parameters"], gradient=asked) for asked in (False, True))
    assert (plain.gradient, answer.interval) == (None, plain.interval)
    assert answer.samples < 8 * plain.samples
    for name, exact in known["gradient"].items():
        assert holds(found := answer.gradient[name], exact["value"], 1e-5 * abs(exact["value"]))
        assert 0 < found.estimated_step_error < found.interval.half_width and found.error_budget.surrogate > 0


def test_the_fins_tail_keeps_the_precision_of_its_lines(stored):
    """A surrogate's quotient of two probabilities, 0.002 apart in k2, stands in for a closed form."""
    model, asked = stored("fin"), {"statistic": "probability", "above": 7.617}
    found = model.expectation({"k2": 2, "biot": 0.5}, gradient=True, **asked).gradient["k2"]
    before, after = (model.expectation({"k2": k2, "biot": 0.5}, **asked).estimate for k2 in (1.999, 2.001))
    assert holds(found, (after - before) / 0.002, 5e-3 * abs(found.estimate))


@pytest.mark.parametrize(
    ("name", "width"),
    [
        ("lognormal std", 1e-2),
        ("support", 1e-3),
        ("correlation", 5e-2),
        ("kink", 0.2),
        ("rare jump", 0.7),
        ("poisson", 0.4),
        ("tail", 0.4),
        ("tail along lines", 1e-2),
        ("hidden jump", 0.1),
        ("noisy", 0.1),
        ("single precision", 0.1),
    ],
)
def test_closed_forms(build, tmp_path, name, width):
    case = CASES[name]
    p = 0.4 * case.span[0] + 0.6 * case.span[1]
    found = slope(build(spec_of(case, tmp_path) | {"bank": SMALL_BANK}), p, **case.options)
    assert holds(found, case.derivative(p), width * abs(case.derivative(p)))
    assert case.python is None or found.unseen_probability > 0


def test_a_black_box_that_no_draw_changes_gets_no_exact_zero(build, tmp_path):
    """Its jump is crossed by fewer than one draw in 1e8."""
    case = CASES["hidden jump"]._replace(model="v + (w > p / 1e7)")
    found = slope(build(spec_of(case, tmp_path)), 0.5)
    assert holds(found, -norm.pdf(0) / 1e7, 1) and 1e-9 < found.unseen_probability < 1e-2


def test_coverage(tmp_path):
    """The study in small. Its false-alarm rate is 1e-4."""
    counts = {"lognormal": 5, "kink": 30, "jump": 15, "black box": 20}
    found = [each for name, count in counts.items() for each in outcomes(CASES[name], count, tmp_path)]
    covered = [each.covered for each in found if each.certified]
    assert len(covered) >= 0.9 * len(found) and not too_many_misses(covered.count(False), len(covered))


def test_no_node_lies_outside_a_range(build):
    """The model is undefined there. Each entry of a vector has its own stencil, and a log scale its own step."""
    parameters = {"t": {"min": 0, "max": 1, "size": 9}, "s": {"min": 1e-8, "max": 1e8, "scale": "log"}}
    parameters |= {"idle": {"min": 0, "max": 1, "default": 0}, "c": {"min": 2, "max": 2}}
    model = build(formula("sum(t**c + 0 * sqrt(t * (1 - t))) + log(s) + w", parameters))
    t = np.linspace(0, 1, 9)
    for answer in model.expectations([{"s": 1e-8}, {"s": 1e8}], {"t": t}, gradient=True, confidence=SURE):
        *entries, scaled, idle = answer.gradient.values()
        assert list(answer.gradient) == [*(f"t[{i}]" for i in range(9)), "s", "idle"]
        assert all(holds(found, 2 * at, 1e-6) for found, at in zip(entries, t, strict=True))
        assert holds(scaled, 1 / answer.parameters["s"], 1e-6 / answer.parameters["s"])
        assert (idle.estimate, idle.interval.half_width, idle.step, idle.certified) == (0, 0, None, True)


@pytest.mark.parametrize(
    ("expression", "options", "beside"),
    [
        ("abs(p - 1.5) + w", {}, 1),
        ("1e6 + abs(p - 1.5) + w", {}, 1),
        ("(p > 1.5) + w", {}, 0),
        ("(p - 1.5) * w", {"statistic": "std"}, 1),
        ("abs(p - 1.5) + w", {"statistic": "probability", "above": 0}, norm.pdf(0.1)),
    ],
)
def test_there_is_no_derivative_at_a_kink_or_a_jump(build, expression, options, beside):
    model = build(formula(expression))
    answer = model.expectation({"p": 1.5}, gradient=True, **options)
    assert not answer.gradient["p"].certified and "may have no derivative" in answer.gradient["p"].warnings[0]
    assert answer.certified and "derivative in p is not certified" in answer.warnings[-1]
    assert holds(slope(model, 1.6, **options), beside, 0.2)


def test_a_std_of_zero_has_a_one_sided_derivative(build):
    model = build(formula("5 + p * w", {"p": {"min": 0, "max": 1}}))
    assert holds(slope(model, 0, statistic="std"), 1, 1e-2) and holds(slope(model, 0, statistic="variance"), 0, 1e-6)


@pytest.mark.parametrize(
    ("expression", "exact", "width"),
    [
        ("(w - p) / abs(w - p)", -2 * norm.pdf(1.5), 0.1),
        ("floor(w + p)", 1, 0.2),
        ("p + (w > p / 1e5)", 1 - norm.pdf(0) / 1e5, 0.1),
        ("p * w + max(0, min(1, 1e4 * (w - p)))", -norm.pdf(1.50005), 0.02),
        ("(p - 1.5) * 1e6 * (w > p / 0.3)", 1e6 * norm.sf(5), 0.25),
    ],
)
def test_jumps_that_a_draws_own_derivative_does_not_show(build, expression, exact, width):
    assert holds(slope(build(formula(expression)), 1.5), exact, width)


def test_a_part_that_is_left_out_and_a_mean_that_does_not_exist(build):
    w = np.linspace(-5.9, 9, 20001)
    exact = np.trapezoid(3 * norm.pdf(w) / np.sqrt(w + 6), w)
    assert holds(slope(build(formula("sqrt(w + 6 * p)")), 1), exact, 1e-2)
    assert not slope(build(formula("x + p", random={"x": {"law": "student_t", "dof": 1}})), 1).certified


def test_a_coefficient_that_jumps(build):
    """The end's temperature is 7/8 + 1/8 / conductivity of the joint."""
    spec = bar(1, "where(w > p, 0.25, 1)", {"w": {"law": "normal"}}, parameters={"p": {"min": 0, "max": 2}})
    assert holds(slope(build(spec), 1), -3 / 8 * norm.pdf(1), 0.03)


def test_tolerances_budgets_and_deadlines(build):
    model, exact = build(formula("max(w - p, 0)")), -norm.sf(1)
    rough, fine = slope(model, 1), slope(model, 1, abs_tol=2e-3)
    assert rough.interval.half_width > 2e-3 and holds(fine, exact, 2e-3) and fine.converged
    for budget in (640, 5000, 50_000):
        answer = model.expectation({"p": 1}, gradient=True, max_samples=budget, abs_tol=1e-7)
        assert answer.samples <= budget and not answer.gradient["p"].converged
    with until(time.monotonic() - 1), pytest.raises(DeadlineError):
        slope(model, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "quantile", "level": 0.9}, "gradient: .*not a quantile"),
        ({"statistic": "cvar", "level": 0.9}, "gradient: .*not a cvar"),
        ({"guarantee": "proved"}, "guarantee: a derivative has no proved interval"),
        ({"max_samples": 100}, "max_samples: must be at least 640"),
    ],
)
def test_refusals(build, options, message):
    with pytest.raises(rbcv.QueryError, match=message):
        slope(build(formula("p + w")), 1, **options)


def test_the_command_prints_a_table(build, tmp_path):
    build(formula("exp(p) + w"))
    *_, header, row = cli("query", "model", "p=1", "--gradient", "--store", tmp_path / "store").stdout.splitlines()
    assert header.split()[:3] == ["parameter", "derivative", "step"] and row.endswith(" certified")
    assert float(row.split()[1]) == pytest.approx(math.e, rel=1e-7)


def test_a_period_that_is_a_round_number_does_not_hide_the_slope(build):
    model = build(formula("w - sin(2 * pi * p)", {"p": {"min": 0, "max": 30}}))
    exact = -2 * math.pi * math.cos(0.2 * math.pi) * norm.pdf(math.sin(0.2 * math.pi))
    assert holds(slope(model, 10.1, statistic="probability", above=0), exact, 0.5)


def test_a_root_of_a_kink_counts_as_a_jump(build):
    """Nearly all of its derivative lies within 1e-9 of the kink, where no draw falls."""
    exact = 1 - quad(lambda x: (x + 1.5) * x**0.02 * norm.pdf(x + 1.5), 0, 12)[0]
    assert holds(slope(build(formula("max(w - p, 0)**0.02 + p * w * w")), 1.5), exact, 0.1)


def test_a_peak_far_narrower_than_the_range_of_a_black_box(build, tmp_path):
    (source := tmp_path / "peak.py").write_text("from numpy import *\ndef f(p, w): return exp(-p * p) + w / 10")
    model = {"kind": "python", "function": f"{source}:f", "vectorised": True, "outputs": ["y"]}
    found = slope(build(formula("", {"p": {"min": -1000, "max": 1000}}) | {"model": model}), 3)
    assert holds(found, -6 * math.exp(-9), 5e-4)
