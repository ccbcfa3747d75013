"""Array outputs by every route. An interval at 99.99% that misses its closed form fails: under 1% for this file."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import rbcv
from rbcv.cli import app
from rbcv_core.answering.bands import band_fields
from rbcv_core.estimation.estimates import Estimates, Numbers
from support.processes import serving
from support.specs import decay, decay_mean, formula

URL, TIMES, SURE = "/v1/models/decay", [0.25, 0.5, 1, 2, 3, 4], {"confidence": 0.9999}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    rbcv.build(decay(TIMES, bounds=[0, 1]), folder, jobs=1)
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return rbcv.load("decay", folder)


@pytest.fixture(scope="module")
def server(folder):
    with serving(folder, "--deadline", 2) as http:
        yield http


def command(folder, *words):
    return CliRunner().invoke(app, [*words, "--store", str(folder)], catch_exceptions=False)


def test_the_catalogue_gives_the_size_of_arrays_only(server, folder):
    outputs = server.get(URL).json()["outputs"]
    assert (outputs["curve"]["size"], "size" in outputs["rate"]) == (6, False)
    assert "outputs: curve (6 entries), rate" in command(folder, "list").stdout


def test_a_stated_size_must_be_the_models(build):
    with pytest.raises(rbcv.SpecError, match=r"model\.outputs\.curve\.size: is 5, but the model gives 6"):
        build(decay(TIMES, size=5))
    with pytest.raises(rbcv.SpecError, match="10000 entries in all, not 10001"):
        build(formula("w", random={"w": {"law": "normal", "size": 10_001}}))


def test_bounds_are_checked_for_every_entry(build):
    with pytest.raises(rbcv.EvaluationError, match=r"'curve\[[0-5]\]' is .*model\.outputs\.curve\.bounds"):
        build(decay(TIMES, bounds=[0.1, 1]))


@pytest.mark.parametrize("guarantee", ["calibrated", "proved"])
def test_an_entry_is_a_scalar_output_on_every_route(model, server, folder, guarantee):
    asked = {"output": "curve[3]", "guarantee": guarantee, **SURE}
    answer = model.expectation({"p": 1.5}, **asked)
    assert (answer.output, answer.certified, answer.guarantee) == ("curve[3]", True, guarantee)
    assert decay_mean(1.5, 2) in answer.interval
    assert answer.interval.half_width < 0.02
    flags = [f"--{key}={value}" for key, value in asked.items()]
    for reply in (
        server.get(f"{URL}/expectation", params={"p": 1.5, **asked}).json(),
        server.post(f"{URL}/expectations", json={"points": [{"p": 1.5}], **asked}).json()["results"][0],
        json.loads(command(folder, "query", "decay", "p=1.5", "--json", *flags).stdout),
    ):
        assert rbcv.Answer(**reply) == answer
    reply = server.post("/Evaluate", json={"name": "decay", "input": [[1.5, *TIMES]], "config": asked}).json()
    assert reply["output"] == [[answer.estimate, answer.interval.lower, answer.interval.upper]]
    surface = model.surface({"p": {"count": 4}}, simultaneous=True, **asked)
    assert all(surface.certified)
    assert (np.diff([surface.lower, decay_mean(np.array(surface.axes["p"]), 2), surface.upper], axis=0) > 0).all()


@pytest.mark.parametrize(
    ("output", "cause"), [("curve", "is an array"), ("curve[6]", "curve[0] to curve[5]"), ("curv[1]", "'curve'?")]
)
def test_what_names_no_scalar_is_refused(server, output, cause):
    reply = server.get(f"{URL}/expectation", params={"p": 1, "output": output})
    assert (reply.status_code, reply.json()["field"]) == (422, "output")
    assert cause in reply.json()["detail"]


def test_a_band_keeps_the_first_warning_of_each_kind_and_counts_shared_runs_once():
    warnings = {(2, 0): ["wide by 3e-2", "rare"], (1, 1): ["wide by 0.5"], (0, 0): []}
    found = Estimates(np.ones((len(Numbers._fields), 3, 2)), warnings)
    fields = band_fields(found, (3, 2), lambda point, entry: f"{point}/{entry}")
    assert (fields["warnings"], fields["samples"]) == (["at 1/1: wide by 0.5", "at 2/0: rare"], 3)
    found.numbers.upper[1, 1] = np.inf
    with pytest.raises(OverflowError, match="upper is not finite"):
        band_fields(found, (3, 2), str)
