"""A part that no sample hits leaves no residual, which must not pass for proof. Each interval is at 99.99%."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import rbcv
from support.specs import agrees, bar, formula

SURE = {"confidence": 0.9999}
NORMALS = {"z": {"law": "normal", "size": 4}}
UNIFORMS = {"u": {"law": "uniform", "min": 0, "max": 1, "size": 10}}


@pytest.mark.parametrize(
    ("expression", "random", "p", "exact"),
    [
        ("sum(z) + 100 * (z[0] > 2 + p)", NORMALS, 2, 100 * norm.sf(4)),
        ("sum(z) + 100 * (sum(z) > 4 * p)", NORMALS, 2, 100 * norm.sf(4)),
        ("sum(z) + 100 * max(z[0] - 2 - p, 0)", NORMALS, 2, 100 * (norm.pdf(4) - 4 * norm.sf(4))),
        ("sum(u) + 10 * (u[0] > 1 - 1e-4 * p)", UNIFORMS, 1, 5.001),
        ("sum(z) + 1e-4 * p * exp(3 * z[0])", NORMALS, 1.5, 1.5e-4 * math.exp(4.5)),
    ],
)
def test_a_rare_part_on_a_smooth_one(build, expression, random, p, exact):
    for seed in range(8):
        answer = build(formula(expression, random=random), seed=seed).expectation({"p": p}, **SURE)
        assert answer.certified
        assert exact in answer.interval


@pytest.mark.parametrize("hidden", [False, True], ids=["formula", "python"])
def test_a_jump_in_a_narrow_part_of_the_range(build, tmp_path, hidden):
    spec = formula("sum(u) + 10 * (u[0] > p)", {"p": {"min": 0.99, "max": 10}}, UNIFORMS)
    if hidden:
        (tmp_path / "m.py").write_text("def f(p, u): return u.sum(axis=1) + 10 * (u[:, 0] > p)")
        spec["model"] = {"kind": "python", "function": f"{tmp_path}/m.py:f", "vectorised": True, "outputs": ["y"]}
    for seed in range(4):
        assert 5.0625 in build(spec, seed=seed).expectation({"p": 0.99375}, **SURE).interval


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
    for seed in range(4):
        answer = build(spec, seed=seed).expectation(**SURE)
        assert exact in answer.interval or not answer.certified
        if vectors > 1 and "w[1]" not in factor:
            assert answer.certified
            assert answer.interval.half_width < 0.01


@pytest.mark.parametrize(("parameters", "expression"), [(None, "w + 1e-4 * p / u"), ({}, "w + 1e-4 / u")])
def test_an_infinite_mean_behind_a_smooth_part(build, parameters, expression):
    model = build(formula(expression, parameters, {"w": {"law": "normal"}, "u": UNIFORMS["u"] | {"size": 1}}))
    assert not model.expectation({} if parameters == {} else {"p": 1.5}).certified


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
    assert answer.certified
    assert exact[target] in answer.interval


def test_a_narrow_mode_that_no_gradient_points_to(build):
    x = np.linspace(-8, 8, 400_001)
    weights = norm.pdf(x) * norm.pdf(x + 3 * np.exp(-(((x + 1) / 0.05) ** 2)), 1.5, 0.1)
    spec = formula("w + 3 * exp(-((w + 1) / 0.05)**2)", {}, {"w": {"law": "normal"}} | NORMALS)
    for seed in range(6):
        answer = build(spec, seed=seed).mmse(observations=[{"values": [1.5], "noise_std": 0.1}], target="w", **SURE)
        assert np.average(x, weights=weights) in answer.interval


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
        assert agrees(answer, exact, 0.25) or not answer.certified


def test_a_law_stays_inside_its_ends(build):
    model = build(formula("-log(1 - u)", {}, {"u": UNIFORMS["u"] | {"size": 1}}))
    answer = model.mmse(observations=[{"values": [10], "noise_std": 1}], **SURE)
    assert 9 in answer.interval


def test_extreme_scales(build):
    assert 2e-110 in build(formula("1e-110 * (2 + sin(p * w))")).expectation({"p": 1}, **SURE).interval
    assert 2e101 in build(formula("1e101 * (2 + sin(p * w))")).expectation({"p": 1}, **SURE).interval
    with pytest.raises(rbcv.BuildError, match="rescale"):
        build(formula("1e160 * w"))
