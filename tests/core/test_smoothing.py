"""Means of outputs that bend or jump, along lines. Each interval here misses with a chance of at most 1e-3."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

import rbcv
from rbcv_core.sampling.quadrature import shifted_rule
from tests.support import specs
from tests.support.specs import SMALL_BANK, bar, black_scholes

SMOOTH = SMALL_BANK | {"smooth": True}
formula = partial(specs.formula, bank=SMOOTH)

SURE = {"confidence": 0.999}
STOCK = "100 * exp(0.05 - vol**2 / 2 + vol * w)"
OPTION = {"strike": {"min": 80, "max": 200}, "vol": {"min": 0.1, "max": 0.5, "scale": "log"}}
PLANE = {"z": {"law": "normal", "size": 3}}
POINT = {"strike": 103, "vol": 0.23}


def digital(strike, vol):
    return norm.cdf((math.log(100 / strike) + 0.05 - vol**2 / 2) / vol)


def excess(level, std=1.0):
    """E max(x - level, 0) for a centred normal x."""
    return std * norm.pdf(level / std) - level * norm.sf(level / std)


def smoothed(model, output="y"):
    return "along lines" in model.info.build.banks[output].stopped


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    spec = formula("", OPTION, name="options")
    spec["bank"] = SMOOTH | {"max_controls": 8}  # The plain banks would spend long on controls that they then refuse.
    spec["model"]["outputs"] = {
        "call": f"exp(-0.05) * max({STOCK} - strike, 0)",
        "digital": f"{STOCK} > strike",
        "spread": f"exp(-0.05) * min(max({STOCK} - strike, 0), 10)",
        "straddle": f"exp(-0.05) * abs({STOCK} - strike)",
        "strip": f"exp(-0.05) * max({STOCK} - strike * [0.9, 1, 1.1], 0)",
    }
    return rbcv.build(spec, tmp_path_factory.mktemp("options"), jobs=1)


def test_the_rule_is_unbiased_however_rough_the_integrand():
    shifts = (np.arange(20_000) + 0.5) / 20_000
    nodes, weights = shifted_rule(np.full(len(shifts), -0.7), np.full(len(shifts), 8.2), shifts, 12)
    sums = (weights * (nodes > 0.4)).sum(axis=1)
    assert sums.std() > 0.01
    assert sums.mean() == pytest.approx(norm.sf(0.4), abs=2e-5)


@pytest.mark.parametrize(
    ("output", "exact"),
    [
        ("call", black_scholes),
        ("digital", digital),
        ("spread", lambda strike, vol: black_scholes(strike, vol) - black_scholes(strike + 10, vol)),
        ("straddle", lambda strike, vol: 2 * black_scholes(strike, vol) - 100 + strike * math.exp(-0.05)),
    ],
)
def test_options_are_answered_from_the_bank(options, output, exact):
    # The last is far out of the money: it pays with a probability of 3e-7.
    for strike, vol in ((80, 0.1), (120, 0.5), (103, 0.23), (172, 0.1)):
        answer = options.expectation({"strike": strike, "vol": vol}, output=output, **SURE)
        assert (answer.certified, answer.method) == (True, "bank")
        assert answer.interval.half_width < 1e-5 * exact(strike, vol)
        assert exact(strike, vol) in answer.interval


def test_seeds_tolerances_and_budgets(options):
    exact, usual = black_scholes(**POINT), options.expectation(POINT, output="call", **SURE)
    seeded = options.expectation(POINT, output="call", seed=5, **SURE)
    tight = options.expectation(POINT, output="call", abs_tol=usual.interval.half_width / 2, **SURE)
    hopeless = options.expectation(POINT, output="call", rel_tol=1e-15, **SURE)
    poor = options.expectation(POINT, output="call", max_samples=2000, **SURE)
    assert all(answer.certified and exact in answer.interval for answer in (seeded, tight, hopeless, poor))
    assert seeded.estimate != usual.estimate
    assert (tight.converged, hopeless.converged) == (True, False)
    assert hopeless.interval.half_width <= usual.interval.half_width
    assert (poor.method, poor.samples <= 2000) == ("direct", True)


def test_a_variance_is_that_of_the_output_and_not_of_its_smoothed_form(options):
    answer, chance = options.expectation(POINT, output="digital", statistic="variance", **SURE), digital(**POINT)
    assert answer.certified
    assert chance * (1 - chance) in answer.interval


def test_fields_and_surfaces(options):
    field = options.field(POINT, output="strip", **SURE)
    exact = [black_scholes(103 * share, 0.23) for share in (0.9, 1, 1.1)]
    assert field.estimate == pytest.approx(exact, rel=1e-6)
    surface = options.surface({"vol": [0.1, 0.2, 0.4]}, {"strike": 103}, output="call", **SURE)
    assert np.ravel(surface.estimate) == pytest.approx([black_scholes(103, vol) for vol in (0.1, 0.2, 0.4)], rel=1e-6)


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("1e3 * (z[1] > 4.5)", 1e3 * norm.sf(4.5)),  # across the lines
        ("1e3 * (abs(z[0] - 0.25) < 2**-22)", 1e3 * norm.pdf(0.25) * 2**-21),  # between two marks of every line
        ("1 / (1 + (1e6 * (z[0] - 0.25))**2)", math.pi * 1e-6 * norm.pdf(0.25)),  # a peak with no switch
    ],
)
def test_a_rare_part_beside_a_kink_is_not_lost(build, monkeypatch, text, mean):
    monkeypatch.setattr("rbcv_offline.bank.smoothing._Attempt._pays", lambda *_: True)  # The first gains little.
    model = build(formula(f"max(z[0] - p, 0) + (p > 1.99) * {text}", random=PLANE))
    assert smoothed(model)
    answer = model.expectation({"p": 1.995}, **SURE)
    assert answer.certified
    assert excess(1.995) + mean in answer.interval


def test_what_lies_beyond_the_lines_ends_is_bounded(build):
    answer = build(formula("max(sum(z) - 10, 0)", {}, PLANE)).expectation({}, **SURE)
    assert (answer.certified, answer.method) == (True, "bank")
    assert excess(10, math.sqrt(3)) in answer.interval


def test_a_kink_that_curves_gets_controls(build):
    model = build(formula("max(z[0] + 0.2 * z[1]**2 - p, 0)", random=PLANE))
    answer = model.expectation({"p": 1.37}, **SURE)
    exact = integrate.quad(lambda x: excess(1.37 - 0.2 * x * x) * norm.pdf(x), -12, 12, epsabs=1e-12)[0]
    assert (answer.certified, answer.method) == (True, "bank")
    assert answer.controls > 1
    assert answer.interval.half_width < 5e-3 * exact
    assert exact in answer.interval


@pytest.mark.parametrize(
    "spec",
    [
        formula("sum(z**2) > p", random=PLANE),  # Some lines only touch the sphere.
        formula("max(sqrt(w + 7) - 2 * p, 0)"),
        formula("max(w - p, 0)", bank=SMOOTH | {"smooth": False}),
        bar(1, "1 + max(w, 0)", {"w": {"law": "normal"}}, bank=SMOOTH),
    ],
)
def test_what_is_left_unsmoothed(build, spec):
    model = build(spec)
    assert not smoothed(model, next(iter(model.info.outputs)))


BLACK_BOX = """
import numpy as np

def f(p, z):
    with open(__file__ + ".runs", "a") as log:
        print(len(z), file=log)
    return {}
"""


def black_box(folder, text, **keys):
    (folder / "box.py").write_text(BLACK_BOX.format(text))
    box = {"kind": "python", "function": f"{folder}/box.py:f", "vectorised": True, "outputs": ["y"]}
    return formula("", random=PLANE) | {"model": box | keys}


def test_a_black_box_with_a_rare_jump_that_no_line_meets_keeps_its_search(build, tmp_path):
    model = build(black_box(tmp_path, "np.maximum(z[:, 0] - p, 0) + 1e3 * (z[:, 1] > 4)"))
    answer = model.expectation({"p": 1.3}, **SURE)
    assert answer.certified
    assert excess(1.3) + 1e3 * norm.sf(4) in answer.interval


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("np.clip(z[:, 0] - z[:, 1] - p, 0, 1)", excess(1.3, math.sqrt(2)) - excess(2.3, math.sqrt(2))),
        ("1.0 * (z[:, 0] - z[:, 1] > p)", norm.sf(1.3 / math.sqrt(2))),
    ],
)
def test_a_black_box_is_cut_at_its_flat_parts_and_pays_for_each_run(build, tmp_path, text, exact):
    log, budget = tmp_path / "box.py.runs", 900_000
    model = build(black_box(tmp_path, text, max_evaluations=budget))
    assert np.loadtxt(log).sum() <= budget
    model.expectation({"p": 1.0})
    log.unlink()
    answer = model.expectation({"p": 1.3}, **SURE)
    assert (answer.certified, answer.method, answer.samples) == (True, "bank", np.loadtxt(log).sum())
    assert answer.interval.half_width < 1e-4 * exact
    assert exact in answer.interval
