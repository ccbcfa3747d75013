import math
import os
import shutil
import signal
import sys

import numpy as np
import pytest
from scipy.stats import norm

import rbcv
from support.processes import RBCV, cli, eventually, running, serving
from support.specs import ROOT

SPEC = """
name = "mine"
[parameters]
p = {{ min = 1, max = 2 }}
[random]
w = {{ law = "normal", size = {size} }}
[model]
kind = "python"
function = "{function}"
outputs = {outputs}
max_evaluations = {budget}
{more}
"""


def written(folder, code, function="model.py:f", outputs=("y",), budget=20_000, size=1, more=""):
    (folder / "model.py").write_text("import numpy as np\n" + code)
    spec = SPEC.format(function=function, outputs=list(outputs), budget=budget, size=size, more=more)
    (folder / "spec.toml").write_text(spec)
    return folder / "spec.toml"


def test_the_asian_option_example(build):
    model = build(ROOT / "examples/asian-option/asian.toml")
    times = np.arange(1, 33) / 32
    for strike, vol in ((100, 0.2), (110, 0.1), (92, 0.4)):
        mean, std = (
            math.log(100) + (0.05 - vol**2 / 2) * times.mean(),
            vol * np.minimum.outer(times, times).mean() ** 0.5,
        )
        d = (mean - math.log(strike)) / std
        exact = math.exp(-0.05) * (math.exp(mean + std**2 / 2) * norm.cdf(d + std) - strike * norm.cdf(d))
        point = {"strike": strike, "vol": vol}
        answer = model.expectation(point, output="geometric", confidence=0.999)
        assert exact in answer.interval
        for found in (answer, model.expectation(point, output="arithmetic")):
            assert (found.certified, found.method) == (True, "bank")
            assert found.interval.half_width < 1e-4 * found.estimate
    assert model.expectation(point, output="arithmetic", rel_tol=0.01).interval.lower > exact


@pytest.mark.parametrize(
    ("code", "more"),
    [
        ("def f(p, w): return p * w**2, w + p", ""),
        ("def f(**v): return {'z': v['w'] + v['p'], 'y': v['p'] * v['w']**2}", ""),
        ("def f(w, p): return p * w**2, w + p", "vectorised = true"),
        ("def f(w, p, unused=3):\n y = np.c_[p * w**2, w + p]\n w[:] = 0\n return y", "vectorised = true"),
    ],
)
def test_ways_to_write_a_function(build, tmp_path, code, more):
    model = build(written(tmp_path, code, outputs=("y", "z"), more=more))
    assert 1.5 in model.expectation({"p": 1.5}, confidence=0.999).interval
    posterior = model.mmse({"p": 1}, observations=[{"output": "z", "values": [3], "noise_std": 1}], confidence=0.999)
    assert posterior.certified
    assert 1.5 in posterior.interval


def test_a_module_and_thousands_of_inputs(build, tmp_path):
    (tmp_path / "pack").mkdir()
    (tmp_path / "pack/__init__.py").write_text("")
    (tmp_path / "pack/many.py").write_text("def f(p, w): return p * (w**2).mean(axis=1)")
    model = build(written(tmp_path, "", "pack.many:f", size=3000, more="vectorised = true"))
    answer = model.expectation({"p": 1.5}, confidence=0.999)
    assert answer.certified
    assert 1.5 in answer.interval


@pytest.mark.parametrize(
    ("code", "more", "message"),
    [
        ("def g(p, w): return w", "", "model.function: model.py: unknown function 'f'"),
        ("def f(p, w) return", "", "model.function: cannot import model.py: SyntaxError"),
        ("def f(p, ww): return ww", "", "did you mean 'w'"),
        ("def f(w): return w", "", "no argument 'p'"),
        ("def f(p, w): return None", "", "returned None"),
        ("def f(p, w): return [p, w]", "", r"shape \(2,\) for 1 sample"),
        ("def f(p, w): return w + np.random.default_rng().random()", "", "two different results"),
        ("def f(p, w): return w if w < 3 else np.nan", "", r"'y' is nan at p = .*, w = [3-8]\."),
        ("def f(p, w): return w / (w < 3)", "", r"failed at p = .*, w = [3-8]\..*ZeroDivisionError"),
        ("def f(p, w):\n assert (w < 3).all()\n return w", "vectorised = true", r"w = [3-8]\..*AssertionError"),
        ("def f(p, w): return max(w, 0)", "vectorised = true", "vectorised = false"),
    ],
)
def test_faults_are_named(build, tmp_path, code, more, message):
    with pytest.raises(rbcv.RbcvError, match=message):
        build(written(tmp_path, code, more=more))


COUNTED = """
import pathlib, time
def f(p, w):
    with pathlib.Path(__file__).with_name("calls").open("a") as log:
        log.write(".")
    time.sleep({pause})
    return np.exp(p * w / 4)
"""


def test_the_budget_is_forecast_and_kept(build, tmp_path):
    spec, calls = written(tmp_path, COUNTED.format(pause=0), budget=9000), tmp_path / "calls"
    assert "of a budget of 9,000" in cli("build", spec, "--forecast").stdout
    assert calls.stat().st_size < 10
    model = build(spec)
    spent = calls.stat().st_size
    assert 2000 < spent <= 9000
    assert model.expectation({"p": 1.3}, rel_tol=1e-9, max_samples=700).samples == calls.stat().st_size - spent <= 700
    with pytest.raises(rbcv.BuildError, match="max_evaluations: this build needs"):
        build(written(tmp_path, COUNTED.format(pause=0), budget=300))


def test_a_long_build_needs_a_stated_budget(build, tmp_path):
    spec = written(tmp_path, COUNTED.format(pause=0.1))
    spec.write_text(spec.read_text().replace("max_evaluations = 20000", ""))
    with pytest.raises(rbcv.BuildError, match=r"hours.*Set model.max_evaluations"):
        build(spec)


def test_a_killed_build_resumes(tmp_path):
    spec, calls = written(tmp_path, COUNTED.format(pause=0.0005), budget=6000), tmp_path / "calls"
    whole = rbcv.build(spec, tmp_path / "unbroken", jobs=2)
    needed = calls.stat().st_size
    calls.write_text("")
    with running([*RBCV, "build", spec, "--store", tmp_path / "store", "--jobs", 1]) as process:
        eventually(lambda: calls.stat().st_size > needed // 2)
        process.send_signal(signal.SIGKILL)
    assert not list((tmp_path / "store/mine").glob("[0-9]*"))
    resumed = rbcv.build(spec, tmp_path / "store", jobs=1)
    assert needed <= calls.stat().st_size < needed + 250  # At most one task, a tenth of a second, is lost.
    assert resumed.expectation({"p": 1.3}) == whole.expectation({"p": 1.3})
    assert not list((tmp_path / "store/mine").glob(".journal*"))


def test_changed_code_is_noticed(build, tmp_path, monkeypatch):
    folder = tmp_path / "code"
    folder.mkdir()
    (folder / "helper.py").write_text("SCALE = 2")
    (folder / "offset.txt").write_text("0")
    code = "import helper, pathlib\ndef f(p, w): return helper.SCALE * p * w**2 + float(pathlib.Path(__file__).with_name('offset.txt').read_text())"  # noqa: E501
    build(written(folder, code, budget=4000))
    (folder / "helper.py").write_text("SCALE = 3")
    with pytest.raises(rbcv.BundleError, match=r"code has changed.*helper.py"):
        rbcv.load("mine", tmp_path / "store")
    assert build(folder / "spec.toml").expectation({"p": 1}).estimate == pytest.approx(3, rel=0.1)

    monkeypatch.setattr(sys, "path", [path for path in sys.path if path != str(folder)])
    moved = shutil.move(folder, tmp_path / "moved")
    query = ("query", "mine", "p=1", "--store", tmp_path / "store")
    found = {"PYTHONPATH": os.pathsep.join(filter(None, [str(moved), os.environ.get("PYTHONPATH")]))}
    assert "cannot find" in cli(*query).stderr
    assert cli(*query, env=found).returncode == 0
    (moved / "offset.txt").write_text("1")
    assert "returns other values" in cli(*query, env=found).stderr


def test_the_service_runs_code_only_when_allowed(build, tmp_path):
    build(written(tmp_path, COUNTED.format(pause=0), budget=4000))
    url, before = "/v1/models/mine/expectation?p=1", (tmp_path / "calls").stat().st_size
    with serving(tmp_path / "store") as http:
        assert "--allow-code" in http.get(url).json()["detail"]
        assert "--allow-code" in http.get("/v1/models").json()["unavailable"][0]["reason"]
    assert (tmp_path / "calls").stat().st_size == before
    with serving(tmp_path / "store", "--allow-code") as http:
        assert http.get(url).json()["estimate"] == pytest.approx(math.exp(1 / 32), rel=0.01)


def test_verify(tmp_path):
    spec = written(tmp_path, "def f(p, w): return np.exp(p * w / 4)", more="vectorised = true")
    found = rbcv.verify(spec, rebuilds=4, jobs=2)
    assert found.passed
    assert all(check.conclusive for check in found.coverage)


def test_models_never_share_modules_of_one_name(tmp_path):
    models = []
    for scale in (1, 100):
        (folder := tmp_path / str(scale)).mkdir()
        (folder / "helper.py").write_text(f"SCALE = {scale}")
        spec = written(folder, "import helper\ndef f(p, w): return helper.SCALE * w**2", budget=4000)
        models.append(rbcv.build(spec, folder, jobs=1))
    assert [model.expectation({"p": 1}).estimate for model in models] == pytest.approx([1, 100], rel=0.1)
    with pytest.raises(rbcv.EvaluationError, match="at the top of the file"):
        rbcv.build(written(folder, "def f(p, w):\n import helper\n return w"), folder)


@pytest.mark.parametrize("result", ["np.ma.log(w + p)", "(np.ma.log(w + p),)", "{'y': np.ma.log(w + p)}"])
def test_a_masked_value_is_a_failure(build, tmp_path, result):
    with pytest.raises(rbcv.EvaluationError, match=r"nan at p = .*w = -"):
        build(written(tmp_path, f"def f(p, w): return {result}", more="vectorised = true"))
