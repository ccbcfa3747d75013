"""Programs as models. Most are a line of sh and awk, which start in a millisecond or two."""

import math
import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import rbcv
from rbcv_core import deadline
from rbcv_core.errors import DeadlineError
from rbcv_offline.spec.reading import load_spec
from support.processes import eventually
from support.specs import ROOT

SOLVE = """awk '{ printf "y = %.17g\\n", $1 * exp($2 / 4) }' 'my deck.in'"""
CONFIDENCE = 0.999  # Two intervals give a false alarm once in 500.


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Writes a script for y = p exp(w / 4), and gives its spec. Every path has a space."""
    for name in ("my model", "my runs"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "my model")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "my runs"))

    def write(script=SOLVE, **keys):
        Path("my solver").write_text(f"#!/bin/sh\n{script}\n")
        Path("my solver").chmod(0o755)
        Path("my deck.in").write_text("{{p}} {{w}}\n")
        model = {"command": ["./my solver"], "templates": ["my deck.in"], "outputs": {"y": {"pattern": "y ="}}}
        head = {"name": "m", "parameters": {"p": {"min": 1, "max": 2}}, "random": {"w": {"law": "normal"}}}
        return head | {"model": {"kind": "command", **model, **keys}}

    return write


def located(spec):
    loaded = load_spec(spec)
    return loaded.spec.model.full_model(loaded, [])


def run(model, *draws):
    return model.table(("y",), np.ones((1, 1)), np.array(draws, dtype=float)[:, None], 0).ravel().tolist()


def left_behind():
    return list(Path(tempfile.gettempdir()).glob("rbcv-run-*"))


def has_ended(pid_file):
    try:
        return psutil.Process(int(pid_file.read_text())).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_rounded_outputs_need_a_tolerance(program, build, tmp_path):
    spec = program(SOLVE.replace(".17g", ".5e"))
    spec["bank"] = {"max_controls": 0, "training": 2, "held_out": 4, "greedy_samples": 64, "calibration_samples": 128}
    spec["bank"] |= {"direct_samples": 256}
    with pytest.raises(rbcv.SpecError, match=r"y: the program writes only about 6 digits.*rel_tol = 5e-06"):
        build(spec)
    spec["model"]["rel_tol"] = 5e-6
    answer = build(spec, jobs=2).expectation({"p": 1.5}, confidence=CONFIDENCE)
    assert answer.certified
    assert 1.5 * math.exp(1 / 32) in answer.interval
    assert answer.error_budget.surrogate >= 7e-6
    assert not left_behind()
    with pytest.raises(rbcv.BundleError, match="--allow-code"):
        rbcv.load("m", tmp_path / "store", allow_code=False)


def test_changed_files_are_noticed_and_an_emulator_needs_none(program, build, tmp_path, monkeypatch):
    Path("table.dat").write_text("1")
    loaded = build(program(files=["table.dat"]) | {"emulator": {"runs": 100}})
    assert loaded.expectation({"p": 1.5}, runs=32).certified
    for path in map(Path, ("my deck.in", "my solver", "table.dat")):
        before = path.read_text()
        path.write_text(before + "\n")
        for model in (loaded, rbcv.load("m", tmp_path / "store")):
            with pytest.raises(rbcv.RbcvError, match=f"{path} differs"):
                model.expectation({"p": 1.25}, runs=32)
        path.write_text(before)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "my model").rename("moved")
    model = rbcv.load("m", tmp_path / "store")
    assert model.expectation({"p": 1.5}).estimate == pytest.approx(1.5 * math.exp(1 / 32), rel=1e-3)
    with pytest.raises(rbcv.RbcvError, match="cannot find"):
        model.expectation({"p": 1.5}, runs=32)
    monkeypatch.chdir("moved")
    assert rbcv.load("m", tmp_path / "store").expectation({"p": 1.5}, runs=32).certified


def test_arguments_input_environment_and_folders(program):
    Path("data/empty").mkdir(parents=True)
    Path("data/seven").write_text("7")
    script = (
        'read p w; test -d data/empty -a "$2" = \'$HOME; *\' && echo "[$p, $1, $K, $(cat data/seven)]" > out/y.json'
    )
    keys = {"files": ["data", "my solver"], "stdin": "deck", "templates": {"deck": "my deck.in"}}
    keys |= {"environment": {"K": "5"}, "outputs": {"y": {"file": "out/y.json", "size": 4, "key": "."}}}
    spec = program(script, command=["./my solver", "{{ 2 * p }}", "$HOME; *"], **keys)
    assert rbcv.check(spec, {"p": 1.5}).centre == {"y": [1.5, 3, 5, 7]}


def test_a_stale_output_is_never_read(program):
    Path("case").mkdir()
    Path("case/y.csv").write_text("y\n1\n")
    failure = rbcv.check(program("true", files=["case"], outputs={"y": {"file": "case/y.csv"}})).failure
    assert "it wrote no case/y.csv" in failure


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (f"{SOLVE}; seq 5000 >&2; exit 3", r"at p = 1.0, w = 0.5: .*status 3\nThe end of its stderr:\n  4989\n"),
        ("kill -KILL $$", "ended by signal 9"),
        ("echo no convergence", "(?s)cannot read 'y' from its stdout.*no convergence"),
        ("echo y = NaN", "'y' is nan at p = 1.0, w = 0.5"),
    ],
)
def test_a_failure_shows_its_input(program, script, message):
    with pytest.raises(rbcv.EvaluationError, match=message):
        run(located(program(script)), 0.5)
    assert not left_behind()


def test_a_failed_folder_can_be_kept(program):
    failure = rbcv.check(program("exit 1", keep_failed=True), {"p": 2}).failure
    (folder,) = left_behind()
    assert str(folder) in failure
    assert (folder / "run/my deck.in").read_text() == "2.0 0.0\n"


def test_a_failing_sample_is_found_without_repeating_runs(program, tmp_path):
    script = f"echo >> '{tmp_path}/log'; grep -q ' 0.875' 'my deck.in' && exit 1; {SOLVE}"
    with pytest.raises(rbcv.EvaluationError, match=r"w = 0\.875"):
        run(located(program(script, concurrency=2)), *np.arange(8) / 8)
    assert (tmp_path / "log").read_text() == "\n" * 8


def test_a_timeout_and_a_deadline_end_the_whole_group(program, tmp_path):
    script = f"trap '' TERM; sleep 100 & echo $! > '{tmp_path}/pid'; wait"
    with pytest.raises(rbcv.EvaluationError, match="did not end within 1 s"):
        run(located(program(script, timeout=1)), 0)
    eventually(lambda: has_ended(tmp_path / "pid"), 20)
    (tmp_path / "pid").unlink()
    model = located(program(script))
    with deadline.until(time.monotonic() + 1), pytest.raises(DeadlineError):
        run(model, 0)
    eventually(lambda: has_ended(tmp_path / "pid") and not left_behind(), 20)


def test_runs_overlap(program, tmp_path):
    """Each waits until three have started."""
    script = f"echo >> '{tmp_path}/log'; until [ $(wc -l < '{tmp_path}/log') -ge 3 ]; do sleep 0.01; done; {SOLVE}"
    assert run(located(program(script, concurrency=3, timeout=30)), 0, 4, 8) == pytest.approx(np.exp([0, 1, 2]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": "solver deck"}, "no shell splits it"),
        ({"command": ["solver -i deck"]}, "no program 'solver -i deck' on PATH.*item of its own"),
        ({"command": ["./my deck.in"]}, "is not executable"),
        ({"templates": ["deck"]}, "model.templates: there is no file"),
        ({"templates": [], "command": ["./my solver", "{{p}}"]}, "no template or argument uses 'w'"),
        ({"files": ["mesh"]}, "model.files: there is no file or folder"),
        ({"files": {"../up": "my solver"}}, "inside the run's folder"),
        ({"stdin": "deck"}, "is not among"),
        ({"outputs": {"y": {"file": "../y.csv"}}}, "inside the run's folder"),
        ({"outputs": {"y": {"file": "my deck.in"}}}, "is a template"),
        ({"outputs": {"y": {"pattern": "y ("}}}, "not a regular expression"),
        ({"outputs": {"y": {"pattern": "y", "column": 0}}}, "only one of column and pattern"),
    ],
)
def test_bad_specs(program, keys, message):
    with pytest.raises(rbcv.SpecError, match=message):
        rbcv.check(program(**keys))


def test_the_circuit(build):
    if not shutil.which("ngspice"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no ngspice on PATH")
    path, omega = ROOT / "examples/rlc-filter/filter.toml", 2e3 * np.pi * np.arange(1, 9)
    centre = (1 - omega**2 * 1e-9) ** 2 + (omega * 470e-7) ** 2
    found = rbcv.check(path).centre
    assert found["attenuation"] == pytest.approx(centre, rel=1e-12)
    assert found["gain"] == pytest.approx(centre[4] ** -0.5, rel=1e-12)

    # The mean of (1 - w^2 L C)^2 + (w R C)^2, from the parts' second moments.
    r2, l2, c2 = 470**2 * (1 + 0.05**2 / 3), 1e-4 * (1 + 0.1**2 / 3), 1e-14 * (1 + 0.03**2)
    exact = 1 - 2 * omega[4] ** 2 * 1e-9 + omega[4] ** 4 * l2 * c2 + omega[4] ** 2 * r2 * c2
    model = build(path)
    assert model.expectation(output="attenuation[4]").estimate == pytest.approx(exact, rel=1e-4)
    answer = model.expectation(output="attenuation[4]", runs=32, confidence=CONFIDENCE)
    assert answer.certified
    assert exact in answer.interval
    assert answer.interval.half_width < 1e-4 * exact
