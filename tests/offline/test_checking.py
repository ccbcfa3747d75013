"""`rbcv check`, and the inputs' moments and densities."""

import json
import math

import numpy as np
import pytest
from scipy import io, sparse, stats
from typer.testing import CliRunner

import rbcv
from rbcv.cli import app
from rbcv.cli.specs import check_text
from rbcv_core.answering.marginals import Marginals
from rbcv_core.contract.requests import read_request
from rbcv_core.queries.inputs import InputsRequest
from rbcv_offline.spec.reading import load_spec
from support.specs import DATA, bar, formula


def law(name, **arguments):
    return {"law": name, **arguments}


def marginals(only=None, **random):
    return Marginals(load_spec(formula("1", {}, random)).spec.space, np.empty((1, 0)), only)


LAWS = [
    (law("normal", mean=1e9, std=1e-3), stats.norm(1e9, 1e-3)),
    (law("lognormal", mu=300, sigma=0.1), stats.lognorm(0.1, scale=math.exp(300))),
    (law("lognormal", sigma=3), stats.lognorm(3)),
    (law("gamma", shape=0.01), stats.gamma(0.01)),
    (law("triangular", min=0, mode=1, max=4), stats.triang(0.25, scale=4)),
    (law("student_t", dof=2.3, location=1), stats.t(2.3, 1)),
    (law("student_t", dof=2, location=1), stats.t(2, 1)),
    (law("student_t", dof=1), stats.cauchy()),
    (law("scipy.pareto", b=1.5), stats.pareto(1.5)),
    (law("scipy.pareto", b=1), stats.pareto(1)),
    (law("bernoulli", p=1e-9), stats.bernoulli(1e-9)),
    (law("poisson", mean=1e-3), stats.poisson(1e-3)),
    (law("poisson", mean=1e6), stats.poisson(1e6)),
    (
        law("poisson", mean=3, truncate={"min": 1, "max": 3}),
        stats.rv_discrete(values=([1, 2, 3], [1 / 4, 3 / 8, 3 / 8])),
    ),
]


@pytest.mark.parametrize(("declared", "exact"), LAWS, ids=lambda part: str(part) if isinstance(part, dict) else "")
def test_moments_agree_with_scipy_and_an_infinite_one_is_no_number(declared, exact):
    found, mean, std = marginals(x=declared).summaries["x"], exact.mean(), exact.std()
    assert found.std == (pytest.approx(std, rel=1e-4) if math.isfinite(std) else None)
    assert found.mean == (pytest.approx(mean, rel=0, abs=1e-4 * min(std, mean)) if math.isfinite(mean) else None)


def test_hierarchical_moments_and_tails():
    found = marginals(
        w=law("gamma", shape=1),
        count=law("poisson", mean="w"),  # geometric
        student=law("normal", mean=5, std="1 / sqrt(w)"),  # with two degrees of freedom
        cauchy=law("student_t", dof=1),
        hidden=law("normal", mean="cauchy", std=1e6),
        u=law("uniform", min=-1, max=1),
        shifted=law("normal", mean="u"),
        pole=law("normal", mean="1 / u"),
    ).summaries
    assert (found["count"].mean, found["count"].std) == pytest.approx((1, math.sqrt(2)), abs=0.05)
    assert (found["count"].sampled, found["w"].sampled) == (True, False)
    assert (found["student"].mean, found["student"].std) == (pytest.approx(5, abs=0.1), None)
    assert (found["shifted"].low, found["shifted"].high) == pytest.approx((-9.2, 9.2))
    assert [(found[name].mean, found[name].std) for name in ("hidden", "pole")] == [(None, None)] * 2


def test_twenty_thousand_entries():
    means = np.linspace(1, 5, 10_000)
    random = {
        "a": law("uniform", min=0, max=6, size=10_000),
        "b": law("exponential", rate=list(1 / means), size=10_000),
    }
    alike, *others = marginals(**random).summaries.items()
    assert (alike[0], alike[1].std, others[-1][0]) == ("a", pytest.approx(math.sqrt(3)), "b[9999]")
    np.testing.assert_allclose([[found.mean, found.std] for _, found in others], np.c_[means, means], rtol=1e-6)
    assert marginals("b[9999]", **random).summaries == {"b[9999]": pytest.approx(others[-1][1])}
    with pytest.raises(rbcv.QueryError, match=r"from b\[0\] to b\[9999\]"):
        marginals("b[10000]", **random)


def test_densities():
    found = marginals(
        x=law("gumbel", location=1, scale=2),
        n=law("binomial", n=4, p=0.3),
        c=law("normal", mean=7, std=0),
        y=law("normal", mean="c * x / 1e9", std=2),
    )
    for name, exact, error in (("x", stats.gumbel_r(1, 2), 3e-4), ("y", stats.norm(0, 2), 1e-3)):
        density = found.density(name)
        np.testing.assert_allclose(density.heights, exact.pdf(density.values), atol=error)
        assert exact.cdf(density.values[-1]) - exact.cdf(density.values[0]) > 0.99
    bars = found.density("n")
    assert (bars.discrete, bars.values) == (True, [0, 1, 2, 3, 4])
    np.testing.assert_allclose(bars.heights, stats.binom(4, 0.3).pmf(bars.values))
    assert (found.density("c").values, found.density("c").heights) == ([7], [pytest.approx(1)])


def test_the_command_shows_what_was_typed_and_stores_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = CliRunner().invoke(app, ["check", "beam", "load=200", "rho=0.5"]).stdout
    cells = {row[1]: row[2:] for line in text.splitlines() if len(row := [c.strip() for c in line.split("|")]) > 2}
    assert cells["F"][:3] == ["lognormal", "200", "30"]
    assert cells["L"][3] == "2.5 to 2.6"
    assert "Spearman correlation of L, I: 0.5" in text
    modulus, inertia = stats.beta(0.9, 3.5, 65e9, 10e9).median(), stats.beta(2.5, 4, 1.3e-7, 4e-8).median()
    force = 200 / math.sqrt(1 + 0.15**2)
    assert float(cells["deflection"][0]) == pytest.approx(force * 2.55**3 / (3 * modulus * inertia))
    assert not list(tmp_path.iterdir())


def test_a_failure_at_the_centre_still_shows_the_inputs(tmp_path):
    (tmp_path / "bad.toml").write_text((DATA / "call.toml").read_text().replace('price = "', 'price = "log(w - 1) + '))
    run = CliRunner().invoke(app, ["check", str(tmp_path / "bad.toml"), "--json"])
    found = json.loads(run.stdout)
    assert (run.exit_code, found["centre"], found["marginals"]["w"]["std"]) == (1, {}, pytest.approx(1))
    assert "'price' is nan" in found["failure"]
    outside = rbcv.check(formula({"expression": "p + w", "bounds": [0, 1]}))
    assert "outside its bounds" in check_text(outside)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (formula("w + q"), "model.outputs.y"),
        (formula("w", define={"unused": "q"}), "define.unused"),
        (formula({"expression": "w", "size": 2}), "model.outputs.y.size"),
        (formula("w", inference={"targets": ["z"]}), r"inference.targets\[0\]"),
    ],
)
def test_what_a_build_would_refuse_is_refused(spec, message):
    with pytest.raises(rbcv.SpecError, match=message):
        rbcv.check(spec)


def test_a_mesh_is_solved_once():
    found = rbcv.check(bar(2, "k", {"k": law("uniform", min=3, max=5)}))
    assert found.centre == {"end": pytest.approx(0.875 / 2 + 0.125 / 4)}


def test_matrices_are_read(tmp_path):
    io.mmwrite(tmp_path / "a.mtx", sparse.diags_array([1.0, 2.0, 4.0]))
    np.save(tmp_path / "f.npy", np.ones(3))
    matrix, vector = {"matrix": str(tmp_path / "a.mtx")}, {"vector": str(tmp_path / "f.npy")}
    terms = {"operator": [matrix | {"coefficient": "p * exp(w)"}], "load": [vector]}
    spec = formula("") | {"model": {"kind": "affine", **terms, "outputs": {"sum": vector, "rows": matrix}}}
    found = rbcv.check(spec, {"p": np.float64(2)})
    assert (found.unknowns, found.centre) == (3, {"sum": pytest.approx(0.875), "rows": pytest.approx([0.5] * 3)})
    (tmp_path / "f.npy").unlink()
    with pytest.raises(rbcv.SpecError, match=r"model\.load\[0\].*f\.npy"):
        rbcv.check(spec)


def test_a_function_is_run_once(tmp_path, capsys):
    (tmp_path / "model.py").write_text("def f(p, w):\n    print('run')\n    return p + w, 2 * p")
    model = {"kind": "python", "function": f"{tmp_path / 'model.py'}:f", "outputs": ["y", "z"]}
    assert rbcv.check(formula("") | {"model": model}).centre == {"y": 1.5, "z": 3}
    assert capsys.readouterr().out == "run\n"


def test_an_old_bundle_shows_its_inputs():
    model = rbcv.load("square", DATA / "format-1")
    assert model.info.marginals == model.inputs().marginals
    assert (model.info.marginals["w"].mean, model.info.marginals["w"].std) == pytest.approx((0, 1.5))
    assert model.inputs({"p": 2}).marginals["w"].std == pytest.approx(2)


def test_the_inputs_query_refuses_the_options_of_an_interval():
    assert read_request(InputsRequest, {"version": 1}).version == 1
    with pytest.raises(rbcv.QueryError, match="confidence: does not apply"):
        read_request(InputsRequest, {"confidence": 0.9})


def test_an_old_bundle_is_described_in_keys_that_the_first_client_knows():
    """That client refuses any other key in these parts."""
    info = json.loads(rbcv.load("rod", DATA / "format-1").info.model_dump_json())
    labels = {"unit", "description"}
    options = "confidence rel_tol abs_tol max_samples seed version credible_probability density"
    assert set(info["example_mmse"]) == {*options.split(), "observations", "target", "parameters"}
    arguments = "min max mean std mu sigma alpha beta shape scale mode"
    assert {key for each in info["random"].values() for key in each} == {*arguments.split(), "law", "size", *labels}
    assert {key for each in info["outputs"].values() for key in each} == labels
