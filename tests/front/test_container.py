"""Runs the Dockerfile's install, start and health commands without Docker, in a clean environment."""

import json
import os
import re
import shlex
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml

from support.processes import serving
from support.specs import ROOT

DOCKERFILE = (ROOT / "Dockerfile").read_text()
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
# Root may write anywhere, so as root the service drops that right before it starts.
UNPRIVILEGED = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []


def set_writable(folder, writable):
    for path in [folder, *folder.rglob("*")]:
        if not path.is_symlink():
            mode = path.stat().st_mode
            path.chmod(mode | stat.S_IWUSR if writable else mode & ~0o222)


@pytest.fixture(scope="module")
def image():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kept in re.findall(r"(?m)^!(.*)$", (ROOT / ".dockerignore").read_text()):
            if (ROOT / kept).is_dir():
                shutil.copytree(ROOT / kept, folder / "source" / kept, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(ROOT / kept, folder / "source")
        for command in re.findall(r"(?m)^RUN (.*/opt/rbcv.*)$", DOCKERFILE):
            program, *arguments = shlex.split(command.replace("/opt/rbcv", f"{folder}/opt"))
            subprocess.run(
                [sys.executable if program == "python" else program, *arguments], cwd=folder / "source", check=True
            )
        shutil.rmtree(folder / "source")
        yield folder
        set_writable(folder, True)


def test_it_serves_with_nothing_writable(image, store, stored):
    expected = stored("fin").expectation({"k2": 2, "biot": 0.5})
    shutil.copytree(store / "fin", image / "store/fin")
    set_writable(image, False)
    env = {
        "PATH": f"{image}/opt/bin:{os.environ['PATH']}",
        "HOME": str(image),
        "PYTHONPATH": "",
        "XDG_CACHE_HOME": str(image),
    }
    assert subprocess.run([*UNPRIVILEGED, "touch", image / "probe"], capture_output=True).returncode
    start = json.loads(re.search(r"(?m)^CMD (.*)$", DOCKERFILE)[1])
    with serving(image / "store", command=[*UNPRIVILEGED, *start], env=env, cwd=image) as http:
        answer = http.get("/v1/models/fin/expectation?k2=2&biot=0.5").json()
        assert answer["estimate"] == pytest.approx(expected.estimate, rel=1e-12)
        assert all(http.get(path).is_success for path in ("/", "/static/plotly.min.js", "/static/plots.js", "/docs"))
        health = json.loads(re.search(r"(?m)^HEALTHCHECK .* CMD (.*)$", DOCKERFILE)[1])
        subprocess.run(health, env=env | {"RBCV_PORT": str(http.base_url.port)}, check=True)
    assert not list((image / "opt").rglob("*.nbi"))


def test_the_compose_commands_exist_in_the_image(image):
    for name in ("builder", "scheduler", "worker"):
        program, *arguments = COMPOSE[name]["command"]
        usage = subprocess.run(
            [image / "opt/bin" / program, arguments[0], "--help"], capture_output=True, text=True
        ).stdout
        assert all(flag in usage for flag in arguments if flag.startswith("--"))
    assert "fin-bayes" in subprocess.run([image / "opt/bin/rbcv", "example"], capture_output=True, text=True).stdout
    assert COMPOSE["api"]["volumes"] == ["store:/store:ro"]
