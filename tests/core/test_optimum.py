"""Optima against closed forms. Intervals are at 99.99%, so some twenty of them give a false alarm once in 500."""

import math
import time
import tomllib

import pytest
from scipy import stats

import rbcv
from benchmarks.optima import CANTILEVER, FLAT, YIELDS, failure_probability, least_mass
from rbcv.cli import optimising
from rbcv_core import deadline
from rbcv_core.answering import designs
from support.specs import SMALL_BANK, formula

SURE, BRIEF = {"confidence": 0.9999}, {"starts": 1, "max_evaluations": 36}
OUTPUTS = {
    "bowl": "(a + w - 1)**2 + (b - 2)**2",  # Its mean is least at (1, 2), where it is 1.
    "line": "a + b * w",
    "cost": "a**2 + 4 / b",
    "waves": "cos(5 * a) + (a - 0.5)**2 / 10 + w / 10",  # five valleys
    "excess": "max(a + w, 0)",
    "step": "where(w > a, 1, 0)",
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="module")
def model(store):
    parameters = {"a": {"min": -2.9, "max": 3}, "b": {"min": 0.1, "max": 4, "scale": "log"}, "c": {"min": 1, "max": 1}}
    spec = formula("", parameters)
    spec["model"]["outputs"] = OUTPUTS
    return rbcv.build(spec, store, jobs=1)


def test_a_mean_has_its_least_value_inside_and_its_greatest_in_a_corner(model):
    least, most = model.optimum(minimize="bowl", **SURE), model.optimum(maximise={"output": "bowl"}, **SURE)
    assert (least.sense, least.over, least.feasible, least.converged) == ("minimise", ["a", "b"], True, True)
    assert least.parameters == pytest.approx({"a": 1, "b": 2, "c": 1}, abs=2e-3)
    assert 1 + (least.parameters["a"] - 1) ** 2 + (least.parameters["b"] - 2) ** 2 in least.objective.interval
    assert least.objective.interval.confidence == SURE["confidence"]
    assert most.parameters == {"a": -2.9, "b": 4, "c": 1}
    assert "not proved" in most.note


def test_ranges_may_be_narrowed_and_parameters_held(model):
    found = model.optimum({"b": 3}, minimise="bowl", within={"a": [1.5, 2.5]})
    assert (found.over, found.parameters) == (["a"], {"a": 1.5, "b": 3, "c": 1})


@pytest.mark.parametrize("seed", range(3))
def test_the_deepest_of_several_valleys_wins(model, seed):
    best = model.optimum({"b": 1}, minimise="waves", seed=seed).parameters["a"]
    assert best == pytest.approx((25 * math.pi / 5 + 0.1) / 25.2, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "exact", "limit"),
    [
        ({"statistic": "std"}, lambda b: b, 2),
        ({"statistic": "quantile", "level": 0.99}, lambda b: b * stats.norm.ppf(0.99), 3),
        ({"statistic": "cvar", "level": 0.9}, lambda b: b * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1, 3),
        ({"statistic": "probability", "above": 3}, lambda b: stats.norm.sf(3 / b), 1e-6),
        ({"statistic": "probability", "below": -3}, lambda b: stats.norm.sf(3 / b), 1e-3),
        ({"statistic": "probability", "below": 3}, lambda b: -stats.norm.cdf(3 / b), -0.999),
        ({"statistic": "probability", "above": -3, "below": 3}, lambda b: 2 * stats.norm.sf(3 / b) - 1, -0.9),
    ],
)
def test_an_active_limit_is_met_by_the_whole_interval_and_little_is_given_away(model, keys, exact, limit):
    """A negative limit stands for at_least."""
    asked = {"output": "line", **keys, "at_most" if limit > 0 else "at_least": abs(limit)}
    found = model.optimum({"a": 0}, minimise="cost", subject_to=[asked], **BRIEF, **SURE)
    (answer,), b = found.constraints, found.parameters["b"]
    assert (found.feasible, found.certified, answer.met) == (True, True, True)
    assert abs(exact(b)) in answer.interval
    assert answer.interval.upper <= limit if limit > 0 else answer.interval.lower >= -limit
    assert exact(b) <= limit < exact(1.03 * b)


@pytest.mark.parametrize(("output", "sign"), [("excess", -1), ("step", 1)])
def test_a_probability_is_limited_where_the_quantile_sits_on_an_atom(model, output, sign):
    limit = {"output": output, "statistic": "probability", "above": 0, "at_most": 0.05}
    found = model.optimum(
        {"b": 1}, minimise="cost", subject_to=[limit], starts=1, max_evaluations=60, max_samples=20_000
    )
    assert found.feasible
    assert 0 < sign * found.parameters["a"] - stats.norm.isf(0.05) < 0.05


def test_a_probability_is_minimised_over_many_decades(model):
    """(3 - a) / b is greatest on the limit a^2 + 4 / b = 5, where 3 a^2 - 6 a = 5."""
    tail = {"output": "line", "statistic": "probability", "above": 3}
    found = model.optimum(minimise=tail, subject_to=[{"output": "cost", "at_most": 5}], starts=1, **SURE)
    a, b, _ = found.parameters.values()
    best = 1 - math.sqrt(8 / 3)
    assert found.objective.estimate == pytest.approx(stats.norm.sf((3 - best) * (5 - best**2) / 4), rel=0.03)
    assert 5 - 1e-3 < a**2 + 4 / b <= 5
    assert stats.norm.sf((3 - a) / b) in found.objective.interval


def test_the_lightest_beam(store):
    beam = rbcv.build(tomllib.loads(CANTILEVER.read_text()) | {"bank": SMALL_BANK}, store, jobs=1)
    found = beam.optimum(minimise="mass", subject_to=[YIELDS | {"at_most": 1e-4}], starts=1)
    assert found.feasible
    assert failure_probability(**found.parameters) <= 1e-4
    assert found.objective.estimate == pytest.approx(least_mass(1e-4), rel=1e-3)


def test_limits_that_no_point_meets_give_the_nearest(model):
    found = model.optimum(
        minimise="bowl", subject_to=[{"output": "line", "at_most": 9}, {"output": "cost", "at_most": 0.5}]
    )
    assert (found.feasible, [answer.met for answer in found.constraints]) == (False, [True, False])
    assert found.constraints[1].estimate == pytest.approx(1, abs=1e-3)
    assert "subject_to[1]" in found.warnings[0]


def test_an_estimate_within_the_limit_is_not_enough(model):
    """No interval from 64 samples is as narrow as the limits."""
    limit = {"output": "bowl", "at_least": 1.5, "at_most": 1.5 + 1e-6}
    found = model.optimum({"b": 2}, minimise="cost", subject_to=[limit], max_samples=64)
    assert not found.feasible
    assert max(answer.samples for answer in (found.objective, *found.constraints)) <= 64


def test_a_failed_check_backs_off_and_takes_other_draws_and_a_smaller_risk(model, monkeypatch):
    honest, checks = designs.Criterion.answer, []

    def answer(self, answerer, row, **options):
        found = honest(self, answerer, row, **options)
        if found.statistic != "std" or "seed" not in options:
            return found
        checks.append((row[0, 1], options["seed"], 1 - options["confidence"]))
        upper = found.interval.upper + (len(checks) < 3)
        return found.model_copy(update={"interval": found.interval.model_copy(update={"upper": upper})})

    monkeypatch.setattr(designs.Criterion, "answer", answer)
    found = model.optimum({"a": 0}, minimise="cost", subject_to=[{"output": "line", "statistic": "std", "at_most": 2}])
    places, seeds, risks = zip(*checks, strict=True)
    assert found.feasible
    assert 2 > places[0] > places[1] > places[2] == found.parameters["b"]
    assert len(set(seeds)) == 3
    assert sum(2**k * risk for k, risk in enumerate(risks)) == pytest.approx(0.05)


@pytest.mark.parametrize("fault", ["undefined", "uncertified"])
def test_bad_points_do_not_derail_the_search(model, monkeypatch, fault):
    """Below a = 0.9, which is most of the range, the answers fail or are far too good."""
    honest = designs.Criterion.numbers

    def numbers(self, answerer, rows):
        table, bad = honest(self, answerer, rows), rows[:, 0] < 0.9
        if bad.any() and fault == "undefined":
            raise rbcv.EvaluationError("the solver diverged")
        table[:3, bad], table[3, bad] = -1e6, 0
        return table

    monkeypatch.setattr(designs.Criterion, "numbers", numbers)
    found = model.optimum(minimise="bowl")
    assert found.parameters == pytest.approx({"a": 1, "b": 2, "c": 1}, abs=2e-3)
    assert ("the solver diverged" if fault == "undefined" else "not certified") in found.warnings[0]
    assert 0.9 <= model.optimum({"b": 1}, minimise="cost").parameters["a"] < 0.91
    if fault == "undefined":
        with pytest.raises(rbcv.EvaluationError, match=r"fails at all .* the solver diverged"):
            model.optimum(minimise="bowl", within={"a": [0, 0.5]})


def test_the_search_does_not_bias_the_answer(build):
    """With one bank for both, the mean score is near -2.7. With an honest answer it fails once in 1,000."""
    answers = [build(FLAT, seed=seed).optimum(minimise="y", starts=1).objective for seed in range(4)]
    assert all(answer.certified and answer.method == "bank" for answer in answers)
    assert all(answer.error_budget.bank > 10 * answer.error_budget.sampling for answer in answers)
    scores = [2.4 * answer.estimate / answer.interval.half_width for answer in answers]
    assert sum(scores) / math.sqrt(len(scores)) > -3.3


def test_the_budget_and_the_deadline_end_the_search_with_its_best_point(model, monkeypatch):
    few = model.optimum(minimise="bowl", max_evaluations=20)
    assert (few.converged, few.evaluations <= 20, "max_evaluations (20)" in few.warnings[0]) == (False, True, True)

    now, measure = [0.0], designs.Design.measure  # Each batch of points takes a second.
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(designs.Design, "measure", lambda *a: (now.append(now.pop() + 1), measure(*a))[1])
    with deadline.until(12):
        late = model.optimum(minimise="bowl")
    assert (late.converged, late.objective.certified, "the deadline" in late.warnings[0]) == (False, True, True)
    with deadline.until(0), pytest.raises(rbcv.DeadlineError):
        model.optimum(minimise="bowl")


def test_the_evidence_fits_a_prior_as_empirical_bayes_does(store):
    """The mean m of n readings is normal with variance b^2 + s^2 / n, so the best b^2 is (m - a)^2 - s^2 / n."""
    parameters = {"a": {"min": -1, "max": 3}, "b": {"min": 0.1, "max": 2}}
    prior = rbcv.build(
        formula("x", parameters, {"x": {"law": "normal", "mean": "a", "std": "b"}}, "prior"), store, jobs=1
    )
    values = [1.5, 1.7, 1.9]
    evidence = {"statistic": "log_evidence", "observations": [{"values": values, "noise_std": 0.3}]}
    found = prior.optimum({"a": 1}, maximise=evidence, starts=1, **SURE)
    b = found.parameters["b"]
    assert b == pytest.approx(math.sqrt(0.7**2 - 0.03), abs=1e-3)
    covariance = [[b**2 + 0.09 * (i == j) for j in range(3)] for i in range(3)]
    assert stats.multivariate_normal([1] * 3, covariance).logpdf(values) in found.objective.interval
    assert rbcv.Optimum.model_validate_json(found.model_dump_json()) == found


@pytest.mark.parametrize(
    ("asked", "field", "words"),
    [
        ({"minimise": None}, "minimise", "is required"),
        ({"maximize": "bowl"}, "maximize", "cannot be combined"),
        ({"minimise": "bwol"}, "minimise.output", "did you mean 'bowl'"),
        ({"minimise": {"statistic": "quantile"}}, "minimise.level", "is required"),
        ({"minimise": {"statistic": "log_evidence"}}, "minimise.observations", "are required"),
        ({"over": ["z"]}, "over.z", "unknown parameter"),
        ({"over": ["c"]}, "over", "a constant"),
        ({"over": ["a"]}, "parameters.b", "is required"),
        ({"over": ["a", "b"], "parameters": {"b": 1}}, "over", "also given"),
        ({"parameters": {"a": 1, "b": 1}}, "over", "1 to 20"),
        ({"within": {"a": [1, 9]}}, "within.a", "from -2.9 to 3"),
        ({"within": {"a": [2, 1]}}, "within.a", "min < max"),
        ({"subject_to": [{}]}, "subject_to[0].at_most", "needs a limit"),
        ({"subject_to": [{"at_most": 1, "at_least": 1}]}, "subject_to[0].at_most", "must exceed"),
        ({"subject_to": [YIELDS | {"at_most": 5}]}, "subject_to[0].at_most", "between 0 and 1"),
        ({"subject_to": [{"at_most": 1}] * 17}, "subject_to", "16"),
    ],
)
def test_a_bad_request_names_its_fault(model, asked, field, words):
    with pytest.raises(rbcv.QueryError, match=words) as error:
        model.optimum(**{"minimise": "bowl", **asked})
    assert error.value.field == field


def test_the_command_line_reads_statistics_and_prints_a_table(model, store, capsys):
    assert optimising.read_constraint("0.1 <= P(1 < y[2] < 2e3) <= 0.5") == {
        **{"statistic": "probability", "output": "y[2]", "above": 1, "below": 2000},
        **{"at_least": 0.1, "at_most": 0.5},
    }
    lower = {"statistic": "cvar", "output": "y", "level": 0.01, "tail": "lower", "at_least": -3}
    assert optimising.read_constraint("cvar(y, 0.01, lower)>=-3") == lower
    for text in ("y < 3", "P(y >= 2) <= 0.1", "P(y) <= 0.1", "P(1 < y > 2) <= 0.1"):
        with pytest.raises(rbcv.QueryError, match="write a"):
            optimising.read_constraint(text)
    optimising.optimum("model", ["b=2"], minimise="cost", over=["a=1:2"], subject_to=["std(line) <= 1"], store=store)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[0] == "a = 1.0"
    assert lines[3].startswith("minimise mean of cost 3.000")
    assert lines[4].endswith("<= 1 certified, NOT MET")
    assert "not proved" in lines[-1]
