import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import rbcv
from rbcv_core.storage.store import Store
from support.processes import eventually, serving
from support.specs import formula

URL = "/v1/models/model/expectation?p=1"


def test_versions_come_and_go_while_serving(build, tmp_path):
    store = tmp_path / "store"
    with serving(store, "--poll-seconds", 0.05) as http:
        assert http.get("/v1/models").json() == {"models": [], "unavailable": []}
        build(formula("p * w**2"))
        first = eventually(lambda: (reply := http.get(URL)).is_success and reply)
        tag = {"if-none-match": first.headers["etag"]}
        assert http.get(URL, headers=tag).status_code == 304

        build(formula("2 * p * w**2"))
        eventually(lambda: http.get(URL, headers=tag).status_code == 200)
        assert http.get(URL).json()["estimate"] == pytest.approx(2, rel=0.01)
        assert http.get(f"{URL}&version=1").json()["estimate"] == first.json()["estimate"]

        manifest = json.loads((store / "model/2/manifest.json").read_text())
        damages = {
            3: ("arrays.safetensors", b"short", "truncated"),
            4: ("manifest.json", json.dumps(manifest | {"description": "x"}).encode(), "altered"),
            5: ("manifest.json", json.dumps(manifest | {"format_version": 99}).encode(), "upgrade rbcv"),
        }
        for version, (name, content, _) in damages.items():
            shutil.copytree(store / "model/2", tmp_path / "staged")
            (tmp_path / "staged" / name).write_bytes(content)
            (tmp_path / "staged").rename(store / "model" / str(version))
        listed = eventually(lambda: len((found := http.get("/v1/models").json())["unavailable"]) == 3 and found)
        assert all(damages[entry["version"]][2] in entry["reason"] for entry in listed["unavailable"])
        assert listed["models"][0]["versions"] == [1, 2]
        assert http.get(URL).json()["version"] == 2
        assert "truncated" in http.get(f"{URL}&version=3").json()["detail"]
        errors = [line for line in map(json.loads, http.process.output().splitlines()) if line["level"] == "error"]
        assert len(errors) == 3

        shutil.copy(store / "model/2/arrays.safetensors", store / "model/3")
        eventually(lambda: http.get(URL).json()["version"] == 3)
        for version in (2, 3):
            shutil.rmtree(store / "model" / str(version))
        eventually(lambda: http.get(URL).json()["version"] == 1)
        shutil.rmtree(store / "model")
        eventually(lambda: http.get(URL).status_code == 404)


@pytest.fixture
def published(build, tmp_path):
    build(formula("p * w**2"))
    store = Store(tmp_path / "store")
    return store, store.read("model", 1)


def test_builds_of_one_name_at_once_each_get_a_version(published):
    store, bundle = published
    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(store.publish, [bundle] * 24)) == list(range(2, 26))
    assert all(store.read("model", version).checksum == bundle.checksum for version in range(2, 26))


def test_a_full_disk_leaves_the_store_whole(published, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    store, bundle = published
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rbcv.BundleError, match="No space left"):
        store.publish(bundle)
    assert sorted(path.name for path in (store.path / "model").iterdir()) == [".highest-1", "1"]


def test_a_kill_while_writing_leaves_the_store_whole(published):
    store, bundle = published
    script = (
        "import os, sys; from rbcv_core.storage.store import Store; store = Store(sys.argv[1]);"
        "os.fsync = lambda _: os.kill(os.getpid(), 9); store.publish(store.read('model', 1))"
    )
    assert subprocess.run([sys.executable, "-c", script, store.path]).returncode == -9
    assert store.versions("model") == [1]
    (abandoned,) = (store.path / "model").glob(".staging-*")
    os.utime(abandoned, (0, 0))
    assert store.publish(bundle) == 2
    assert not abandoned.exists()
