import csv
import io
import math

import numpy as np
import pytest

import rbcv
from support.processes import cli
from support.specs import formula

URL = "/v1/models/fin/surface"
AXES = {"biot": {"values": [0.2, 0.5, 1]}, "k2": {"count": 21}}


@pytest.mark.parametrize("statistic", ["mean", "std"])
def test_a_surface_agrees_with_single_queries(http, stored, statistic):
    surface = http.post(URL, json={"axes": AXES, "output": "tip", "statistic": statistic}).json()
    assert list(surface["axes"]) == ["biot", "k2"]
    assert surface["axes"]["k2"] == pytest.approx(np.logspace(-1, 1, 21))
    for i, j in np.ndindex(3, 21):
        point = {"biot": surface["axes"]["biot"][i], "k2": surface["axes"]["k2"][j]}
        answer = stored("fin").expectation(point, output="tip", statistic=statistic)
        found = [surface[key][i][j] for key in ("estimate", "lower", "upper", "certified")]
        # A batch sums in another order.
        assert found == pytest.approx([answer.estimate, answer.interval.lower, answer.interval.upper, True], rel=1e-13)


def test_get_csv_python_and_the_command_agree(http, stored, store):
    expected = stored("fin").surface(AXES)
    query = "axis=biot:0.2,0.5,1&axis=k2:0.1:10:21:log"
    assert http.get(f"{URL}?{query}").json() == expected.model_dump()
    texts = [
        http.get(f"{URL}?{query}&format=csv").text,
        http.post(URL, json={"axes": AXES}, headers={"accept": "text/csv"}).text,
        cli("surface", "fin", "--axis", "biot:0.2,0.5,1", "--axis", "k2:21", "--store", store).stdout,
    ]
    for text in texts:
        rows = list(csv.DictReader(io.StringIO(text)))
        assert [float(row["estimate"]) for row in rows] == np.ravel(expected.estimate).tolist()
        assert (rows[22]["biot"], float(rows[22]["k2"]), rows[22]["certified"]) == (
            "0.5",
            expected.axes["k2"][1],
            "true",
        )


def test_three_axes_and_a_posterior(http):
    group = {"output": "tip", "values": [0.0112], "noise_std": 1e-3, "at": {"k2": 2, "biot": 0.5}}
    axes = {"k2": {"count": 2}, "biot": {"values": [0.3]}, "prior_std": {"count": 3, "max": 0.5}}
    surface = http.post("/v1/models/fin-bayes/surface", json={"axes": axes, "observations": [group]}).json()
    assert (np.shape(surface["estimate"]), surface["statistic"]) == ((2, 1, 3), "posterior_mean")
    body = {"parameters": {"k2": 10, "biot": 0.3, "prior_std": 0.5}, "observations": [group]}
    assert surface["estimate"][1][0][2] == http.post("/v1/models/fin-bayes/mmse", json=body).json()["estimate"]


def test_a_band_holds_at_all_points_at_once(build):
    """The points' errors are nearly independent here, so that pointwise intervals would fail most bands."""
    spec = formula("sin(p * w)", {"p": {"min": 200, "max": 4000}})
    spec["bank"] = spec["bank"] | {"max_controls": 0, "direct_samples": 4096}
    model, misses = build(spec), {True: 0, False: 0}
    for seed, simultaneous in np.ndindex(30, 2):
        surface = model.surface({"p": {"count": 40}}, seed=seed, simultaneous=bool(simultaneous), confidence=0.9)
        misses[bool(simultaneous)] += max(surface.lower) > 0 or min(surface.upper) < 0
    assert misses[True] <= 8  # Nine or more of 30 have a chance of 0.2% at 90%.
    assert misses[False] >= 15


def test_uncertified_points_are_flagged(build):
    surface = build(formula("w > 12 * (p - 1)")).surface({"p": {"values": [1, 2]}}, max_samples=10_000)
    assert surface.certified == [True, False]
    assert surface.warnings[0].startswith("at p = 2: not certified")


@pytest.mark.parametrize(
    ("axes", "more", "message"),
    [
        ({"k3": {}}, {}, "axes.k3: .*did you mean 'k2'"),
        ({"k2": {}}, {}, "parameters.biot: is required"),
        ({"k2": {"values": [1, 11]}}, {}, "axes.k2.values: must be"),
        ({"k2": {"min": 0}}, {}, "axes.k2.min: must be"),
        ({"k2": {"values": [1], "count": 2}}, {}, "cannot be combined"),
        ({"k2": {"values": [math.inf]}}, {}, "finite"),
        ({"k2": {"count": 1000}, "biot": {"count": 1000}}, {}, "limit is 100000"),
        ({"k2": {}, "biot": {}}, {"target": "root"}, "needs observations"),
        ({}, {}, "axes"),
    ],
)
def test_bad_surfaces(stored, axes, more, message):
    with pytest.raises(rbcv.QueryError, match=message):
        stored("fin").surface(axes, **more)


def test_an_axis_named_like_a_column_keeps_both(build):
    surface = build(formula("lower * w**2", {"lower": {"min": 1, "max": 2}})).surface({"lower": {"values": [1.5]}})
    (row,) = csv.DictReader(surface.to_csv().splitlines())
    assert (float(row["axes.lower"]), float(row["lower"])) == (1.5, surface.lower[0])
