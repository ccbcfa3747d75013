import json
import tomllib

import jsonschema_rs
import pytest

from rbcv_offline.spec.json_schema import schema_text
from support.specs import ROOT, formula

SPECS = [*ROOT.glob("offline/rbcv_offline/examples/*.toml"), *ROOT.glob("examples/*/*.toml")]


@pytest.fixture(scope="module")
def validator():
    return jsonschema_rs.Draft7Validator(json.loads(schema_text()))


def test_the_committed_schema_is_the_generated_one():
    same = (ROOT / "spec.schema.json").read_text() == schema_text()
    assert same, "the spec's keys have changed; run: python -m rbcv schema > spec.schema.json"


def test_every_key_is_described():
    schema = json.loads(schema_text())
    tables = {"Spec": schema, **schema["$defs"]}.items()
    keys = {f"{name}.{key}": about for name, table in tables for key, about in table.get("properties", {}).items()}
    assert [key for key, about in keys.items() if "description" not in about] == []


@pytest.mark.parametrize("path", SPECS, ids=lambda path: path.stem)
def test_an_example_is_valid_until_a_key_is_misspelt(validator, path):
    spec = tomllib.loads(path.read_text())
    validator.validate(spec)
    tables = [spec, spec["model"], *spec.get("parameters", {}).values(), *spec["random"].values()]
    for table in [*tables, *spec.get("correlations", []), *spec["model"].get("regions", {}).values()]:
        table["descripton"] = 1
        assert not validator.is_valid(spec)
        del table["descripton"]


@pytest.mark.parametrize(
    ("changes", "valid"),
    [
        ({"model": {"kind": "FORMULA", "outputs": {"a": "w", "b": 2, "c": {"expression": "w"}}}}, True),
        ({"model": {"kind": "formulas", "outputs": {"a": "w"}}}, False),
        ({"model": {"kind": "formula", "outputs": {"a": {"expresion": "w"}}}}, False),
        ({"model": {"kind": "formula", "outputs": ["a"]}}, False),
        ({"model": {"kind": "python", "function": "m:f", "outputs": ["a"]}}, True),
        ({"random": {"w": {"law": "Gumbel", "truncate": {"min": 0}}}}, True),
        ({"random": {"w": {"law": "scipy.genextreme", "c": -0.1, "loc": "p"}}}, True),
        ({"random": {"w": {"law": "normal", "loc": 1}}}, False),
        ({"random": {"w": {"law": "gauss"}}}, False),
        ({"query": {"max_samples": 1e5}}, True),
        ({"bank": {"direct_samples": 32}}, False),
    ],
)
def test_shorthands_and_limits(validator, changes, valid):
    assert validator.is_valid(formula("w") | changes) == valid
