"""Observations of arrays, against the conjugate Gaussian. A check at 99.99% fails once in 10,000 seeds."""

import numpy as np
import pytest

import rbcv
from rbcv_core.contract.posteriors import MmseRequest
from rbcv_core.inference.posterior import Joint, Posterior, Target
from rbcv_core.inference.question import read_data, read_targets
from rbcv_core.models.formula import FormulaModel
from rbcv_core.models.reduced import ReducedModel
from rbcv_offline.context import BuildContext
from rbcv_offline.modelling import make_model
from rbcv_offline.spec.reading import load_spec
from support.specs import SMALL_BANK, square

SIZE = 12
TIMES = np.arange(1, SIZE + 1) / SIZE
CODE = """
import pathlib
import numpy as np

def f(p, t, a, b):
    with pathlib.Path(__file__).with_name("rows").open("ab") as log:
        log.write(np.c_[p, a, b].tobytes())
    return {"line": a[:, None] + (p * b)[:, None] * t, "total": a + b}
"""
HEAD = {
    "name": "line",
    "parameters": {"p": {"min": 1, "max": 2}, "t": {"min": 0, "max": 1, "size": SIZE, "default": TIMES.tolist()}},
    "random": {"a": {"law": "normal"}, "b": {"law": "normal"}},
    "bank": SMALL_BANK | {"max_controls": 0},
}
FORMULA = {"kind": "formula", "outputs": {"line": "a + p * b * t", "total": "a + b"}}
NOISE = np.linspace(0.1, 0.4, SIZE)
READINGS = 0.3 + 0.9 * TIMES + NOISE * np.random.default_rng(0).standard_normal((2, SIZE))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("line")


@pytest.fixture(scope="module")
def models(folder):
    (folder / "model.py").write_text(CODE)
    outputs = {"line": {"size": SIZE}, "total": {}}
    python = {"kind": "python", "function": f"{folder}/model.py:f", "vectorised": True, "outputs": outputs}
    return {m["kind"]: rbcv.build(HEAD | {"model": m}, folder / m["kind"], jobs=1) for m in (FORMULA, python)}


def design(p):
    """Each entry's coefficients of (a, b)."""
    return np.c_[np.ones(SIZE), p * TIMES]


def conjugate(rows, values, noise):
    """The posterior mean and covariance of (a, b)."""
    scaled = np.asarray(rows) / np.asarray(noise)[:, None]
    covariance = np.linalg.inv(np.eye(2) + scaled.T @ scaled)
    return covariance @ scaled.T @ (np.asarray(values) / noise), covariance


def group(values=READINGS[0], noise_std=0.2, output="line", **more):
    return {"output": output, "values": np.ravel(values).tolist(), "noise_std": np.array(noise_std).tolist(), **more}


def check(answer, target, mean, covariance):
    assert answer.certified
    assert target @ mean in answer.interval
    assert answer.estimate == pytest.approx(target @ mean, abs=2e-3)
    assert answer.posterior_std == pytest.approx(np.sqrt(target @ covariance @ target), rel=0.05)


@pytest.mark.parametrize("kind", ["formula", "python"])
@pytest.mark.parametrize("noise", [0.3, NOISE, np.r_[NOISE, 2 * NOISE]], ids=["one", "each entry", "each value"])
def test_whole_readings(models, kind, noise):
    answer = models[kind].mmse({"p": 1.5}, observations=[group(READINGS, noise)], target="line[3]", confidence=0.9999)
    exact = conjugate(np.tile(design(1.5), (2, 1)), READINGS.ravel(), np.resize(noise, 2 * SIZE))
    check(answer, design(1.5)[3], *exact)
    assert (answer.target, answer.warnings) == ("line[3]", [])


@pytest.mark.parametrize("kind", ["formula", "python"])
def test_entries_arrays_and_scalars_at_several_settings(models, kind):
    observations = [
        group([0.7], 0.1, "line[7]"),
        group(at={"p": 1}),
        group([1.1], 0.3, "total"),
        group(READINGS[1]),
        group(READINGS[1], 0.5, at={"p": 2}),
        group([0.4], 0.1, "line[2]", at={"p": 1}),
    ]
    rows = [design(1.5)[7], *design(1), [1, 1], *design(1.5), *design(2), design(1)[2]]
    values = np.concatenate([each["values"] for each in observations])
    noise = np.concatenate([np.resize(each["noise_std"], len(each["values"])) for each in observations])
    answers = models[kind].mmse({"p": 1.5}, observations=observations, target="line", confidence=0.9999)
    assert [answer.target for answer in answers] == [f"line[{i}]" for i in range(SIZE)]
    for answer, target in zip(answers, design(1.5), strict=True):
        check(answer, target, *conjugate(rows, values, noise))


@pytest.mark.parametrize(
    ("target", "at", "density"),
    [("total", {}, False), ("line[5]", {}, True), ("total", {"p": 2}, False), ("b", {}, False)],
)
def test_samples_are_the_runs_and_few_are_repeated(models, folder, target, at, density):
    (folder / "rows").write_bytes(b"")
    observations = [group(at=at), group([1.1], 0.3, "total", at=at)]
    answer = models["python"].mmse({"p": 1.5}, observations=observations, target=target, density=density, seed=1)
    rows = np.fromfile(folder / "rows").reshape(-1, 3)
    assert answer.samples == len(rows)
    assert len(np.unique(rows, axis=0)) > 0.9 * len(rows)


def test_a_setting_is_one_landscape():
    outputs = {"line": "abs(a + p * b * t)", "total": "max(a, b)"}
    model = FormulaModel(space=load_spec(HEAD | {"model": FORMULA}).spec.space, outputs=outputs)
    groups = [group(), group([1], output="total"), group([1], output="line[2]"), group(at={"p": 2})]
    data = read_data(model, None, MmseRequest(parameters={"p": 1}, observations=groups))[0]
    assert len(list(Posterior(model, None, data).features())) == 2


@pytest.mark.parametrize("kind", [FormulaModel, ReducedModel])
def test_built_in_models_run_once_for_each_setting(monkeypatch, kind):
    spec = square("p * exp(w / 4)", parameters={"p": {"min": 1, "max": 2}}, random={"w": {"law": "normal"}})
    spec["model"]["outputs"]["mean"] = {"region": "all", "average": True}
    if kind is FormulaModel:
        spec["model"] = {"kind": "formula", "outputs": {"total": "p * w", "mean": "p + w"}}
    model = make_model(load_spec(spec), BuildContext()).model
    groups = [group([1], output=name, at={"p": p}) for name in ("total", "mean") for p in (1, 2)]
    data = read_data(model, None, MmseRequest(parameters={"p": 1}, observations=groups))[0]
    joint = Joint(Posterior(model, None, data), Target(model, data.parameters, *read_targets(model, "mean")))
    rows, table = [], kind.table
    monkeypatch.setattr(kind, "table", lambda *call: (rows.append(len(call[3])), table(*call))[1])
    joint.approximate(np.ones((5, 1)), max(model.sizes))
    assert sum(rows) == 5 * joint.evaluations == 10


@pytest.mark.parametrize(
    ("observed", "target", "field", "message"),
    [
        (group(np.ones(25)), "a", "observations[0].values", "has 25 numbers, but 'line' has 12 entries"),
        (group(READINGS, [1, 2]), "a", "observations[0].noise_std", "2 entries for 24 values.*each of the 12 entries"),
        (group([1, 2], [1], "total"), "a", "observations[0].noise_std", "1 entries for 2 values"),
        (group(noise_std=None), "a", "observations[0].noise_std", "no simulated likelihood for 'line'"),
        (group([1], output="line[12]"), "a", "observations[0].output", r"line\[0\] to line\[11\]"),
        (group(), "line[-1]", "target", r"line\[0\] to line\[11\]"),
    ],
)
def test_faults_are_named(models, observed, target, field, message):
    with pytest.raises(rbcv.QueryError, match=message) as caught:
        models["formula"].mmse({"p": 1}, observations=[observed], target=target)
    assert caught.value.field == field


def test_readings_that_disagree_get_a_warning(models):
    answer = models["formula"].mmse({"p": 1}, observations=[group([TIMES - 1, TIMES + 1])], target="a")
    assert answer.warnings == ["the data contradict the model: observations[0] scatters 7.1 times more than noise_std"]


def test_a_bank_is_trained_on_whole_readings(build):
    inference = {
        "targets": ["line"],
        "observations": [{"output": "line", "noise_std": [0.1, 1], "count": [1, 2]}, {"output": "line[3]"}],
        "bank": {"training": 8, "held_out": 4, "max_controls": 4, "calibration_samples": 256, "replicate_samples": 64},
    }
    model = build(HEAD | {"model": FORMULA, "inference": inference})
    assert model.info.build.inference
    assert len(model.info.example_mmse.observations[0].values) == SIZE
    answer = model.mmse({"p": 1.5}, observations=[group()], target="line[11]", confidence=0.9999)
    check(answer, design(1.5)[11], *conjugate(design(1.5), READINGS[0], np.full(SIZE, 0.2)))
