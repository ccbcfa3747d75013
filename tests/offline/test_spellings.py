"""Other ways to write the same model."""

import numpy as np
import pytest

import rbcv
from rbcv_offline.spec.reading import load_spec
from support.specs import example, formula


@pytest.mark.parametrize("case", [str.upper, str.title])
def test_keywords_in_any_letter_case(case):
    def spec(case):
        fin = example("fin") | {"basis": {"measure": case("solution")}}
        fin["inference"] = {"bank": {"sampling": case("independent")}}
        fin["parameters"]["k2"]["scale"], fin["random"]["z"]["law"] = case("log"), case("uniform")
        fin["model"]["kind"] = case("diffusion")
        fin["model"]["fields"]["cooling"] |= {"kernel": case("matern"), "along": case("y"), "smoothness": 2}
        return fin

    given = spec(case)
    assert load_spec(given).spec == load_spec(spec(str.lower)).spec
    assert given == spec(case)


def test_names_and_labels_keep_their_case_and_a_wrong_keyword_is_quoted_as_typed():
    spec = formula("LOG", {"LOG": {"min": 1, "max": 2, "unit": "LOG"}})
    assert load_spec(spec).spec.parameters["LOG"].unit == "LOG"
    spec["model"]["kind"] = "FORMULAS"
    with pytest.raises(rbcv.SpecError, match="unknown kind 'FORMULAS'; did you mean 'formula'"):
        load_spec(spec)


def python_model(folder, source, **tables):
    (folder / "model.py").write_text(source)
    model = {"kind": "python", "function": f"{folder / 'model.py'}:f", "vectorised": True, "outputs": ["y", "z"]}
    loaded = load_spec(formula("") | {"model": model} | tables)
    return loaded.spec.model.locate(loaded.spec.space, folder)


@pytest.mark.parametrize("result", ["[p * w, p + w]", "list(zip(p * w, p + w))"])
@pytest.mark.parametrize("count", [1, 2, 3, 1026])
def test_a_list_of_outputs_is_never_taken_for_a_list_of_rows(tmp_path, result, count):
    model, w = python_model(tmp_path, f"def f(p, w): return {result}"), np.linspace(-1, 3, count)
    np.testing.assert_allclose(model.run(np.array([[1.5]]), w[:, None]), np.c_[1.5 * w, 1.5 + w])


def test_a_function_may_take_definitions_in_place_of_their_variables(tmp_path):
    define, w = {"g": 9.81, "force": "g * p * w", "unused": "2 * p"}, np.linspace(-1, 3, 5)
    model = python_model(tmp_path, "def f(force, g): return [force, g]", define=define)
    np.testing.assert_allclose(model.run(np.array([[2.0]]), w[:, None]), np.c_[19.62 * w, np.full(5, 9.81)])
    assert model.columns(("y",)).tolist() == [0]
    with pytest.raises(rbcv.SpecError, match="has no argument 'w'"):
        python_model(tmp_path, "def f(unused): return [unused, unused]", define=define)


def test_a_function_takes_names_as_python_spells_them_and_may_leave_out_a_constant(tmp_path):
    parameters = {"lambda": {"min": 1, "max": 2}, "c": {"min": 3, "max": 3}, "unused": {"min": 0, "max": 0}}
    tables = {"parameters": parameters, "random": {"\N{MICRO SIGN}": {"law": "normal"}}}
    model = python_model(tmp_path, "def f(lambda_, c, \N{MICRO SIGN}): return [lambda_ * c, \N{MICRO SIGN}]", **tables)
    np.testing.assert_allclose(model.run(np.array([[2.0]]), np.array([[0.5]])), [[6, 0.5]])
