"""Tails and posteriors of an emulated model, mostly y = p x + z for standard normal x and z, which is normal."""

import json
import math

import numpy as np
import pytest
from scipy.stats import norm

import rbcv
from support.processes import cli, serving
from support.specs import formula

RANDOM = {"x": {"law": "normal"}, "z": {"law": "normal"}}
POINT, STD, SURE = {"p": 1.5}, math.hypot(1.5, 1), {"confidence": 0.9999}
RARE = {"statistic": "probability", "above": STD * norm.isf(1e-5)}
DATA, VARIANCE = {"observations": [{"values": [2.0], "noise_std": 0.5}]}, STD**2 + 0.25
MEAN_X, STD_X = 1.5 * 2 / VARIANCE, math.sqrt(1 - 1.5**2 / VARIANCE)
SOURCE = """
import pathlib

def model(p, x, z):
    with (pathlib.Path(__file__).parent / "calls").open("a") as log:
        log.write(".")
    return p * x + z
"""


def emulated(expression, random=RANDOM, runs=150):
    spec = formula(expression, random=random, emulator={"runs": runs})
    return {key: value for key, value in spec.items() if key != "bank"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guided")
    (folder / "slow.py").write_text(SOURCE)
    model = {"kind": "python", "function": f"{folder / 'slow.py'}:model", "outputs": ["y"]}
    rbcv.build(emulated("") | {"model": model}, folder / "store", jobs=1)
    return folder


@pytest.fixture(scope="module")
def model(folder):
    model = rbcv.load("model", folder / "store")
    model.expectation(POINT, runs=32)  # The first also tries the fingerprint.
    return model


@pytest.fixture
def calls(folder, model):
    before = (folder / "calls").stat().st_size
    return lambda: (folder / "calls").stat().st_size - before


def test_without_runs_the_emulator_gives_its_own_estimate(model, calls):
    tail, fit = model.expectation(POINT, **RARE), model.mmse(POINT, **DATA, target="x", evidence=True)
    for found, exact in ((tail, 1e-5), (fit, MEAN_X), (fit.log_evidence, norm.logpdf(2, scale=VARIANCE**0.5))):
        assert found.estimate == pytest.approx(exact, rel=0.02)
        assert (found.guarantee, found.certified, found.samples) == ("emulated", False, 0)
        (warning,) = found.warnings
        assert "give `runs`" in warning
    curve = model.distribution(POINT, values=[0, 1])
    assert curve.estimate == pytest.approx(norm.cdf([0, 1 / STD]), abs=0.01)
    assert (curve.guarantee, any(curve.certified), curve.samples, len(curve.warnings)) == ("emulated", False, 0, 1)
    slope = model.expectation(POINT, statistic="probability", above=2, gradient=True).gradient["p"]
    assert slope.estimate == pytest.approx(norm.pdf(2 / STD) * 3 / STD**3, rel=0.05)
    assert not slope.certified
    assert "give `runs`" in model.posterior(POINT, **DATA).warnings[0]
    assert calls() == 0


@pytest.mark.parametrize(
    ("asked", "exact", "width"),
    [
        (RARE, 1e-5, 0.35),
        ({"statistic": "probability", "below": -RARE["above"]}, 1e-5, 0.35),
        ({"statistic": "quantile", "level": 1e-4}, STD * norm.ppf(1e-4), 0.05),
        ({"statistic": "cvar", "level": 0.999}, STD * norm.pdf(norm.isf(1e-3)) / 1e-3, 0.05),
    ],
)
def test_runs_give_an_ordinary_interval_of_a_tail(model, calls, asked, exact, width):
    found = model.expectation(POINT, **asked, runs=256, **SURE)
    assert calls() == found.samples == 256
    assert (found.guarantee, found.certified, found.warnings) == ("calibrated", True, [])
    assert exact in found.interval
    assert found.interval.half_width < width * abs(exact)
    assert found.unseen_probability > math.log(1e4) / 256


def test_a_distribution_and_a_gradient_with_runs(model, calls):
    curve = model.distribution(POINT, count=9, runs=1024, **SURE)
    exact = norm.cdf(np.array(curve.values) / STD)
    assert calls() == curve.samples == 1024
    assert all(curve.certified)
    assert ((curve.lower <= exact) & (exact <= curve.upper)).all()
    found = model.expectation(POINT, statistic="probability", above=7, gradient=True, runs=4096, **SURE)
    assert calls() - 1024 == found.samples <= 4096
    assert norm.pdf(7 / STD) * 10.5 / STD**3 in found.gradient["p"].interval
    assert found.gradient["p"].interval.half_width < 0.01  # Plain draws would not meet the event.
    assert "max_samples" not in found.model_dump_json()


def test_runs_give_an_ordinary_interval_of_a_posterior(model, calls):
    found = model.mmse(POINT, **DATA, target="x", evidence=True, runs=256)
    assert calls() == found.samples == 256
    assert (found.guarantee, found.certified, found.log_evidence.certified) == ("calibrated", True, True)
    assert MEAN_X in found.interval
    assert found.interval.half_width < 0.1 * STD_X
    assert norm.logpdf(2, scale=VARIANCE**0.5) in found.log_evidence.interval
    assert 2 * STD**2 / VARIANCE in model.mmse(POINT, **DATA, runs=128).interval
    beyond = {"statistic": "probability", "above": MEAN_X + 3 * STD_X}
    tail = model.mmse(POINT, **DATA, **beyond, target="x", runs=256, **SURE)
    assert 0 < tail.interval.lower < norm.sf(3) < tail.interval.upper
    draws = model.posterior(POINT, **DATA, target="y", runs=256)
    assert draws.estimated_mean == pytest.approx([2 * STD**2 / VARIANCE], abs=0.15)
    assert draws.most_probable["x"] == pytest.approx(MEAN_X, rel=0.01)
    assert (len(draws.weights), draws.warnings, calls()) == (224, [], 896)


def test_surfaces_and_the_evidence_as_an_objective(model, calls):
    surface = model.surface({"p": {"values": [1.5, 2]}}, **DATA, target="x", runs=128)
    assert surface.lower[0] < MEAN_X < surface.upper[0]
    assert calls() == surface.samples == 256
    best = model.optimum(maximise={"statistic": "log_evidence", **DATA}, runs=128, starts=1)
    assert best.parameters["p"] == pytest.approx(math.sqrt(4 - 1.25), abs=0.05)
    assert (best.certified, best.samples, calls()) == (True, 128, 384)


def test_an_optimum_under_a_probability_limit(model, calls):
    asked = {"maximise": {"statistic": "std"}, "subject_to": [RARE | {"at_most": 1e-5}], "starts": 1}
    free = model.optimum(**asked)
    assert 1.48 < free.parameters["p"] < 1.5
    assert (free.feasible, free.certified, calls()) == (False, False, 0)
    checked = model.optimum(**asked, runs=256)
    assert 1.45 < checked.parameters["p"] < 1.5
    assert checked.feasible
    assert calls() == checked.samples == 512


def test_an_emulator_that_lacks_a_region_gives_wide_intervals(build):
    """Nearly all of the probability lies where no run of the build fell. Each answer may miss once in 10,000."""
    model, exact = build(emulated("p * x + where(z > 4, 9, 0)")), norm.sf(4) * norm.cdf(1) + norm.sf(5)
    asked = {"statistic": "probability", "above": 7.5}
    assert model.expectation(POINT, **asked).estimate < exact / 10
    for seed in range(3):
        found = model.expectation(POINT, **asked, runs=512, seed=seed, **SURE)
        assert exact in found.interval
        assert "too poor" in found.warnings[0]


def test_a_misplaced_posterior_is_not_certified(build):
    """The jump moves the polynomial by many times the noise."""
    model, data = build(emulated("x + where(x > 1, 1, 0)")), [{"values": [0.95], "noise_std": 0.005}]
    found = model.mmse(POINT, observations=data, target="x", runs=256)
    assert not found.certified
    assert "`runs`" in found.warnings[0]


@pytest.mark.parametrize(("dof", "statistic"), [(2, "variance"), (1, "mean")])
def test_a_moment_that_does_not_exist_is_not_certified(build, dof, statistic):
    model = build(emulated("x", {"x": {"law": "student_t", "dof": dof}}, 400))
    for runs in (None, 128):
        assert not model.expectation(POINT, statistic=statistic, runs=runs).certified
        assert not model.sensitivity(POINT, runs=runs).certified


def test_too_few_runs_are_refused_before_any_is_made(model, calls):
    two = {"observations": [*DATA["observations"], DATA["observations"][0] | {"at": {"p": 1}}]}
    for ask, least in (
        (lambda: model.expectation(POINT, **RARE, runs=127), 128),
        (lambda: model.distribution(POINT, runs=64), 128),
        (lambda: model.mmse(POINT, **two, runs=128), 256),
    ):
        with pytest.raises(rbcv.QueryError, match=f"runs: .* at least {least}"):
            ask()
    assert calls() == 0


def test_the_service_and_the_commands_take_runs(build, tmp_path):
    build(emulated("p * x + z"))
    with serving(tmp_path / "store") as http:
        body = {"parameters": POINT, **DATA, "runs": 128}
        assert [
            http.post(f"/v1/models/model/{kind}", json=body).json()["samples"] for kind in ("mmse", "posterior")
        ] == [128] * 2
    flags = ("--values", "2", "--noise-std", "0.5", "--runs", "128", "--json", "--store", tmp_path / "store")
    for command in ("mmse", "posterior"):
        assert json.loads(cli(command, "model", "p=1.5", *flags).stdout)["samples"] == 128


def test_a_model_without_inputs_has_nothing_to_infer(build):
    model = build(emulated("p", {}))
    for runs in (None, 128):
        with pytest.raises(rbcv.QueryError, match="nothing to infer"):
            model.posterior(POINT, **DATA, runs=runs)
