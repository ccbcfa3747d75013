"""Array outputs by every route. An interval at 99.99% that misses its closed form fails: under 1% for this file."""

import csv
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import rbcv
from rbcv.cli import app
from rbcv_core.answering.bands import band_fields
from rbcv_core.estimation.estimates import Estimates, Numbers
from rbcv_core.queries.table import KINDS
from support.processes import fuzz, serving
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
        http.get(f"{URL}/expectation?p=1&guarantee=proved")  # Its imports may take longer than that deadline.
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


def exact(statistic, p, times=TIMES):
    mean = decay_mean(p, times)
    variance = decay_mean(2 * p, times) - mean**2
    return {"mean": mean, "variance": variance, "std": np.sqrt(variance)}[statistic]


@pytest.mark.parametrize("statistic", ["mean", "variance", "std"])
@pytest.mark.parametrize(("guarantee", "widest"), [("calibrated", 1e-3), ("proved", 0.06)])
def test_a_field_holds_its_closed_form(model, statistic, guarantee, widest):
    found = model.field({"p": 1.5}, statistic=statistic, guarantee=guarantee, simultaneous=True, **SURE)
    assert (found.output, found.guarantee, found.coordinates) == ("curve", guarantee, None)
    assert found.certified == found.converged == [True] * 6
    assert (np.diff([found.lower, exact(statistic, 1.5), found.upper], axis=0) > 0).all()
    assert np.subtract(found.upper, found.lower).max() < 2 * widest


@pytest.mark.parametrize("guarantee", ["calibrated", "proved"])
def test_a_band_gives_each_entry_its_share_of_the_risk(model, guarantee):
    band, shared, single = (
        model.field({"p": 2}, guarantee=guarantee, **asked)
        for asked in ({"confidence": 0.94, "simultaneous": True}, {"confidence": 0.99}, {"confidence": 0.94})
    )
    assert band.confidence == 0.94
    assert band.upper == pytest.approx(shared.upper, rel=1e-12)
    assert (np.array(band.upper) > single.upper).all()


def test_a_proved_field_takes_the_runs_of_one_entry_and_goes_on_for_the_widest(model):
    asked = {"parameters": {"p": 2}, "guarantee": "proved"}
    assert model.field(**asked).samples == model.expectation(output="curve[2]", **asked).samples
    found = model.field(rel_tol=0.01, **asked)
    assert all(found.converged)
    assert (np.subtract(found.upper, found.estimate) <= 0.01 * np.array(found.estimate)).all()
    short = model.field(rel_tol=0.01, max_samples=8192, **asked)
    assert (short.converged[0], short.converged[-1], short.samples) == (True, False, 8192)
    assert [warning[:27] for warning in short.warnings] == [f"at curve[{short.converged.index(False)}]: not converged:"]


def test_every_route_gives_the_same_field(model, server, folder):
    found = model.field({"p": 1.5}, simultaneous=True)
    with rbcv.Client(str(server.base_url)) as client:
        assert client.model("decay").field({"p": 1.5}, simultaneous=True) == found
    reply = server.get(url := f"{URL}/field?p=1.5&simultaneous=true")
    assert rbcv.Field(**reply.json()) == found
    assert server.get(url, headers={"If-None-Match": reply.headers["ETag"]}).status_code == 304
    table = server.get(url, headers={"Accept": "text/csv", "If-None-Match": reply.headers["ETag"]})
    assert "decay-field.csv" in table.headers["Content-Disposition"]
    for text in (table.text, command(folder, "field", "decay", "p=1.5", "--simultaneous").stdout):
        rows = [(int(row["entry"]), float(row["upper"]), row["certified"]) for row in csv.DictReader(text.splitlines())]
        assert rows == [(i, upper, "true") for i, upper in enumerate(found.upper)]


def test_a_scalar_is_a_field_of_one_entry_but_an_entry_is_no_field(model):
    assert model.field({"p": 2}, output="rate").estimate == pytest.approx([1], abs=1e-3)
    with pytest.raises(rbcv.QueryError, match="whole output, such as 'curve'"):
        model.field({"p": 2}, output="curve[1]")
    with pytest.raises(rbcv.QueryError, match=r"model\.outputs\.rate\.bounds"):
        model.field({"p": 2}, output="rate", guarantee="proved")


def test_each_kind_has_a_method_and_an_example_that_runs(server):
    paths = server.get("/openapi.json").json()["paths"]
    for kind in KINDS:
        assert callable(getattr(rbcv.RemoteModel, kind.name))
        routes = paths[f"/v1/models/{{name}}/{kind.name}"]
        body = routes["post"]["requestBody"]["content"]["application/json"]["examples"]["decay"]["value"]
        posted = server.post(f"{URL}/{kind.name}", json=body)
        assert posted.status_code == 200, posted.text
        if kind.get:
            pairs = routes["get"]["parameters"][1]["examples"]["decay"]["value"]
            assert server.get(f"{URL}/{kind.name}", params=pairs).json() == posted.json()


def test_fuzzing_a_field(server, tmp_path):
    fuzz(server, "decay", tmp_path, "--include-path-regex", "/field$", "--phases", "fuzzing", "--max-examples", 20)
    assert '"status": 500' not in server.process.output()
