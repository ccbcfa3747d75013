"""What an answer promises, by every route: proved intervals, what was not seen, and finite numbers."""

import math

import numpy as np
import pytest
from typer.testing import CliRunner

import rbcv
from rbcv.cli import app
from rbcv_core.answering import Answerer
from rbcv_core.answering.overflow import finite_arithmetic
from support.processes import serving
from support.specs import formula

URL = "/v1/models/share"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, uniform = tmp_path_factory.mktemp("store"), {"u": {"law": "uniform", "min": 0, "max": 1}}
    share = formula({"expression": "u**p", "bounds": [0, 1]}, random=uniform, name="share")
    share["model"]["outputs"]["free"] = "u"
    rbcv.build(share, folder, jobs=1)
    huge = formula("p * x", random={"x": {"law": "lognormal", "mu": 200, "sigma": 20}}, name="huge")
    rbcv.build(huge, folder, jobs=1)
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with serving(folder) as http:
        yield http


def command(folder, *words):
    return CliRunner().invoke(app, [*words, "--store", str(folder)], catch_exceptions=False)


def test_every_route_gives_the_same_proved_answer(server, folder):
    answer = rbcv.load("share", folder).expectation({"p": 2}, guarantee="proved")
    assert answer.guarantee == "proved"
    assert 1 / 3 in answer.interval
    with rbcv.Client(str(server.base_url)) as client:
        assert client.model("share").expectations([{"p": 2}], guarantee="proved") == [answer]
    assert rbcv.Answer(**server.get(f"{URL}/expectation?p=2&guarantee=proved").json()) == answer
    assert server.get(f"{URL}/expectation?p=2").json()["guarantee"] == "calibrated"
    assert "certified, proved" in command(folder, "query", "share", "p=2", "--guarantee", "proved").stdout
    outputs = server.get("/v1/models").json()["models"][1]["outputs"]
    assert (outputs["y"]["bounds"], "bounds" in outputs["free"]) == ([0, 1], False)


def test_a_proved_band(server):
    single, band = (
        server.get(f"{URL}/surface?axis=p:5&guarantee=proved&simultaneous={flag}").json() for flag in ("false", "true")
    )
    assert band["guarantee"] == "proved"
    exact = 1 / (1 + np.array(band["axes"]["p"]))
    assert (np.diff([band["lower"], single["lower"], exact, single["upper"], band["upper"]], axis=0) > 0).all()


@pytest.mark.parametrize(
    ("route", "body", "cause"),
    [
        ("expectation", {"output": "free"}, "model.outputs.free.bounds"),
        ("expectation", {"guarantee": "proven"}, "did you mean 'proved'"),
        ("mmse", {"observations": []}, "a posterior has no proved interval"),
        ("surface", {"observations": [], "axes": {"p": [1]}}, "a posterior has no proved interval"),
    ],
)
def test_what_cannot_be_proved_is_refused(server, route, body, cause):
    reply = server.post(f"{URL}/{route}", json={"parameters": {"p": 1}, "guarantee": "proved", **body})
    assert (reply.status_code, reply.json()["field"]) == (422, "guarantee")
    assert cause in reply.json()["detail"]


def test_the_command_line_says_what_was_not_seen(folder, monkeypatch):
    plain, unseen = Answerer._estimates, iter([[0.02], [0.01, 0.03, 0]])

    def qualified(*given):
        found = plain(*given)
        found.numbers.unseen_probability[:, 0], found.numbers.left_out_probability[:] = next(unseen), 1e-9
        return found

    monkeypatch.setattr(Answerer, "_estimates", qualified)
    assert "below 0.02 may have escaped every sample" in command(folder, "query", "share", "p=2").stdout
    notes = command(folder, "surface", "share", "--axis", "p:3").stderr
    assert "below 0.03 may have escaped" in notes
    assert "a probability of 1e-09 lie at or beyond a pole" in notes


def test_overflow_is_an_error_on_every_route(server):
    url, body = "/v1/models/huge", {"statistic": "variance"}
    for reply in (
        server.get(f"{url}/expectation?p=1&statistic=std"),
        server.post(f"{url}/expectations", json=body | {"points": [{"p": 1}]}),
        server.get(f"{url}/surface?axis=p:2&statistic=variance&format=csv"),
        server.post("/Evaluate", json={"name": "huge", "input": [[1]], "config": body | {"allow_uncertified": True}}),
    ):
        assert reply.status_code == (500 if reply.url.path == "/Evaluate" else 422)
        assert "overflows" in reply.text
        assert "Rescale" in reply.text
    assert "Warning" not in server.process.output()


@pytest.mark.parametrize(
    "step",
    [
        lambda: math.exp(1000),
        lambda: math.ceil(math.nan),
        lambda: rbcv.ErrorBudget(sampling=np.float64(1e200) ** 2, bank=0, surrogate=0),
        lambda: rbcv.EstimatedModelError(mesh=math.nan),
        lambda: rbcv.Density(values=[0], density=[math.inf]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_any_step_that_overflows_names_the_remedy(step):
    with pytest.raises(rbcv.EvaluationError, match="Rescale"), finite_arithmetic():
        step()


def test_another_error_is_not_taken_for_overflow():
    with pytest.raises(ValueError, match="literal"), finite_arithmetic():
        int("one")
