"""Answers with discrete, empirical and heavy-tailed inputs. Each interval misses with a chance of 1e-4."""

import numpy as np
import openpyxl
import pytest
from scipy import stats

import rbcv
from rbcv_core.inference.explorer import Explorer
from rbcv_core.inference.gauss_newton import linearise
from rbcv_core.inference.posterior import Posterior
from rbcv_core.inference.question import Data, Measurement
from rbcv_core.models.formula import FormulaModel
from rbcv_offline.spec.reading import load_spec
from support.specs import formula, square

SURE = {"confidence": 0.9999}
NO_BANK = {"training": 8, "held_out": 6, "max_controls": 0, "replicate_samples": 32, "calibration_samples": 256}
NORMAL = {"law": "normal"}
COUNTS = np.arange(100.0)


def small(expression, law, parameters=None):
    return formula(expression, parameters or {}, {"x": law, "w": NORMAL}, bank=NO_BANK)


def student(dof):
    return {"law": "student_t", "dof": dof}


@pytest.mark.parametrize(
    ("expression", "law", "exact"),
    [
        ("1e9 * x + w", {"law": "bernoulli", "p": 1e-6}, 1000),
        ("x", {"law": "categorical", "values": [1, 1e9, 2], "weights": [0.5, 1e-7, 0.5 - 1e-7]}, 101.5 - 2e-7),
        ("x", {"law": "categorical", "values": [*range(29), 1e12], "weights": [1] * 29 + [29e-9]}, 1014 / (1 + 1e-9)),
        ("1 / (x + 1e-9)", {"law": "poisson", "mean": 14}, stats.poisson(14).pmf(COUNTS) @ (1 / (COUNTS + 1e-9))),
        ("1e6 * (x > 15) + w", {"law": "poisson", "mean": 3}, 1e6 * stats.poisson(3).sf(15)),
    ],
)
def test_a_rare_costly_value_is_in_the_mean(build, expression, law, exact):
    answer = build(small(expression, law)).expectation(**SURE)
    assert answer.certified
    assert exact in answer.interval
    assert answer.interval.half_width < 0.15 * exact


def test_a_poisson_mean_may_be_a_parameter(build):
    model = build(formula("n", {"p": {"min": 0, "max": 1000}}, {"n": {"law": "poisson", "mean": "p"}}))
    for p in (0, 1e-6, 3, 1000):
        answer = model.expectation({"p": p}, **SURE)
        assert answer.certified
        assert p in answer.interval


def test_an_empirical_column_travels_in_the_bundle_and_not_in_the_catalogue(build, tmp_path):
    loads = np.random.default_rng(0).normal(10, 1, 10_000).round(3)
    loads[77] = 1e7
    (tmp_path / "loads.csv").write_text("output;load\n" + "\n".join(f"{i};{x}" for i, x in enumerate(loads)))
    (spec := tmp_path / "m.toml").write_text(
        'name = "m"\nrandom.d = { law = "empirical", file = "loads.csv", column = "load" }\n'
        'model = { kind = "formula", outputs.y = "d" }'
    )
    build(spec)
    (tmp_path / "loads.csv").unlink()
    model = rbcv.load("m", tmp_path / "store")
    for statistic, exact in (("mean", loads.mean()), ("variance", loads.var())):
        answer = model.expectation(statistic=statistic, **SURE)
        assert answer.certified
        assert exact in answer.interval
    assert len(model.info.model_dump_json()) < 20_000


def test_an_empirical_column_of_a_workbook_serves_a_reduced_model(build, tmp_path):
    """The solution is inversely proportional to the conductivity."""
    book = openpyxl.Workbook()
    for row in (["Cores, 2024"], ["depth", "k"], [1, 1], [2, 4], [3, 4]):
        book.active.append(row)
    book.save(tmp_path / "k.xlsx")
    model = build(square("k", random={"k": {"law": "empirical", "file": str(tmp_path / "k.xlsx")}}))
    answer = model.expectation(**SURE)
    assert answer.certified
    assert build(square(2)).expectation().estimate in answer.interval
    assert any("k.xlsx: Ignored" in note for note in model.info.build.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [(None, "there is no file"), ("a,b\n1,2\n", "set `column`"), ("x\n1\n2\nn/a\n3\n", "line 4"), ("x\n", "")],
)
def test_a_bad_empirical_file_is_named(tmp_path, text, message):
    if text is not None:
        (tmp_path / "d.csv").write_text(text)
    with pytest.raises(rbcv.SpecError, match=f"random.x.file: .*{message}"):
        load_spec(small("x", {"law": "empirical", "file": str(tmp_path / "d.csv")}))


@pytest.mark.parametrize(
    ("expression", "law", "statistic", "exact"),
    [
        ("x", {"law": "scipy.cauchy"}, "mean", None),
        ("x", {"law": "scipy.pareto", "b": 2}, "std", None),
        ("w + 1e-12 * x", student(1), "mean", None),
        ("w + 1e-6 * x", student(2), "variance", None),
        ("exp(0.01 * x)", student(30), "mean", None),
        ("x", student(2), "mean", 0),
        ("x", student(3), "variance", 3),
        ("1 + tanh(x)", student(1), "mean", 1),
        ("log(1 + exp(x)) - log(1 + exp(-x))", student(30), "mean", 0),
        ("x", student(1) | {"truncate": {"min": 0, "max": 10}}, "mean", np.log(101) / (2 * np.arctan(10))),
    ],
)
def test_a_moment_is_certified_only_if_it_exists(build, expression, law, statistic, exact):
    answer = build(small(expression, law)).expectation(statistic=statistic, **SURE)
    assert answer.certified == (exact is not None)
    assert exact in answer.interval if answer.certified else "infinite" in answer.warnings[0]


def test_a_posterior_mean_exists_only_if_the_data_cut_the_tail_off(build):
    spec = small("x", student(1))
    spec["model"]["outputs"]["level"] = "tanh(x)"
    model, x = build(spec), np.linspace(-10, 10, 2001)
    cut, level = (
        model.mmse(observations=[{"output": output, "values": [0.3], "noise_std": noise}], target="x", **SURE)
        for output, noise in (("y", 1), ("level", 0.05))
    )
    assert cut.certified and not level.certified
    assert np.average(x, weights=stats.cauchy.pdf(x) * stats.norm.pdf(x, 0.3)) in cut.interval


@pytest.mark.parametrize(
    ("declared", "law", "spread", "value", "noise"),
    [
        ({"law": "poisson", "mean": 3}, stats.poisson(3), 0, 14.4, 0.3),
        ({"law": "poisson", "mean": 3}, stats.poisson(3), 0, 5.1, 0.05),
        ({"law": "poisson", "mean": 3}, stats.poisson(3), 0.2, 5.5, 0.001),
        ({"law": "bernoulli", "p": 1e-6}, stats.bernoulli(1e-6), 0.1, 0.65, 0.02),
    ],
)
def test_a_discrete_unknown_has_the_enumerated_posterior(build, declared, law, spread, value, noise):
    model = build(small(f"x + {spread} * w", declared))
    answer = model.mmse(observations=[{"values": [value], "noise_std": noise}], target="x", **SURE)
    weights = law.pmf(COUNTS) * stats.norm.pdf(value, COUNTS, np.hypot(spread, noise))
    assert answer.certified
    assert np.average(COUNTS, weights=weights) in answer.interval


def test_no_slope_is_taken_across_a_step():
    """At the origin, a forward difference in either draw would flip the coin."""
    spec = formula("2 * w + 5 * x", {}, {"w": NORMAL, "x": {"law": "bernoulli", "p": 0.5}})
    space = load_spec(spec | {"correlations": [{"inputs": ["w", "x"], "pearson": 0.3}]}).spec.space
    row = np.empty((1, 0))
    data = Data(parameters=row, measurements=[Measurement(output="y", parameters=row, mean=0, std=1)], kernels=[])
    posterior = Posterior(FormulaModel(space=space, outputs=spec["model"]["outputs"]), None, data)
    at = linearise(Explorer(posterior, 0, 100), np.zeros((1, 2)))
    assert (at.left[0] * at.singular_values) @ at.directions[0] == pytest.approx(np.array([[2, 0]]))
