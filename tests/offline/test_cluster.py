import json
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from distributed import Client

import rbcv
from support.processes import cli, eventually, free_port, running
from support.specs import example

DASK = [sys.executable, "-m", "dask"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A real scheduler and two worker processes, all on loopback."""
    port, folder = free_port(), tmp_path_factory.mktemp("dask")
    address, quiet = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with ExitStack() as stack:
        stack.enter_context(running([*DASK, "scheduler", "--port", port, *quiet], cwd=folder))
        worker = [*DASK, "worker", address, "--nthreads", 1, "--no-nanny", *quiet]
        workers = [stack.enter_context(running(worker, cwd=folder)) for _ in range(2)]
        client = stack.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield address, client, workers


def finished_tasks(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count).values()


def checksums(store):
    manifests = sorted(store.glob("fin/*/manifest.json"))
    return [json.loads(path.read_text())["checksums"]["arrays.safetensors"] for path in manifests]


def test_a_python_model_on_the_cluster(cluster, tmp_path):
    (tmp_path / "model.py").write_text("import time\ndef f(w):\n time.sleep(2e-4)\n return w**2")
    spec = 'name = "m"\nrandom.w.law = "normal"\nmodel = {kind = "python", function = "model.py:f", outputs = ["y"], max_evaluations = 4000}'  # noqa: E501
    (tmp_path / "m.toml").write_text(spec)
    before = sum(finished_tasks(cluster[1]))
    assert cli("build", "m.toml", "--scheduler", cluster[0], cwd=tmp_path).returncode == 0
    assert sum(finished_tasks(cluster[1])) > before
    local = rbcv.build(tmp_path / "m.toml", tmp_path / "local", jobs=1)
    assert rbcv.load("m", tmp_path / "models_store").expectation() == local.expectation()


def test_a_command_on_the_cluster(cluster, tmp_path):
    script = "sleep 0.02; echo y; echo {{ exp(w) }}"
    model = {"kind": "command", "command": ["sh", "-c", script], "outputs": ["y"]}
    spec = {"name": "m", "random": {"w": {"law": "normal"}}, "model": model, "emulator": {"runs": 100}}
    before = sum(finished_tasks(cluster[1]))
    remote = rbcv.build(spec, tmp_path, scheduler=cluster[0])
    assert sum(finished_tasks(cluster[1])) > before
    assert remote.expectation() == rbcv.build(spec, tmp_path / "local", jobs=1).expectation()


def test_a_cluster_builds_the_same_bundle_even_if_a_worker_dies(cluster, tmp_path):
    address, client, workers = cluster
    spec = example("fin") | {"basis": {"batch": 2}}
    spec["model"]["mesh"]["step"] = 0.125
    rbcv.build(spec, tmp_path, jobs=1)
    rbcv.build(spec, tmp_path, scheduler=address)
    assert min(finished_tasks(client)) > 10

    before = sum(finished_tasks(client))
    with ThreadPoolExecutor(1) as pool:
        building = pool.submit(rbcv.build, spec, tmp_path, scheduler=address)
        eventually(lambda: sum(finished_tasks(client)) > 1.3 * before)
        assert not building.done()
        workers[0].kill()
        building.result(timeout=300)
    first, *others = checksums(tmp_path)
    assert others == [first, first]
