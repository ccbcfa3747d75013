"""Emulators, on y = p exp(q x) + u with x normal (std 0.5) and u uniform on [0, 1], whose moments have closed forms."""

import math
import shutil

import numpy as np
import pytest

import rbcv
from support.processes import cli, serving
from support.specs import decay, decay_mean, formula, square

PARAMETERS = {"p": {"min": 1, "max": 3}, "q": {"min": 0.2, "max": 0.8}}
RANDOM = {"x": {"law": "normal", "std": 0.5}, "u": {"law": "uniform", "min": 0, "max": 1}}
POINT, SURE = {"p": 2, "q": 0.5}, {"confidence": 0.9999}
SOURCE = """
import math, pathlib

def model(p, q, x, u):
    with (pathlib.Path(__file__).parent / "calls").open("a") as log:
        log.write(".")
    return p * math.exp(q * x) + u
"""


def mean(p, q):
    return p * np.exp(q * q / 8) + 0.5


def variance(p, q):
    return p * p * math.exp(q * q / 4) * math.expm1(q * q / 4) + 1 / 12


def emulated(spec, runs):
    return {key: value for key, value in spec.items() if key != "bank"} | {"emulator": {"runs": runs}}


def simulator(folder, runs):
    (folder / "code").mkdir(exist_ok=True)
    (folder / "code" / "slow.py").write_text(SOURCE)
    model = {"kind": "python", "function": f"{folder / 'code' / 'slow.py'}:model", "outputs": ["y"]}
    return {"name": "slow", "parameters": PARAMETERS, "random": RANDOM, "model": model, "emulator": {"runs": runs}}


def calls(folder):
    return (folder / "code" / "calls").stat().st_size


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("emulated")
    rbcv.build(simulator(folder, 400), folder / "store", jobs=1)
    assert 390 < calls(folder) <= 400
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return rbcv.load("slow", folder / "store")


def test_answers_hold_and_make_no_run(folder, model):
    before, slope = calls(folder), math.exp(1 / 32)
    for statistic, value in (
        ("mean", mean(**POINT)),
        ("variance", variance(**POINT)),
        ("std", variance(**POINT) ** 0.5),
    ):
        answer = model.expectation(POINT, statistic=statistic)
        assert (answer.guarantee, answer.certified, answer.samples) == ("emulated", True, 0)
        assert value in answer.interval
        assert answer.interval.half_width < 1e-3 * value
    gradient = model.expectation(POINT, gradient=True).gradient
    assert slope in gradient["p"].interval
    assert slope / 4 in gradient["q"].interval
    assert gradient["q"].interval.half_width < 0.01
    indices = model.sensitivity(POINT)
    assert indices.guarantee == "emulated"
    assert 1 / 12 / variance(**POINT) in indices.indices["u"].total.interval
    assert indices.converged
    surface = model.surface({"p": {"count": 9}, "q": {"count": 7}})
    assert surface.guarantee == "emulated"
    assert surface.estimate == pytest.approx(mean(*np.ix_(surface.axes["p"], surface.axes["q"])), rel=1e-4)
    best = model.optimum({"q": 0.5}, maximise="y", subject_to=[{"statistic": "variance", "at_most": variance(**POINT)}])
    assert best.feasible
    assert 1.99 < best.parameters["p"] < 2
    assert "give `runs`" in best.warnings[0]
    assert calls(folder) == before


def test_runs_give_an_ordinary_interval_from_so_many_runs(folder, model):
    model.expectation(POINT, runs=32)  # The first also tries the fingerprint.
    for statistic, value in (("mean", mean(**POINT)), ("variance", variance(**POINT))):
        before, answer = calls(folder), model.expectation(POINT, statistic=statistic, runs=32, **SURE)
        assert calls(folder) - before == answer.samples == 32
        assert (answer.guarantee, answer.certified) == ("calibrated", True)
        assert value in answer.interval
        assert answer.interval.half_width < 1e-3 * value
        assert answer.unseen_probability > 1 - 1e-4 ** (1 / 32)  # Widened draws are thinner at the centre.
    surface = model.surface({"p": [1, 3]}, {"q": 0.5}, runs=32, **SURE)
    assert surface.samples == 64
    assert surface.lower[1] < mean(3, 0.5) < surface.upper[1]
    before, indices = calls(folder), model.sensitivity(POINT, runs=128, **SURE)
    assert calls(folder) - before == 128
    assert 1 / 12 / variance(**POINT) in indices.indices["u"].first.interval
    before, answer = calls(folder), model.expectation(POINT, gradient=True, runs=1280, rel_tol=1e-9, **SURE)
    assert calls(folder) - before == answer.samples <= 1280
    assert math.exp(1 / 32) in answer.gradient["p"].interval


def test_runs_correct_a_poor_emulator(build):
    """A polynomial cannot follow sin(200 p), so only real runs can tell the mean at one point."""
    model = build(emulated(formula("sin(200 * p) + w"), 100))
    assert model.expectation({"p": 1.5}).interval.half_width > 0.9
    answer = model.expectation({"p": 1.5}, runs=64, **SURE)
    assert math.sin(300) in answer.interval
    assert answer.interval.half_width < 0.9


def test_a_larger_build_reuses_the_runs_but_not_another_models(tmp_path):
    rbcv.build(simulator(tmp_path, 150), tmp_path / "store", jobs=1)
    again = rbcv.build(simulator(tmp_path, 300), tmp_path / "store", jobs=1)
    assert calls(tmp_path) <= 300 + 9 + 15  # The second build repeats the checks of the model, and some runs.
    fresh = rbcv.build(simulator(tmp_path, 300), tmp_path / "other", jobs=1)
    assert again.expectation(POINT).interval == fresh.expectation(POINT).interval

    spec = simulator(tmp_path, 300)
    (tmp_path / "code" / "slow.py").write_text(SOURCE.replace("+ u", "+ u + 1"))
    assert mean(**POINT) + 1 in rbcv.build(spec, tmp_path / "store", jobs=1).expectation(POINT).interval


def test_it_serves_without_the_models_files_or_leave_to_run_them(tmp_path):
    rbcv.build(simulator(tmp_path, 100), tmp_path / "store", jobs=1)
    shutil.rmtree(tmp_path / "code")
    with serving(tmp_path / "store") as http:
        answer = http.get("/v1/models/slow/expectation", params=POINT).json()
        refused = http.get("/v1/models/slow/expectation", params=POINT | {"runs": 32})
    assert answer["guarantee"] == "emulated"
    assert answer["interval"]["lower"] < mean(**POINT) < answer["interval"]["upper"]
    assert refused.status_code == 422
    assert "--allow-code" in refused.json()["detail"]
    assert "certified, emulated" in cli("query", "slow", "p=2", "q=0.5", "--store", tmp_path / "store").stdout
    with pytest.raises(rbcv.QueryError, match=r"needs the real model.*slow\.py"):
        rbcv.load("slow", tmp_path / "store").expectation(POINT, runs=32)


def test_a_confidence_beyond_the_held_out_runs_names_the_runs_that_give_it(model, build):
    with pytest.raises(rbcv.QueryError, match=r"at most 0\.976.*emulator\.runs = 960") as refusal:
        model.expectation(POINT, confidence=0.99)
    assert refusal.value.field == "confidence"
    assert 1.5 in build(emulated(formula("p + w"), 960)).expectation({"p": 1.5}, confidence=0.99).interval


@pytest.mark.parametrize("jump", ["where(u > p - 1, 1, 0)", "where(p > 1.6, 1, 0) + u"])
def test_coverage_over_rebuilds_and_random_queries_at_a_jump(build, jump):
    """20 rebuilds with 20 groups each cover 20 / 21 on average, with a standard error of at most 0.012."""
    exact = {"where(u > p - 1, 1, 0)": lambda p: 2 - p}.get(jump, lambda p: (p > 1.6) + 0.5)
    held, spec = [], emulated(formula(jump, random={"u": RANDOM["u"]}), 150)
    for seed in range(20):
        values = np.sort(np.random.default_rng(seed).uniform(1, 2, 200))
        found = build(spec, seed=seed).surface({"p": {"values": values}})
        held.append((found.lower <= exact(values)) & (exact(values) <= found.upper))
    assert np.mean(held) > 20 / 21 - 3 * 0.012


def test_a_field(build):
    spec, times = decay([0.5, 1, 2]), np.array([0.5, 1, 2])
    spec["parameters"].pop("t")
    model = build(emulated(spec | {"define": {"t": times.tolist()}}, 200))
    for found in (model.field({"p": 1.5}), model.field({"p": 1.5}, runs=32, **SURE)):
        assert (found.lower <= decay_mean(1.5, times)).all()
        assert (decay_mean(1.5, times) <= found.upper).all()
        assert np.max(np.subtract(found.upper, found.lower)) < 1e-3


def test_a_reduced_model_and_models_without_parameters_or_inputs(build):
    """The square's output is c / k for a constant c, so its mean over k in [1, 2] is c log 2."""
    uniform = {"k": {"law": "uniform", "min": 1, "max": 2}}
    constant = build(square()).expectation().estimate
    assert constant * math.log(2) in build(emulated(square("k", random=uniform), 100)).expectation(**SURE).interval
    plain = build(emulated(formula("exp(p)", random={}), 100))
    assert math.exp(1.3) in plain.expectation({"p": 1.3}).interval
    assert plain.expectation({"p": 1.3}, statistic="std").interval.upper == 0
    assert math.exp(1.3) in plain.expectation({"p": 1.3}, runs=32).interval


def test_refusals(model, build):
    with pytest.raises(rbcv.QueryError, match="no emulator"):
        build(formula("p + w")).expectation({"p": 1}, runs=32)
    with pytest.raises(rbcv.QueryError, match="proves nothing"):
        model.expectation(POINT, guarantee="proved")
    with pytest.raises(rbcv.QueryError, match="runs: the indices of 2 inputs take at least 128"):
        model.sensitivity(POINT, runs=32)
    with pytest.raises(rbcv.EvaluationError, match="outside its bounds"):
        build(emulated(formula({"expression": "p + w", "bounds": [0, 1]}), 100))


def test_runs_that_miss_a_jump_which_the_build_saw_still_cover_it(build):
    """32 runs miss it half of the time. At a true rate of 5%, over 6 of 30 intervals miss for one seed in 1,700."""
    model = build(emulated(formula("where(u > 0.98, 3, 0) + p * x", random=RANDOM), 1000))
    exact = math.sqrt(9 * 0.02 * 0.98 + 1.5**2 / 4)
    answers = [model.expectation({"p": 1.5}, statistic="std", runs=32, seed=seed) for seed in range(30)]
    assert sum(answer.certified and exact in answer.interval for answer in answers) >= 24


def test_runs_are_not_reused_after_a_file_that_the_model_reads_has_changed(tmp_path):
    spec, data = simulator(tmp_path, 100), tmp_path / "load.txt"
    source = f"def model(p, q, x, u):\n    return p + float(open({str(data)!r}).read()) * max(u - 0.95, 0)\n"
    (tmp_path / "code" / "slow.py").write_text(source)
    for load in (0, 400):
        data.write_text(str(load))
        model = rbcv.build(spec, tmp_path / "store", jobs=1)
    assert "no run is reused" in model.info.build.notes[-1]
    assert 2 + 400 * 0.05**2 / 2 in model.expectation(POINT).interval


def test_an_event_that_few_held_out_groups_met_still_counts(build):
    random = dict.fromkeys("uv", RANDOM["u"])
    model = build(emulated(formula("p + u + where(abs(v - 0.4) < 0.004, 5, 0)", random=random), 2000))
    band = 25 * 0.008 * 0.992
    answer = model.expectation({"p": 1.5}, statistic="std")
    assert answer.certified
    assert math.sqrt(1 / 12 + band) in answer.interval
    assert band / (1 / 12 + band) in model.sensitivity({"p": 1.5}).indices["v"].total.interval


def test_a_ripple_that_the_emulator_lacks_leaves_the_mean_but_no_derivative(build):
    answer = build(emulated(formula("p + w / 10 + sin(300 * p) / 1000"), 300)).expectation({"p": 1.5}, gradient=True)
    assert answer.certified
    assert not answer.gradient["p"].certified


def test_neither_an_offset_nor_a_tiny_scale_hides_a_spread(build):
    assert not build(emulated(formula("1e11 + p + exp(2.5 * w)"), 300)).expectation({"p": 1}, statistic="std").certified
    assert 1.5e-170 in build(emulated(formula("1e-170 * p * w"), 100)).expectation({"p": 1.5}, statistic="std").interval


def test_runs_lose_nothing_of_an_exact_emulator(build):
    model = build(emulated(formula("p * w * w"), 100))
    for statistic, value in (("mean", 1.5), ("variance", 4.5)):
        answer = model.expectation({"p": 1.5}, statistic=statistic, runs=32, **SURE)
        assert value in answer.interval
        assert answer.interval.half_width < 1e-8


def test_a_poor_emulator_guides_no_quantile(build):
    answer = build(emulated(formula("sin(50 * w) + p / 9"), 100)).expectation(
        {"p": 1.5}, statistic="quantile", level=0.9, runs=128
    )
    assert not answer.certified
    assert "over half" in answer.warnings[0]


def test_runs_reach_the_tail_of_a_skewed_output(build):
    """At a true rate of 5%, over 7 of 40 intervals miss for one seed in 1,400."""
    exact, held = math.sqrt(math.expm1(1) * math.e), 0
    for seed in range(8):
        model = build(emulated(formula("exp(p * w / 2)"), 100), seed=seed)
        held += sum(exact in model.expectation({"p": 2}, statistic="std", runs=32, seed=i).interval for i in range(5))
    assert held >= 33
