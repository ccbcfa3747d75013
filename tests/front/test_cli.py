import json
import subprocess
import sys

from support.processes import cli
from support.specs import DATA


def test_help_imports_nothing_numerical():
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "rbcv", "--help"], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "build" in run.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "numba", "fastapi", "pydantic"}


def test_the_client_imports_nothing_numerical():
    script = "import sys, rbcv, rbcv_core.queries.table; rbcv.Client, rbcv.Surface; print(*sys.modules)"
    imported = set(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split())
    assert "rbcv_core.queries.surface" in imported
    assert not imported & {"numpy", "scipy", "numba", "fastapi"}


def test_build_list_query(tmp_path):
    assert "No models" in cli("list", cwd=tmp_path).stdout
    assert "Built call version 1" in cli("build", DATA / "call.toml", cwd=tmp_path).stdout
    assert "strike in [80, 120]" in cli("list", env={"RBCV_STORE": str(tmp_path / "models_store")}).stdout
    assert "mean of price = 10.4" in cli("query", "call", "strike=100", "vol=0.2", cwd=tmp_path).stdout
    failed = cli("query", "call", "strike=100", "vol=2", cwd=tmp_path)
    assert failed.returncode == 1
    assert failed.stderr == "error: parameters.vol: must be a number from 0.1 to 0.5, got 2.0\n"


def test_the_same_seed_gives_the_same_bundle_at_any_jobs(tmp_path):
    small = "[risk]\ntraining = 24\nheld_out = 4\nmax_controls = 6\nreplicate_samples = 64"
    (tmp_path / "mine.toml").write_text(
        cli("example", "fin").stdout.replace("1 / 28", "1 / 8").replace("[risk]", small)
    )
    for seed, jobs in ((5, 1), (5, 2), (6, 2)):
        assert cli("build", "mine.toml", "--seed", seed, "--jobs", jobs, cwd=tmp_path).returncode == 0
    manifests = [json.loads((tmp_path / f"models_store/fin/{i}/manifest.json").read_text()) for i in (1, 2, 3)]
    first, same, other = (
        (m["checksums"]["arrays.safetensors"], m["banks"], m["risk_banks"], m["model"]) for m in manifests
    )
    assert first == same
    assert first[0] != other[0]


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    spec = 'name = "m"\nrandom."\u03c1" = { law = "normal" }\nmodel = { kind = "formula", outputs.y = "\u03c1" }'
    (tmp_path / "m.toml").write_text(spec, encoding="utf-8")
    run = cli("check", "m.toml", cwd=tmp_path, env={"PYTHONIOENCODING": "cp1252"})
    assert run.returncode == 0, run.stderr
    assert "| \\u03c1" in run.stdout
