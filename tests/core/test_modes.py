"""Posteriors that a search can get wrong: many modes, singular points, rare explanations, round-off, small budgets."""

import numpy as np
import pytest
from scipy.stats import norm

import rbcv
from benchmarks import modes
from support.specs import agrees, formula

SURE = {"confidence": 0.9999}
NO_BANK = {"training": 8, "held_out": 6, "max_controls": 0, "replicate_samples": 32, "calibration_samples": 256}
NORMAL = {"law": "normal"}


def uniform(low, high):
    return {"law": "uniform", "min": low, "max": high}


def given(value, noise):
    return [{"values": [value], "noise_std": noise}]


def small(expression, random, parameters=None, **outputs):
    spec = formula(expression, parameters or {}, random, bank=NO_BANK)
    spec["model"]["outputs"] |= outputs
    return spec


def in_python(spec, folder, source):
    (folder / "m.py").write_text(source)
    return spec | {"model": {"kind": "python", "function": f"{folder}/m.py:f", "outputs": ["y"]}}


def test_the_frequency_that_fits_all_readings(build):
    readings = [(0.7, -0.84), (3.3, -0.9), (7.1, -0.89), (10, -0.95), (5.9, -0.11)]
    groups = [{"values": [y], "noise_std": 0.05, "at": {"t": t}} for t, y in readings]
    f = np.linspace(0, 10, 400_001)
    exact = np.average(f, weights=np.prod([norm.pdf(np.sin(2 * np.pi * f * t), y, 0.05) for t, y in readings], axis=0))
    assert exact == pytest.approx(2.41063, abs=1e-5)
    model = build(small("sin(2*pi*f*t)", {"f": uniform(0, 10)}, {"t": {"min": 0, "max": 10}}))
    for seed in (None, 1, 2):
        answer = model.mmse({"t": 1}, observations=groups, target="f", seed=seed, **SURE)
        assert answer.certified
        assert exact in answer.interval


@pytest.mark.parametrize(
    ("family", "kind", "cases", "least_certified"),
    [
        ("frequency", "formula", 8, 7),
        ("weak inputs", "formula", 4, 3),
        ("phase", "formula", 4, 3),
        ("two tones", "formula", 4, 3),
        ("frequency", "vectorised", 3, 2),
    ],
)
def test_random_designs(tmp_path, family, kind, cases, least_certified):
    """With 23 intervals at 99.99%, a false alarm has a chance of 0.2%."""
    certified = [r for r in modes.study(family, kind, range(cases), tmp_path, **SURE) if r.answer.certified]
    assert len(certified) >= least_certified
    assert max(result.error for result in certified) <= 1


@pytest.mark.parametrize(
    ("expression", "function", "law", "value"),
    [
        ("(exp(x) - 1) / x", lambda x: np.expm1(x) / x, NORMAL | {"std": 0.5}, 1.3),
        ("sin(x) / x", lambda x: np.sin(x) / x, NORMAL, 1.0),
        ("x + x / abs(x)", lambda x: x + np.sign(x), NORMAL, 1.5),
        ("x * log(x * x)", lambda x: x * np.log(x * x), uniform(-1, 1), 0.1),
    ],
)
def test_a_removable_singularity_in_the_observed_output(build, expression, function, law, value):
    x = (np.arange(-200_000, 200_000) + 0.5) / 200_000 * law.get("max", 8)
    weights = norm.pdf(function(x), value, 0.05) * (1 if "max" in law else norm.pdf(x, 0, law.get("std", 1)))
    answer = build(small(expression, {"x": law})).mmse(observations=given(value, 0.05), target="x", **SURE)
    assert answer.certified
    assert agrees(answer, np.average(x, weights=weights), 1e-9)


@pytest.mark.parametrize(("target", "exact"), [("sin(x) / x", 0.8556243918921488), ("x / abs(x)", 0)])
def test_a_removable_singularity_in_the_target(build, target, exact):
    """The data leave x standard normal. The mean of sin(x) / x is sqrt(pi / 2) erf(1 / sqrt(2))."""
    model = build(small("w", {"w": NORMAL, "x": NORMAL}, t=f"w + {target}"))
    for observations, shift in ((given(1, 1), 0.5), ([], 0)):
        answer = model.mmse(observations=observations, target="t", **SURE)
        assert answer.certified
        assert exact + shift in answer.interval


def test_a_python_function_that_raises_at_search_points(build, tmp_path):
    source = "import math\ndef f(x): return (math.exp(x) - 1) / x + 0 * math.sqrt(4.2 + x)"
    spec = in_python(small("x", {"x": NORMAL | {"std": 0.5}}), tmp_path, source)
    answer = build(spec).mmse(observations=given(1.3, 0.05), target="x", **SURE)
    assert answer.certified
    assert agrees(answer, 0.48839, 2e-6)


def test_a_sample_that_fails_is_an_error(build):
    model = build(small("x", {"x": NORMAL}, root="sqrt(x + 9)"))
    with pytest.raises(rbcv.RbcvError, match=r"contradict|finite"):
        model.mmse(observations=given(-18, 1), target="root")
    with pytest.raises(rbcv.RbcvError, match=r"contradict|finite"):
        model.mmse(observations=[{"output": "root", "values": [0], "noise_std": 0.05}], target="x")


@pytest.mark.parametrize(
    ("expression", "law", "value", "noise", "exact"),
    [
        ("x", uniform(-1e6, 1e6), 1.3, 1e-9, 1.3),
        ("x", uniform(-1e9, 1), 0.3, 1e-5, 0.3),
        ("x", {"law": "triangular", "min": -1e6, "mode": 5e5, "max": 1e6}, 1.3, 1e-8, 1.3),
        ("x", {"law": "beta", "alpha": 2, "beta": 2, "min": -1e6, "max": 1e6}, 1.3, 1e-8, 1.3),
        ("x", {"law": "truncated_normal", "std": 1e6, "min": -1e6, "max": 3e6}, 1.3, 1e-8, 1.3),
        ("x", NORMAL | {"mean": 1e6, "std": 1e6}, 1.3, 1e-8, 1.3),
        ("x + 1e6", NORMAL, 1e6 + 0.5, 1e-6, 0.5 / (1 + 1e-12)),
    ],
)
def test_round_off_enters_the_interval(build, expression, law, value, noise, exact):
    model = build(small(expression, {"x": law}, t="1e3 * (x - 0.25)"))
    for target, mean in (("x", exact), ("t", 1e3 * (exact - 0.25))):
        answer = model.mmse(observations=given(value, noise), target=target)
        assert answer.certified
        assert mean in answer.interval
        assert answer.interval.half_width < answer.posterior_std


def test_a_posterior_narrower_than_the_map_resolves(build):
    answer = build(small("x", {"x": uniform(-1e6, 1e6)})).mmse(observations=given(1.3, 1e-11))
    assert not answer.certified
    assert any("floating point" in warning for warning in answer.warnings)


@pytest.mark.parametrize(("size", "level"), [(3, 6), (3, 10), (30, 10)])
def test_data_that_a_rare_event_off_the_axes_explains(build, size, level):
    """Given the event, which the data leave in no doubt, w is observed at 1 with unit noise."""
    model = build(small(f"w + 50 * (z[0] - z[1] + z[2] > {level})", {"w": NORMAL, "z": NORMAL | {"size": size}}))
    answer = model.mmse(observations=given(51, 1), target="w", **SURE)
    assert answer.certified
    assert 0.5 in answer.interval  # Without the event it is 25.5.


@pytest.mark.parametrize("budget", [1600, 5000, 30_000])
def test_the_budget_is_never_passed(build, tmp_path, budget):
    log = tmp_path / "calls"
    source = f"import math\nlog = open({str(log)!r}, 'ab', 0)\ndef f(x):\n log.write(b'.')\n return math.sin(9 * x)"
    model = build(in_python(small("x", {"x": NORMAL}), tmp_path, source))
    model.expectation()  # The first query checks that the function is unchanged.
    before = log.stat().st_size
    answer = model.mmse(observations=given(0.3, 0.01), target="x", max_samples=budget, density=True)
    assert log.stat().st_size - before <= answer.samples <= budget
    assert not answer.certified
    assert any("max_samples" in warning for warning in answer.warnings)


@pytest.mark.parametrize(("size", "noise"), [(3, 1e-4), (3, 0.3), (20, 1e-4), (20, 0.3)])
def test_a_rare_event_that_competes_with_the_usual_explanation(build, size, noise):
    """Neither fits badly enough to be surprising. Each side's posterior of w is conjugate."""
    chance, variance = norm.sf(6.5 / 3**0.5), 1 + noise**2
    data = np.array([3.5, 0.0])
    weights = np.array([1 - chance, chance]) * norm.pdf(data, 0, variance**0.5)
    model = build(small("w + 3.5 * (z[0] - z[1] + z[2] > 6.5)", {"w": NORMAL, "z": NORMAL | {"size": size}}))
    answer = model.mmse(observations=given(3.5, noise), target="w", **SURE)
    assert answer.certified
    assert np.average(data / variance, weights=weights) in answer.interval
