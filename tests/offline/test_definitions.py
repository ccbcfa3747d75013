"""Definitions, constant parameters and names, from a spec to an answer. Expected values are closed forms."""

import math

import numpy as np
import pytest

from rbcv_core.errors import BuildError, QueryError, SpecError
from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.expressions import entry_of
from rbcv_core.variables.space import Space
from rbcv_offline.designs import parameter_grid
from support.processes import serving
from support.specs import bar, formula

RATE = {"k": {"law": "uniform", "min": 0, "max": "p"}}


def near(answer, exact):
    """Within twice a 95% interval, which a right one misses with a chance of 1e-4."""
    return answer.certified and abs(answer.estimate - exact) <= 2 * answer.interval.half_width + 1e-12


def chain(step, count, start=1):
    return {"s0": start} | {f"s{i + 1}": step.format(s=f"s{i}") for i in range(count)}


def test_definitions_come_in_any_order_and_serve_laws_and_outputs(build):
    define = {"mean": "mean(load)", "load": "weights * w**2", "weights": [1, 2, 6], "spread": "p * g", "g": 2}
    spec = formula("mean + g", random={"w": {"law": "normal", "std": "spread"}}, define=define)
    assert near(build(spec).expectation({"p": 1.5}), 3 * 9 + 2)


@pytest.mark.parametrize(
    ("define", "message"),
    [
        ({"a": "b + 1", "b": "c", "c": "2 * a"}, "define.a: is defined by itself: a uses b uses c uses a"),
        ({"a": "a"}, "define.a: is defined by itself"),
        ({"a": "2 * aera", "area": "p"}, "define.a: unknown name 'aera'; did you mean 'area'"),
        ({"p": 1}, "define.p: is also the name of a parameter"),
        ({"w": 1}, "define.w: is also the name of a random input"),
        ({"x1": 1, "x₁": 2}, "define.x₁: is also the name of a definition, spelt 'x1'"),
        ({"x²": 1}, "define.x²: a name is"),
        ({"pi": 3}, "define.pi: .*reserved"),
        (chain("[*{s}, *{s}]", 40), "define.s17: a vector may have at most"),
        (chain("max({s} * w, p) - {s}", 400) | {"y": "s400"}, "define: at .* more jumps and kinks"),
    ],
)
def test_refusals_name_the_key(build, define, message):
    with pytest.raises(SpecError, match=message):
        build(formula("y" if "y" in define else "p * w", define=define))


def test_a_long_chain_of_steps_is_read_once(build):
    """Euler's method for s' = -k s gives (1 - k / n)^n, and each step uses the last one twice."""
    steps = 400
    spec = formula(f"s{steps}", random=RATE, define=chain(f"{{s}} - k * {{s}} / {steps}", steps))
    exact = steps / (steps + 1) * (1 - (1 - 1.5 / steps) ** (steps + 1)) / 1.5
    assert near(build(spec).expectation({"p": 1.5}), exact)


def test_a_chain_of_vectors_has_entries_and_enclosures():
    define = chain("({s} + {s}[::-1]) / 2", 1200, start="x")
    space = Space(parameters={"x": {"min": 1, "max": 3, "size": 2}}, inputs={}, definitions=define)
    entry = entry_of(space.scope["s1200"], 1)
    assert entry.evaluate({"x": np.array([[1.0, 2.0]])}).item() == 1.5
    assert np.ravel(Encloser(space)(entry)).tolist() == [1, 3]


def test_a_constant_parameter(build):
    parameters = {"c": {"min": 3, "max": 3, "scale": "log", "size": 2}, "p": {"min": 1, "max": 2}}
    model = build(formula("sum(c) * p * w**2", parameters))
    answer = model.expectation({"p": 1.5})
    assert near(answer, 9)
    assert answer.parameters == {"c": [3, 3], "p": 1.5}
    assert model.expectation(answer.parameters).estimate == answer.estimate
    assert model.surface({"p": {"count": 3}}).parameters == {"c": [3, 3]}
    with pytest.raises(QueryError, match=r"parameters\.c: must be the constant 3"):
        model.expectation({"p": 1.5, "c": 4})
    with pytest.raises(QueryError, match=r"axes\.c: is the constant 3"):
        model.surface({"c": {"count": 3}}, {"p": 1.5})
    assert len(parameter_grid(Space(parameters=parameters, inputs={}), 5)) == 5


def test_a_diffusion_model_takes_definitions_and_constants(build):
    spec = bar("base", "2 * base", {"u": {"law": "uniform", "min": 1, "max": 2}}, define={"base": "c * u", "n": 2})
    spec["parameters"] = {"c": {"min": 4, "max": 4}}
    spec["model"] |= {"mesh": {"step": "1 / (n * c)"}, "estimate_model_error": True}
    answer = build(spec).expectation()
    assert near(answer, (0.875 + 0.125 / 2) * math.log(2) / 4)
    assert answer.estimated_model_error.mesh < 1e-9
    spec["model"]["mesh"] = {"step": "base"}
    with pytest.raises(SpecError, match=r"model\.mesh\.step: must be a constant, but 'base' depends on 'u'"):
        build(spec)


def test_names_are_those_of_the_paper(build):
    micro, mu = "\u00b5", "\u03bc"
    parameters = {name: {"min": 1, "max": 2} for name in (micro, "lambda", "floor")}
    spec = formula("", parameters, {"x₁": {"law": "normal", "mean": mu}}, define={"Δt": "lambda * floor(floor)"})
    spec["model"]["outputs"] = {"τ": "Δt * x1"}
    answer = build(spec).expectation({mu: 1.5, "lambda": 2, "floor": 1.5}, output="τ")
    assert near(answer, 3)
    assert list(answer.parameters) == list(parameters)


def test_names_pass_through_urls_and_csv(build, tmp_path):
    spec = formula("", {"Δt": {"min": 1, "max": 2}, "c": {"min": 2, "max": 2}})
    spec["model"]["outputs"] = {"τ": "c * Δt + w"}
    build(spec)
    with serving(tmp_path / "store") as http:
        url, asked = "/v1/models/model/expectation", {"Δt": 1.5, "output": "τ"}
        reply = http.get(url, params=asked)
        assert reply.json()["estimate"] == pytest.approx(3, abs=1e-3)
        assert http.get(url, params=asked, headers={"If-None-Match": reply.headers["ETag"]}).status_code == 304
        table = http.get("/v1/models/model/surface", params={"axis": "Δt:2", "format": "csv"})
        assert table.text.startswith("Δt,estimate")


@pytest.mark.parametrize("conductivity", ["base", "sqrt(base)"])
def test_a_refused_coefficient_says_how_likely_its_failure_is(build, conductivity):
    """P(w < -3) = 0.00135."""
    with pytest.raises(BuildError, match=r"a part of probability about 0\.001\)"):
        build(bar(conductivity, 1, {"w": {"law": "normal"}}, define={"base": "3 + w"}))


def test_a_python_function_takes_constants_and_the_papers_names(build, tmp_path):
    (tmp_path / "m.py").write_text("def f(c, \u00b5, lambda_, load): return c * \u00b5 * lambda_ + load", "utf-8")
    parameters = {"c": {"min": 3, "max": 3}, "\u00b5": {"min": 1, "max": 2}, "lambda": {"min": 1, "max": 2}}
    spec = formula("", parameters, define={"load": "c * w**2"})
    spec["model"] = {"kind": "python", "function": f"{tmp_path}/m.py:f", "vectorised": True, "outputs": ["y"]}
    assert near(build(spec).expectation({"\u00b5": 1.5, "lambda": 2}), 12)
