import math

import pytest

import rbcv
from rbcv_core.answering import Answerer
from rbcv_core.contract.requests import ExpectationRequest
from rbcv_core.queries import expectation
from support.specs import agrees, formula, reference

POINT = {"k2": 2, "biot": 0.5}
FIN = next(case for case in reference("fin")["moments"] if (case["k2"], case["statistic"]) == (2, "mean"))


@pytest.mark.usefixtures("unsharpened")
def test_a_tolerance_is_met_by_spending_more(build):
    model = build(formula("sin(p * w / 3) + w * w / 9"))
    default = model.expectation({"p": 1.5}, confidence=0.9999)
    tighter = model.expectation({"p": 1.5}, abs_tol=0.3 * default.interval.half_width, confidence=0.9999)
    assert (default.method, tighter.method, tighter.converged) == ("bank", "direct", True)
    assert tighter.interval.half_width <= 0.3 * default.interval.half_width
    assert 1 / 9 in tighter.interval
    assert model.expectation({"p": 1.5}, rel_tol=0.1, confidence=0.9999) == default


def test_a_small_residual_budget_is_spent_on_the_bank(build):
    spec = formula("exp(p * w / 4)", bank={"max_controls": 2, "training": 16})
    model = build(spec)
    default = model.expectation({"p": 1.5})
    tighter = model.expectation({"p": 1.5}, abs_tol=default.interval.half_width / 2)
    assert (tighter.method, tighter.converged) == ("bank", True)
    assert tighter.samples > 2 * default.samples
    assert math.exp(1.5**2 / 32) in tighter.interval


@pytest.mark.parametrize("budget", [64, 200, 5000, 70_000])
def test_a_spent_budget_leaves_a_valid_interval(stored, budget):
    answer = stored("fin").expectation(POINT, rel_tol=1e-12, max_samples=budget, confidence=0.999)
    assert (answer.certified, answer.converged) == (True, False)
    assert answer.samples <= budget
    assert "not converged" in answer.warnings[0]
    assert agrees(answer, FIN["value"], FIN["std_error"])


def test_seeds_and_confidence(stored):
    fin = stored("fin")
    first, again, other = (fin.expectation(POINT, seed=seed) for seed in (0, 0, 1))
    assert first == again
    assert len({first.estimate, other.estimate, fin.expectation(POINT).estimate}) == 3
    widths = [fin.expectation(POINT, confidence=level).interval.half_width for level in (0.5, 0.95, 0.9999)]
    assert widths[0] < widths[1] / 2 < widths[2] / 3


@pytest.mark.parametrize(
    "case", reference("fin-rough")["moments"], ids=lambda case: f"{case['k2']}-{case['statistic']}"
)
def test_the_rough_fin_agrees_with_its_reference(stored, case):
    point, rough = {"k2": case["k2"], "biot": case["biot"]}, stored("fin-rough")
    answers = {1e-4: rough.expectation(point, statistic=case["statistic"])}
    if case["statistic"] == "mean":
        answers[1e-5] = rough.expectation(point, rel_tol=1e-5)
        assert all(answer.interval.half_width <= width * answer.estimate for width, answer in answers.items())
    assert all(answer.certified and agrees(answer, case["value"], case["std_error"]) for answer in answers.values())


def test_a_tight_tolerance_takes_a_larger_basis(stored):
    rough = stored("fin-rough")
    default, tight = rough.expectation(POINT), rough.expectation(POINT, rel_tol=1e-14, max_samples=40_000)
    assert tight.basis_size > default.basis_size
    assert tight.error_budget.surrogate < default.error_budget.surrogate


def test_model_error_is_estimated_apart(stored):
    answer = stored("fin").expectation(POINT)
    assert 0.0015 < answer.estimated_model_error.mesh / answer.estimate < 0.006
    assert 0 < answer.estimated_model_error.truncation < 1e-4
    assert stored("call").expectation({"strike": 100, "vol": 0.2}).estimated_model_error is None


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_any_scale(build, scale):
    model = build(formula(f"{scale} * (p + sin(w))**2"))
    answer = model.expectation({"p": 1.5}, rel_tol=1e-3, confidence=0.999)
    assert (answer.certified, answer.converged) == (True, True)
    assert scale * (1.5**2 + (1 - math.exp(-2)) / 2) in answer.interval


def test_the_variance_of_a_large_offset_does_not_cancel(build):
    model = build(formula("1e9 + p * 1e-2 * w"))
    for statistic, expected in (("variance", 1.5e-2**2), ("std", 1.5e-2)):
        answer = model.expectation({"p": 1.5}, statistic=statistic, confidence=0.999)
        assert expected in answer.interval
        assert answer.interval.half_width < 0.02 * expected


def test_an_output_without_inputs_is_exact(build):
    model = build(formula("3 * p"))
    answer = model.expectation({"p": 2}, rel_tol=1e-9)
    assert (answer.estimate, answer.certified, answer.converged, answer.samples) == (6, True, True, 1)
    assert model.expectation({"p": 2}, statistic="variance").estimate == 0


def test_equal_samples_are_no_proof(build):
    spec = formula("sum(w) > 60", random={"w": {"law": "normal", "size": 30}})
    answer = build(spec).expectation({"p": 1}, max_samples=20_000)
    assert (answer.estimate, answer.certified) == (0, False)
    assert "same value" in answer.warnings[0]
    assert answer.samples <= 20_000


def test_mean_zero_with_rel_tol_ends_within_its_budget(build):
    answer = build(formula("p * w")).expectation({"p": 1}, rel_tol=1e-3, max_samples=50_000, confidence=0.999)
    assert (answer.certified, answer.converged) == (True, False)
    assert 0 in answer.interval
    assert answer.samples <= 50_000
    assert "abs_tol" in answer.warnings[0]


def test_an_infinite_mean_is_not_certified(build):
    answer = build(formula("p / abs(w - 0.3)")).expectation({"p": 1}, max_samples=100_000)
    assert not answer.certified


def test_a_query_at_a_control_is_finite(build):
    model = build(formula("exp(p * w / 3)"))
    for p in (1, 2):
        assert math.exp(p**2 / 18) in model.expectation({"p": p}, confidence=0.999).interval


def test_nan_is_an_error_that_shows_its_input(build):
    with pytest.raises(rbcv.EvaluationError, match=r"'y' is nan at p = .*, w = -"):
        build(formula("sqrt(p + w)"))


def test_a_sample_without_a_proof_is_not_certified(stored):
    bundle = stored("fin")._at(None).bundle
    unproved = Answerer(bundle.replaced(model=bundle.model.replaced(proofs=[])), 1)
    answer = expectation.KIND.ask(unproved, ExpectationRequest(parameters=POINT))
    assert not answer.certified
    assert "coercivity is not proved" in answer.warnings[0]
    assert math.isfinite(answer.interval.half_width)
