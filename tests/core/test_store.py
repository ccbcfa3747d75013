import json
import shutil

import pytest

import rbcv
from support.specs import formula


@pytest.fixture
def folder(build, tmp_path):
    build(formula("p * w**2"))
    return tmp_path / "store" / "model" / "1"


def test_versions_count_up_and_old_ones_stay(build, folder):
    assert build(formula("2 * p * w**2")).version == 2
    model = rbcv.load("model", folder.parents[1])
    assert model.info.versions == [1, 2]
    assert model.expectation({"p": 1}).estimate == pytest.approx(2, rel=0.01)
    assert model.expectation({"p": 1}, version=1).estimate == pytest.approx(1, rel=0.01)
    with pytest.raises(rbcv.UnknownModelError, match="no version 3"):
        model.expectation({"p": 1}, version=3)
    assert sorted(path.name for path in folder.parent.glob("[0-9]/*")) == 2 * ["arrays.safetensors"] + 2 * [
        "manifest.json"
    ]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("arrays.safetensors", lambda data: data[:-8], "truncated or was altered"),
        ("arrays.safetensors", lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        ("manifest.json", lambda data: data[:100], "truncated or not JSON"),
        ("manifest.json", lambda data: data.replace(b"w**2", b"w**3"), "altered"),
        ("manifest.json", lambda data: json.dumps(json.loads(data) | {"format_version": 99}).encode(), "upgrade"),
    ],
)
def test_damage_is_named(folder, name, damage, message):
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(rbcv.BundleError, match=f"model version 1: .*{message}"):
        rbcv.load("model", folder.parents[1])


def test_windows_line_endings_are_no_damage(folder):
    manifest = folder / "manifest.json"
    manifest.write_bytes(manifest.read_bytes().replace(b"\n", b"\r\n"))
    assert rbcv.load("model", folder.parents[1]).expectation({"p": 1}).certified


@pytest.mark.parametrize("name", ["modle", "../store/model"])
def test_unknown_model(folder, name):
    with pytest.raises(rbcv.UnknownModelError, match="Choose from: model"):
        rbcv.load(name, folder.parents[1])


def test_a_removed_version_keeps_its_number(build, folder):
    build(formula("w**2"))
    shutil.rmtree(folder.with_name("2"))
    assert build(formula("w**2")).version == 3


def test_a_store_that_is_a_file(folder):
    with pytest.raises(rbcv.BundleError, match="is a file"):
        rbcv.load("model", folder / "manifest.json")
