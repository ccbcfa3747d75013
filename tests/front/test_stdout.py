"""Whatever a model prints, and however, a command's standard output holds only its result."""

import ast
import csv
import json

import pytest

from support.processes import cli
from support.specs import ROOT

MODEL = """
import atexit, ctypes, os, sys, time

print("chatter at import")
atexit.register(print, "chatter at exit")
os.system("echo chatter from a child")

def f(p, w):
    print("chatter from Python")
    print("chatter from the first stream", file=sys.__stdout__)
    ctypes.CDLL(None).puts(b"chatter from C")
    if "loky" in " ".join(sys.orig_argv):
        print("chatter from a worker", flush=True)
    time.sleep(0.02 if "build" in sys.argv else 0)  # Only a slow model is worth a worker.
    return p + w
"""
SPEC = """
name = "m"
parameters.p = { min = 0, max = 1 }
random.w.law = "normal"
model = { kind = "python", function = "model.py:f", outputs = ["y"] }
emulator.runs = 100
"""


def test_a_model_prints_to_standard_error(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "m.toml").write_text(SPEC)
    built = cli("build", "m.toml", "--jobs", 2, cwd=tmp_path)
    assert "Built m version 1" in built.stdout
    assert "chatter" not in built.stdout
    assert "chatter from a worker" in built.stderr

    query = cli("query", "m", "p=0.5", "--runs", 32, "--json", cwd=tmp_path)
    assert json.loads(query.stdout)["estimate"] == pytest.approx(0.5, abs=0.01)
    for source in ("at import", "at exit", "from a child", "from Python", "from the first stream", "from C"):
        assert f"chatter {source}" in query.stderr

    surface = cli("surface", "m", "--axis", "p:2", "--out", "/dev/stdout", cwd=tmp_path)
    assert surface.returncode == 0, surface.stderr[-500:]
    assert [float(row["p"]) for row in csv.DictReader(surface.stdout.splitlines())] == [0, 1]


def test_commands_write_their_results_with_echo():
    for path in (ROOT / "rbcv/cli").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "print":
                assert "file" in [keyword.arg for keyword in node.keywords], f"{path.name}, line {node.lineno}"
