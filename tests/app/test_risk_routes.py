"""Probabilities, quantiles, CVaR and distributions by every route. An interval may miss with a chance of 1e-4."""

import csv
import io
import json
import re

import numpy as np
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import rbcv
from rbcv.cli import app
from rbcv_app.service import _lane_for
from rbcv_core import deadline
from rbcv_core.contract.requests import read_request
from rbcv_core.queries import distribution, expectation, inputs, mmse, surface
from support.processes import serving
from support.specs import formula

URL = "/v1/models/line"
P = {"p": 2}
SURE = {"confidence": 0.9999, "max_samples": 20_000}
FLAGS = ("--confidence", "0.9999", "--max-samples", "20000")
# Of y = 2 w.
EXACT = [
    ({"statistic": "probability", "below": -7.0}, norm.cdf(-3.5)),
    ({"statistic": "probability", "above": -1.0, "below": 0.0}, 0.5 - norm.cdf(-0.5)),
    ({"statistic": "quantile", "level": 0.999}, 2 * norm.ppf(0.999)),
    ({"statistic": "cvar", "level": 0.01, "tail": "lower"}, -2 * norm.pdf(norm.ppf(0.01)) / 0.01),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, line = tmp_path_factory.mktemp("store"), formula("p * w", name="line")
    line["model"]["outputs"] |= {"pair": "[p * w, p * w + 1]", "floor": "max(w, 0)", "fixed": "p"}
    rbcv.build(line, folder, jobs=1)
    named = {name: {"min": 0, "max": 9, "default": 0} for name in ("level", "above", "tail", "count")}
    rbcv.build(formula("level + above + tail + count + w", named, name="tank"), folder, jobs=1)
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with serving(folder) as http:
        yield http


@pytest.fixture(scope="module")
def line(folder):
    return rbcv.load("line", folder)


def command(folder, *words):
    return CliRunner().invoke(app, [*map(str, words), "--store", str(folder)], catch_exceptions=False)


def flags(asked):
    return [word for key, value in asked.items() for word in (f"--{key}", value)]


@pytest.mark.parametrize(("asked", "exact"), EXACT)
def test_every_route_gives_the_same_answer(server, folder, line, asked, exact):
    answer = line.expectation(P, **asked, **SURE)
    assert answer.certified
    assert exact in answer.interval
    assert answer.model_dump().items() >= asked.items()
    with rbcv.Client(str(server.base_url)) as client:
        assert client.model("line").expectations([P], **asked, **SURE) == [answer]
    polled = server.get(f"{URL}/expectation", params=P | asked | SURE)
    assert rbcv.Answer(**polled.json()) == answer
    assert server.get(polled.url, headers={"If-None-Match": polled.headers["etag"]}).status_code == 304
    assert json.loads(command(folder, "query", "line", "p=2", *flags(asked), *FLAGS, "--json").stdout) == polled.json()
    bridged = server.post("/Evaluate", json={"name": "line", "input": [[2]], "config": asked | SURE}).json()
    assert bridged["output"] == [[answer.estimate, answer.interval.lower, answer.interval.upper]]

    for route, more in (("surface", {"axis": "p:2,"}), ("field", P | {"output": "pair"})):
        band = server.get(f"{URL}/{route}", params=asked | SURE | more).json()
        assert band.items() >= asked.items()
        assert band["lower"][0] <= exact <= band["upper"][0]
    for words in (("surface", "line", "--axis", "p:2,"), ("field", "line", "p=2")):
        row = next(csv.DictReader(io.StringIO(command(folder, *words, *flags(asked), *FLAGS).stdout)))
        assert float(row["lower"]) <= exact <= float(row["upper"])


def test_every_route_gives_a_posteriors_probability(server, folder, line):
    """Given 2 w + noise = 1, w is normal with mean 0.4 and variance 0.2."""
    asked = {"statistic": "probability", "below": -0.5, "target": "w"}
    seen, exact = {"observations": [{"values": [1], "noise_std": 1}]}, norm.cdf(-0.5, 0.4, 0.2**0.5)
    answer = line.mmse(P, **seen, **asked, **SURE)
    assert (answer.certified, answer.statistic, answer.below) == (True, "probability", -0.5)
    assert exact in answer.interval
    form = {"request": json.dumps({"parameters": P} | asked | SURE), "output": "y", "noise_std": "1"}
    assert rbcv.MmseAnswer(**server.post(f"{URL}/mmse", files={"file": b"1\n"}, data=form).json()) == answer
    bridged = server.post("/Evaluate", json={"name": "line", "input": [[2]], "config": seen | asked | SURE}).json()
    assert bridged["output"][0][0] == answer.estimate
    words = ("--values", 1, "--noise-std", 1, *flags(asked), *FLAGS)
    assert command(folder, "mmse", "line", "p=2", *words).stdout.startswith("posterior probability of w < -0.5 = 0.02")
    band = json.loads(command(folder, "surface", "line", "--axis", "p:2,", *words, "--json").stdout)
    assert band.items() >= (asked | {"estimate": [answer.estimate]}).items()


def test_each_threshold_has_its_own_tag(server):
    asked = ({"above": 1}, {"below": 1}, {"above": 0}, {"below": 0})
    replies = [server.get(f"{URL}/expectation", params=P | {"statistic": "probability"} | a) for a in asked]
    assert len({reply.headers["etag"] for reply in replies}) == len(asked)


def test_the_command_explains_a_probability(folder):
    text = command(folder, "query", "line", "p=2", "--statistic", "probability", "--below", "-7e0", *FLAGS).stdout
    assert text.startswith("probability of y < -7 = 0.0002")
    low, high, index, w = map(
        float, re.search(r"from (\S+) to (\S+); reliability index (\S+)\s+design point: w = (\S+)", text).groups()
    )
    assert low < norm.cdf(-3.5) < high
    assert (index, w) == pytest.approx((3.5, -3.5), abs=0.05)


def test_a_parameter_may_have_an_options_name(server):
    url = "/v1/models/tank/expectation?level=3&above=1&tail=2&confidence=0.9999"
    assert server.get(url).json()["estimate"] == pytest.approx(6, abs=0.01)
    assert "option.level" in server.get(f"{url}&statistic=quantile").json()["detail"]
    assert "option.above" in server.get(f"{url}&statistic=probability").json()["detail"]
    answer = rbcv.Answer(**server.get(f"{url}&statistic=quantile&option.level=0.9").json())
    assert 6 + norm.ppf(0.9) in answer.interval
    assert (answer.level, answer.parameters["level"]) == (0.9, 3)
    assert "given twice" in server.get(f"{url}&option.confidence=0.9").json()["detail"]
    assert server.get(f"{url}&option.version=7").status_code == 404
    assert len(server.get("/v1/models/tank/distribution?count=1&option.count=3").json()["values"]) == 3


@pytest.mark.parametrize(
    ("route", "body", "field", "cause"),
    [
        ("expectation", {"statistic": "probability"}, "above", "needs a threshold"),
        ("expectation", {"statistic": "VaR"}, "statistic", "'quantile' for the value at risk"),
        ("expectation", {"above": 1}, "above", "goes with statistic = probability"),
        ("field", {"statistic": "quantile", "level": 99}, "level", "should be a probability"),
        ("expectation", {"statistic": "cvar", "level": 0.9, "guarantee": "proved"}, "guarantee", "no proved interval"),
        ("surface", {"axes": {"p": [1]}, "observations": [], "statistic": "std"}, "observations", "not its std"),
        ("distribution", {"values": [1], "count": 3}, "count", "cannot be combined"),
        ("distribution", {"values": []}, "values", "at least 1"),
        ("distribution", {"values": [0] * 1001}, "values", "at most 1000"),
        ("distribution", {"values": [1, "x"]}, "values[1]", "valid number"),
        ("distribution", {"count": 1001}, "count", "at most 1000"),
        ("distribution", {"output": "pair"}, "output", "choose an entry"),
    ],
)
def test_bad_input_names_its_cause(server, route, body, field, cause):
    problem = server.post(f"{URL}/{route}", json={"parameters": P} | body).json()
    assert (problem["status"], problem["field"]) == (422, field)
    assert cause in problem["detail"]


@pytest.mark.parametrize("guarantee", ["calibrated", "proved"])
def test_a_distribution_keeps_the_order_of_its_values(server, folder, line, guarantee):
    values = [3.0, -8.0, 3.0, 0.0, -1.5]
    found = line.distribution(P, values=np.array(values), guarantee=guarantee, **SURE)
    assert (found.values, found.guarantee, all(found.certified)) == (values, guarantee, True)
    assert (np.diff([found.lower, norm.cdf(values, scale=2), found.upper], axis=0) > 0).all()
    assert found.density[3] == pytest.approx(norm.pdf(0, scale=2), rel=0.2)
    with rbcv.Client(str(server.base_url)) as client:
        assert client.model("line").distribution(P, values=values, guarantee=guarantee, **SURE) == found
    asked = P | SURE | {"guarantee": guarantee, "format": "csv"}
    for text in ("3,-8,3,0,-1.5", json.dumps(values)):
        assert server.get(f"{URL}/distribution", params=asked | {"values": text}).text == found.to_csv()
    run = command(
        folder,
        "distribution",
        "line",
        "p=2",
        "--values",
        3,
        "--values",
        "-8,3,0,-1.5",
        "--guarantee",
        guarantee,
        *FLAGS,
    )
    assert run.stdout.splitlines() == found.to_csv().splitlines()
    assert run.stdout.startswith("value,estimate,lower,upper,certified,converged,density\n3.0,0.9")


@pytest.mark.parametrize("guarantee", ["calibrated", "proved"])
def test_a_distribution_chooses_its_values_and_counts_an_atom(line, guarantee):
    found = line.distribution(P, output="floor", count=11, guarantee=guarantee, **SURE)
    assert found.values[0] == 0
    assert np.all(np.diff(found.values) > 0)
    assert (np.diff([found.lower, norm.cdf(found.values), found.upper], axis=0) > 0).all()
    constant = line.distribution(P, output="fixed", values=[1.9, 2, 2.1], guarantee=guarantee, **SURE)
    assert constant.lower == constant.estimate == constant.upper == [0, 1, 1]


def test_a_distributions_tolerance_is_relative_to_the_rarer_side(line):
    found = line.distribution(P, values=7, rel_tol=0.02)
    assert found.converged == [True]
    assert found.upper[0] - found.lower[0] <= 2 * 0.021 * norm.sf(3.5)


def test_searches_stay_off_the_quick_lane(line):
    def lane(kind, **body):
        asked = read_request(kind.KIND.request, body)
        return _lane_for(line._at(None), kind.KIND, asked)[0]

    risk = {"statistic": "quantile", "level": 0.9}
    assert {lane(expectation), lane(inputs), lane(mmse, observations=[]), lane(surface, axes={"p": [1, 2]})} == {
        "quick"
    }
    assert {lane(expectation, **risk), lane(mmse, observations=[], **risk), lane(distribution)} == {"slow"}
    assert lane(surface, axes={"p": [1, 2]}, **risk) == "bulk"


@pytest.mark.parametrize("guarantee", ["calibrated", "proved"])
def test_they_obey_the_deadline(line, guarantee):
    with deadline.until(0):
        with pytest.raises(rbcv.DeadlineError):
            line.distribution(P, guarantee=guarantee)
        with pytest.raises(rbcv.DeadlineError):
            line.expectation(P, statistic="probability", above=1, guarantee=guarantee)
