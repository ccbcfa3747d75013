"""Bundles and specs of format 1, which every release must open. Never rebuild them."""

import math

import pytest

import rbcv
from rbcv_offline.spec.reading import load_spec
from support.specs import DATA

STORE = DATA / "format-1"


def test_the_specs_are_read():
    assert [load_spec(STORE / f"{name}.toml").spec.name for name in ("rod", "square")] == ["rod", "square"]


def test_a_formula_bundle():
    answer = rbcv.load("square", STORE).expectation({"p": 1.5}, confidence=0.9999)
    assert (answer.certified, answer.method) == (True, "bank")
    assert 1.5**2 in answer.interval


def test_a_reduced_bundle():
    """The field is too weak to matter, so u = 1 / h + (1 - x) / k."""
    rod = rbcv.load("rod", STORE)
    assert rod.info.parameters["h"].unit == "W/K"
    for output, share in (("hot", 1), ("inside", 0.5)):
        answer = rod.expectation(output=output, seed=1)
        assert (answer.certified, answer.method) == (True, "bank")
        assert answer.estimate == pytest.approx(0.5 + share * math.exp(-0.3 + 0.1**2 / 2), rel=1e-3)
        assert answer.estimated_model_error.mesh < 1e-6

    noisy = rod.mmse(observations=[{"output": "inside", "values": [0.5 + 0.5 / 1.4], "noise_std": 0.003}], target="k")
    assert (noisy.method, noisy.estimate) == ("bank", pytest.approx(1.4, abs=0.01))
    simulated = rod.mmse(observations=[{"values": [0.5 + 1 / 1.4] * 30}], target="k")
    assert (simulated.likelihood, simulated.estimate) == ("kernel", pytest.approx(1.4, abs=0.01))
