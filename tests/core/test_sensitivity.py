"""Sobol indices against closed forms and other programs. At a confidence of 0.9999 for each index, a test with 20 of
them raises a false alarm for one seed in 500."""

import math

import numpy as np
import pytest

import rbcv
from benchmarks.sensitivity import generated
from support.specs import agrees, formula

SURE = {"confidence": 0.9999}
NORMAL, ANGLE = {"law": "normal"}, {"law": "uniform", "min": -math.pi, "max": math.pi}


def holds(found, first, total, rounding=0.0):
    assert found.certified, found.warnings
    assert list(found.indices) == list(first)
    for name, both in found.indices.items():
        assert agrees(both.first, first[name], rounding / 4), (name, both.first)
        assert agrees(both.total, total[name], rounding / 4), (name, both.total)


def widest(found):
    return max(one.interval.half_width for both in found.indices.values() for one in (both.first, both.total))


def test_ishigami(build):
    model = build(formula("sin(a) + 7 * sin(b)**2 + 0.1 * c**4 * sin(a)", {}, dict.fromkeys("abc", ANGLE)))
    found = model.sensitivity()
    holds(found, {"a": 0.313905, "b": 0.442411, "c": 0}, {"a": 0.557589, "b": 0.442411, "c": 0.243684}, 1e-6)
    assert found.converged
    assert widest(found) <= 1e-3
    holds(model.sensitivity(inputs=["c + a"], abs_tol=1e-5, **SURE), {"a+c": 0.557589}, {"a+c": 0.557589}, 1e-6)


@pytest.mark.parametrize(
    ("rho", "names", "first", "total"),
    [
        (0, "E F L I", [0.044908, 0.705342, 0.081313, 0.165173], [0.045516, 0.708259, 0.082370, 0.167123]),
        (-0.2, "E F L+I", [0.042879, 0.673466, 0.280244], [0.043488, 0.676699, 0.283227]),
    ],
)
def test_the_beam_has_one_group_while_its_inputs_are_correlated(stored, rho, names, first, total):
    found = stored("beam").sensitivity({"rho": rho})
    holds(found, *(dict(zip(names.split(), values, strict=True)) for values in (first, total)), 1e-6)
    assert widest(found) <= 1e-3
    assert list(stored("beam").sensitivity({"rho": rho}, inputs="I").indices) == [names.split()[-1]]


def test_the_fin_by_entry(stored):
    """The references, each with its standard error, are from a separate program."""
    point, references = {"k2": 2, "biot": 0.5}, {}
    references["first"] = [(0.086664, 2.1e-5), (0.216524, 8.9e-5), (0.247668, 6.5e-5)]
    references["total"] = [(0.086808, 3.3e-6), (0.216936, 2.0e-5), (0.248016, 6.6e-6)]
    found = stored("fin").sensitivity(point, by_entry=True)
    assert found.certified
    assert widest(found) <= 1e-3
    assert found.samples < 4000
    assert list(found.indices) == [f"z[{k}]" for k in range(10)]
    for order, values in references.items():
        for k, known in enumerate(values):
            assert agrees(getattr(found.indices[f"z[{k}]"], order), *known)
    holds(stored("fin").sensitivity(point), {"z": 1}, {"z": 1})


def test_an_input_named_by_a_law_is_grouped_with_it_and_an_ignored_one_has_no_share(build):
    random = {"m": NORMAL, "x": {"law": "normal", "mean": "m", "std": "p"}, "w": NORMAL, "idle": NORMAL}
    found = build(formula("1e9 + x + w", random=random)).sensitivity({"p": 2}, **SURE)
    shares = {"m+x": 5 / 6, "w": 1 / 6, "idle": 0}
    holds(found, shares, shares)


def test_a_rare_event_that_makes_half_of_the_variance_is_found(build):
    """Its probability is 2.9e-7, so no plain sample meets it, and all of one would say that b has no share."""
    chance = 0.5 * math.erfc(5 / math.sqrt(2))
    model = build(formula(f"a + where(b > 5, {chance**-0.5}, 0)", {}, dict.fromkeys("ab", NORMAL)))
    found = model.sensitivity(abs_tol=0.02, **SURE)
    holds(found, *[dict.fromkeys("ab", 0.5)] * 2, 1e-6)
    assert found.converged


def test_discrete_inputs(build):
    """y = k a: its variance is 3 / 4, of which k alone makes 1 / 4 and a alone 1 / 4."""
    random = {"k": {"law": "bernoulli", "p": 0.5}, "a": {"law": "normal", "mean": 1}}
    found = build(formula("k * a", {}, random)).sensitivity(abs_tol=0.01, **SURE)
    holds(found, dict.fromkeys("ka", 1 / 3), dict.fromkeys("ka", 2 / 3))


@pytest.mark.parametrize(
    ("expression", "law", "reason"),
    [("(p - 1) * x + w * (p - 1)", NORMAL, "does not vary"), ("x + w", {"law": "student_t", "dof": 2}, "infinite")],
)
def test_without_a_finite_positive_variance_there_is_a_reason_and_no_claim(build, expression, law, reason):
    found = build(formula(expression, random={"x": law, "w": NORMAL})).sensitivity({"p": 1})
    assert reason in found.warnings[0]
    assert not any(one.certified for both in found.indices.values() for _, one in both)


def test_generated_problems_are_covered(tmp_path):
    """At a true rate of 5%, a fifth of some 50 indices miss for one seed in 5,000, or more often as they share runs."""
    errors, asked = [], 0
    for seed, family in enumerate(generated.FAMILIES):
        (folder := tmp_path / family).mkdir()
        case = generated.problem(family, seed + 1)
        found = generated.built(case, folder, black_box=family == "kinked").sensitivity(abs_tol=0.05)
        errors, asked = errors + generated.misses(case, found), asked + 2 * len(found.indices)
    assert len(errors) == asked
    assert np.mean(np.array(errors) > 1) < 0.2
    assert max(errors) < 2


@pytest.mark.parametrize(
    ("asked", "complaint"),
    [
        ({"inputs": ["Ee"]}, "unknown random input 'Ee'"),
        ({"inputs": ["E[1]"]}, "out of range"),
        ({"inputs": []}, "inputs"),
        ({"max_samples": 100}, "take at least 640 runs"),
        ({"guarantee": "proved"}, "no proved interval"),
    ],
)
def test_bad_requests(stored, asked, complaint):
    with pytest.raises(rbcv.QueryError, match=complaint):
        stored("beam").sensitivity(**asked)


def test_a_thin_band_of_a_black_box_is_not_missed_where_its_variance_finds_it(build, tmp_path):
    """The band has the probability 1e-3, and makes half of the variance. 128 points miss it three times in four."""
    (source := tmp_path / "band.py").write_text("def f(a, b):\n    return a + 31.6386 * (abs(b - 0.3) < 5e-4)\n")
    spec = formula("", {}, {"a": NORMAL, "b": {"law": "uniform", "min": 0, "max": 1}})
    model = build(spec | {"model": {"kind": "python", "function": f"{source}:f", "vectorised": True, "outputs": ["y"]}})
    answers = [model.sensitivity(seed=seed, confidence=0.99).indices["b"].total for seed in range(2)]
    assert all(one.certified and 0.5 in one.interval for one in answers)
