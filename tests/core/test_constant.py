"""Outputs that are constant at a query's parameters, and outputs that only seem so."""

import math

import pytest

from support.specs import bar, formula

SPREAD = {"s": {"min": 0, "max": 1}}
UNIFORM = {"law": "uniform", "min": -0.5, "max": 0.5}


def assert_constant(model, parameters, value, runs=1):
    mean = model.expectation(parameters)
    assert (mean.certified, mean.warnings) == (True, [])
    assert value in mean.interval
    assert mean.interval.half_width < 1e-7
    assert runs is None or mean.samples == runs
    for statistic in ("variance", "std"):
        spread = model.expectation(parameters, statistic=statistic, rel_tol=1e-3)
        assert (spread.interval.lower, spread.estimate, spread.interval.upper) == (0, 0, 0)
        assert (spread.certified, spread.converged) == (True, True)


@pytest.mark.parametrize(
    ("expression", "law", "value"),
    [
        ("2 + sin(s * w)", {"law": "normal"}, 2),
        ("2 + s * abs(w)", {"law": "normal"}, 2),
        ("abs(w)", {"law": "normal", "mean": 2, "std": "s"}, 2),
        ("max(w, 1)", {"law": "uniform", "min": "2 - s", "max": "2 + s"}, 2),
        ("where(s > 0.5, w, 3)", {"law": "normal"}, 3),
        ("1 + max(w + s - 0.6, 0)", UNIFORM, 1),
    ],
)
def test_a_formula_that_is_read_to_be_constant(build, expression, law, value):
    assert_constant(build(formula(expression, SPREAD, {"w": law})), {"s": 0}, value)


def test_a_constant_where_no_parameter_is_zero(build):
    assert_constant(build(formula("2 + (p - 1) * w")), {"p": 1}, 2, runs=None)


def test_a_reduced_model_at_no_spread(build):
    """The end's temperature is 0.875 / 2 + 0.125, on any mesh."""
    model = build(bar("2 * (1 + s * w)", 1, {"w": UNIFORM}, parameters=SPREAD))
    assert_constant(model, {"s": 0}, 0.5625)
    surface = model.surface({"s": {"values": [0, 0.5]}}, statistic="std")
    assert surface.certified
    assert surface.upper[0] == 0 < surface.lower[1]


def test_an_event_beyond_the_draws_is_not_impossible(build):
    assert not build(formula("w > 9", {})).expectation().certified


@pytest.mark.parametrize("std", [1e-5, 1e-6, 1e-9])
def test_a_small_spread_on_a_large_mean(build, std):
    """Inputs near 1e9 are 1.2e-7 apart. `abs` hides that the output has no switch."""
    random = {"w": {"law": "normal", "mean": 1e9, "std": std}}
    answer = build(formula("abs(w)", {}, random)).expectation(statistic="std")
    assert std in answer.interval
    if std > 1e-7:
        assert (answer.certified, answer.warnings) == (True, [])
        assert math.isclose(answer.estimate, std, rel_tol=0.02)
