"""The estimates of mesh and truncation error, against full solves and closed forms."""

import itertools

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss

import rbcv
from rbcv_core.models.discretisation import Discretisation, ErrorProbes
from rbcv_offline.context import BuildContext
from rbcv_offline.fem import model_error
from rbcv_offline.fem.comparing import Effort
from rbcv_offline.fem.problem import discretise
from rbcv_offline.modelling import make_model
from rbcv_offline.spec.reading import load_spec
from support.specs import bar, square

NOTHING = np.empty((1, 0))
RANGE = {"min": 0.1, "max": 10, "scale": "log"}
FOUR = ["k[0]", "k[1]", "k[2]", "k[3]"]


def blocks(conductivities, step=1 / 16, **tables):
    """A square of blocks, row by row from the bottom left, heated at the base."""
    ends = {"top": {"segments": [{"y": 1}], "dirichlet": 0}, "base": {"segments": [{"y": 0}], "flux": 1}}
    spec, n = square(boundaries=ends, step=step, **tables), round(len(conductivities) ** 0.5)
    spec["model"]["regions"] = {
        f"block{i}": {"rectangles": [{"x": [x / n, (x + 1) / n], "y": [y / n, (y + 1) / n]}], "conductivity": k}
        for i, ((y, x), k) in enumerate(zip(itertools.product(range(n), repeat=2), conductivities, strict=True))
    }
    spec["model"]["outputs"] = {"base": {"boundary": "base"}, "corner": {"region": "block0"}}
    spec["model"]["estimate_model_error"] = True
    return spec


def problem_of(spec):
    loaded = load_spec(spec).spec
    return discretise(loaded.model, loaded.space, [])


def on_both_meshes(spec, parameters, draws):
    """By output, (2, samples): full solves, with the spec's step and with half of it."""
    halved = spec | {"model": spec["model"] | {"mesh": {"step": spec["model"]["mesh"]["step"] / 2}}}
    systems = [problem_of(each).assembled.system for each in (spec, halved)]
    solved = [[s.truth(p[None], x[None]) for p, x in zip(parameters, draws, strict=True)] for s in systems]
    return {output: np.array([[row[output] for row in rows] for rows in solved]) for output in spec["model"]["outputs"]}


def errors_of(spec, context=None):
    return make_model(load_spec(spec), context or BuildContext()).discretisation


@pytest.mark.parametrize(
    ("conductivities", "entries"),
    [(FOUR, 4), (["k[0]", "k[1]", "k[1]", "k[0]"], 2), ([f"k[{i}]" for i in range(9)], 9)],
)
def test_the_estimate_follows_the_halving_over_the_whole_range(conductivities, entries):
    spec = blocks(conductivities, 1 / 12, parameters={"k": RANGE | {"size": entries}})
    units = np.random.default_rng(0).random((60, entries))
    units[::3] = units[::3].round()
    errors = errors_of(spec)
    for output, (coarse, fine) in on_both_meshes(spec, 0.1 * 100**units, np.empty((60, 0))).items():
        found = np.array([errors.estimate(output, "mean", 1.0, unit[None]).mesh for unit in units], dtype=float)
        given, changes = ~np.isnan(found), np.abs(fine - coarse)
        assert given[changes > 1e-9].mean() > 0.9
        assert found[given] == pytest.approx(4 / 3 * changes[given], rel=0.3, abs=1e-8)


def test_a_checkerboard_is_answered_with_its_error(build):
    spec, k = blocks(FOUR, parameters={"k": RANGE | {"size": 4}}), [0.1, 10, 10, 0.1]
    coarse, fine = on_both_meshes(spec, np.array([k]), NOTHING)["base"].ravel()
    assert fine - coarse == pytest.approx(0.062, abs=0.001)
    assert build(spec).expectation({"k": k}).estimated_model_error.mesh == pytest.approx(4 / 3 * 0.062, rel=0.05)


@pytest.fixture(scope="module")
def random_checkerboard(tmp_path_factory):
    """At the median the blocks are alike and the mesh is exact. The reference is by Gauss-Hermite quadrature."""
    spec = blocks(["k", 1, 1, "k"], 1 / 8, random={"k": {"law": "lognormal", "sigma": 1}})
    nodes, weights = hermegauss(60)
    nodes, weights = nodes[np.abs(nodes) < 7], weights[np.abs(nodes) < 7]
    values = on_both_meshes(spec, np.empty((len(nodes), 0)), nodes[:, None])["base"]
    return rbcv.build(spec, tmp_path_factory.mktemp("store"), jobs=1), weights / weights.sum(), values


@pytest.mark.parametrize("statistic", ["mean", "variance", "std"])
def test_random_conductivities(random_checkerboard, statistic):
    model, weights, values = random_checkerboard
    variances = values**2 @ weights - (values @ weights) ** 2
    coarse, fine = {"mean": values @ weights, "variance": variances, "std": np.sqrt(variances)}[statistic]
    found = model.expectation(statistic=statistic).estimated_model_error.mesh
    assert found == pytest.approx(4 / 3 * abs(fine - coarse), rel=0.3)


@pytest.mark.parametrize(("value", "noise", "target"), [(1.0, 10, "base"), (2.5, 0.3, "k"), (0.6, 0.05, "k")])
def test_a_posterior_has_the_error_of_where_it_lies(random_checkerboard, value, noise, target):
    model, nodes = random_checkerboard[0], np.linspace(-4, 4, 101)
    spec = blocks(["k", 1, 1, "k"], 1 / 8, random={"k": {"law": "lognormal", "sigma": 1}})
    values = on_both_meshes(spec, np.empty((len(nodes), 0)), nodes[:, None])["base"]
    weights = np.exp(-(nodes**2) / 2 - ((values - value) / noise) ** 2 / 2)
    coarse, fine = (weights * (values if target == "base" else np.exp(nodes))).sum(axis=1) / weights.sum(axis=1)
    answer = model.mmse(observations=[{"output": "base", "values": [value], "noise_std": noise}], target=target)
    assert answer.estimated_model_error.mesh == pytest.approx(4 / 3 * abs(fine - coarse), rel=0.4)


def test_what_the_solves_cannot_predict_has_no_estimate(monkeypatch):
    monkeypatch.setattr(model_error, "_EFFORTS", [({2: 10_000}, Effort(samples=4, tests=3))])
    context = BuildContext()
    errors = errors_of(blocks(FOUR, 1 / 8, parameters={"k": RANGE | {"size": 4}}), context)
    assert errors.estimate("base", "mean", 1.0, np.array([[0.0, 1, 1, 0]])).mesh is None
    assert "The mesh error of 'base', 'corner' is not estimated" in context.notes[-1]


def test_an_output_that_is_exact_on_any_mesh_has_no_error():
    spec = bar(1, "k", {"k": {"law": "lognormal", "sigma": 1}})
    spec["model"]["estimate_model_error"] = True
    assert errors_of(spec).estimate("end", "std", 1.0, NOTHING).mesh == 0


@pytest.mark.parametrize(
    ("divisions", "asked", "samples"), [(8, False, 96), (128, False, 24), (256, False, None), (256, True, 14)]
)
def test_a_larger_mesh_gets_fewer_solves(divisions, asked, samples):
    spec, notes = square(step=1 / divisions), []
    spec["model"]["estimate_model_error"] = True
    if not asked:
        del spec["model"]["estimate_model_error"]
    effort = model_error._effort(problem_of(spec), notes)
    assert (effort and effort.samples) == samples
    assert (samples is None) == any("estimate_model_error = true" in note for note in notes)


def test_the_truncation_error_is_the_effect_of_the_missing_modes():
    """Unit flux through layers gives u = integral of 1 / (1 + s f) at the end, with s = std and f the field.

    To second order in s, the missing modes add s^2 sum mu_k to the mean, and s^2 sum mu_k (integral of phi_k)^2 to
    the variance. The eigenpairs are those of the kernel on a fine grid.
    """
    parameters = {"s": {"min": 1e-3, "max": 0.05, "scale": "log"}, "k": RANGE | {"size": 3}}
    z = {"law": "uniform", "min": "-sqrt(3)", "max": "sqrt(3)", "size": 1}
    ends = {"left": {"segments": [{"x": 0}], "dirichlet": 0}, "right": {"segments": [{"x": 1}], "flux": 1}}
    spec = square("k[0] * k[1] / k[2]", ends, source=0, step=1 / 24, parameters=parameters, random={"z": z})
    spec["model"]["regions"]["all"]["field"] = "f"
    spec["model"] |= {
        "fields": {"f": {"input": "z", "std": "s", "length": 0.2, "along": "x"}},
        "outputs": {"end": {"boundary": "right"}},
        "estimate_model_error": True,
    }
    x = (np.arange(200) + 0.5) / 200
    mu, phi = np.linalg.eigh(np.exp(-(((x[:, None] - x) / 0.2) ** 2)) / 200)
    mean, variance = mu[:-1].sum(), mu[:-1] @ phi[:, :-1].sum(axis=0) ** 2 / 200
    errors = errors_of(spec)
    for unit in np.array([[0, 0.5, 0.5, 0.5], [1, 0, 0, 1], [0.3, 1, 0.8, 0]]):
        s, k = 1e-3 * 50 ** unit[0], 0.1 * 100 ** (unit[1] + unit[2] - unit[3])
        assert errors.estimate("end", "mean", 1.0, unit[None]).truncation == pytest.approx(mean * s**2 / k, rel=0.15)
        found = errors.estimate("end", "variance", 1.0, unit[None]).truncation
        assert found == pytest.approx(variance * (s / k) ** 2, rel=0.4)


@pytest.mark.parametrize(("entries", "expected"), [(1, 2.0), (2, None)])
def test_the_probes_of_format_1_serve_one_parameter_entry(entries, expected):
    probed = ErrorProbes(mean=np.array([3.0, 1.0]), variance=np.zeros(2))
    errors = Discretisation(probes=np.array([[1.0] * entries, [0.0] * entries]), errors={"y": {"mesh": probed}})
    assert errors.estimate("y", "mean", 1.0, np.full((1, entries), 0.5)).mesh == expected
