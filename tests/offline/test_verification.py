"""A seeded, smaller version of the coverage study. Each run has a false-alarm rate of at most 1%."""

import math
import re

import pytest
from scipy.stats import norm

import rbcv
from benchmarks.hard_cases import CASES
from rbcv.cli.checking import verification_text
from rbcv_core.estimation.widths import Widths
from rbcv_core.models.reduced import ReducedModel
from support.processes import cli
from support.specs import SMALL_BANK, example, formula

QUICK = {"bank": SMALL_BANK | {"direct_samples": 1024}, "query": {"max_samples": 30_000}}


def small_fin():
    spec = example("fin") | QUICK
    spec["model"]["mesh"]["step"] = 0.25
    return spec


@pytest.mark.parametrize("name", ["fin", "call", "lognormal", "indicator", "ishigami"])
def test_coverage(name):
    case = CASES[name]
    spec = small_fin() if name == "fin" else case.spec | QUICK
    found = rbcv.verify(spec, rebuilds=28, requests=case.requests[-2:], known=case.known, solves=20, jobs=1)
    assert found.passed
    for check in found.coverage:
        assert check.conclusive
        assert check.median_width_ratio < 10
        assert check.uncertified_share == 0 or not case.smooth


@pytest.mark.parametrize("name", ["bounded", "two-modes"])
def test_posterior_coverage(name):
    case = CASES[name]
    spec = {key: value for key, value in case.spec.items() if key != "inference"} | QUICK
    found = rbcv.verify(spec, rebuilds=30, requests=case.requests, known=case.known, jobs=1)
    assert found.passed
    assert all(check.conclusive and check.uncertified_share < 0.2 for check in found.coverage)


def test_the_computed_posterior_reference_is_right():
    case = CASES["two-modes"]
    check = rbcv.verify(case.spec | QUICK, rebuilds=1, requests=case.requests[:1], jobs=1).coverage[0]
    assert check.reference == pytest.approx(case.known(case.requests[0]), abs=5 * check.reference_error)
    assert check.reference_error < 1e-4


@pytest.mark.usefixtures("unsharpened")
def test_intervals_that_are_too_narrow_fail(monkeypatch):
    monkeypatch.setattr(Widths, "total", property(lambda self: self.random / 3 + self.round_off))
    assert not rbcv.verify(formula("exp(p * w / 2)"), rebuilds=30, requests=[{"parameters": {"p": 1.5}}], jobs=1).passed


def test_leaving_out_the_bank_error_fails(monkeypatch):
    monkeypatch.setattr(Widths, "total", property(lambda self: self.sampling + self.round_off))
    spec, requests = formula("p * w**2"), [{"parameters": {"p": 1.5}}]
    assert not rbcv.verify(spec, rebuilds=10, requests=requests, known=lambda _: 1.5, jobs=1).passed


def test_a_bound_that_is_too_small_fails(monkeypatch):
    honest = ReducedModel.evaluate

    def shrunk(*arguments):
        found = honest(*arguments)
        return found._replace(bounds=found.bounds / 1e3)

    monkeypatch.setattr(ReducedModel, "evaluate", shrunk)
    found = rbcv.verify(small_fin(), rebuilds=1, requests=CASES["fin"].requests[:1], solves=20, jobs=1)
    assert not found.passed
    assert found.bounds[0].violations > 0


def test_the_computed_reference_is_right():
    found = rbcv.verify(formula("exp(p * w / 2)"), rebuilds=1, jobs=1)
    mean, variance = (check.reference for check in found.coverage[:4:2])
    assert variance == pytest.approx(mean**2 * math.expm1(2 * math.log(mean)), rel=1e-4)


def test_the_command_prints_a_table():
    request = '{"parameters": {"mu": 1, "sigma": 0.5}, "exact": 1}'
    run = cli("verify", "gaussian", "--rebuilds", 4, "--request", request)
    assert run.returncode == 0, run.stderr
    assert re.search(r"\| mean of \w+ mu=1 sigma=0.5 +\| none", run.stdout)
    assert run.stdout.endswith("PASSED\n")


def test_a_pass_says_when_it_checked_nothing():
    spec = formula("w > 20 * p") | QUICK
    found = rbcv.verify(spec, rebuilds=2, requests=[{"parameters": {"p": 1}}], jobs=1)
    assert re.search(r"PASSED, but (\d) of \1 rows are inconclusive$", verification_text(found))


def test_the_references_of_risks_are_right():
    """y = 2 w; and given 2 w + noise = 1, w is normal with mean 0.4 and variance 0.2."""
    seen = {"observations": [{"values": [1], "noise_std": 1}], "target": "w"}
    cases = [
        ({"statistic": "probability", "above": 10}, norm.sf(5)),
        ({"statistic": "probability", "above": -4, "below": 6}, norm.cdf(3) - norm.cdf(-2)),
        ({"statistic": "quantile", "level": 1e-3}, 2 * norm.ppf(1e-3)),
        ({"statistic": "cvar", "level": 0.01, "tail": "lower"}, -2 * norm.pdf(norm.ppf(0.01)) / 0.01),
        ({"statistic": "probability", "below": 0} | seen, norm.cdf(0, 0.4, 0.2**0.5)),
        ({"statistic": "cvar", "level": 0.9} | seen, 0.4 + 0.2**0.5 * norm.pdf(norm.ppf(0.9)) / 0.1),
    ]
    requests = [{"parameters": {"p": 2}, "max_samples": 4000} | asked for asked, _ in cases]
    found = rbcv.verify(formula("p * w") | QUICK, rebuilds=1, requests=requests, jobs=1)
    for check, (_, exact) in zip((check for check in found.coverage if not check.abs_tol), cases, strict=True):
        assert check.reference == pytest.approx(exact, abs=6 * check.reference_error)
        assert check.reference_error < 0.01 * abs(exact)


def test_an_event_that_is_too_rare_for_a_reference_needs_its_exact_value():
    spec, asked = formula("p * w") | QUICK, {"parameters": {"p": 1}, "statistic": "probability", "above": 7.5}
    with pytest.raises(rbcv.QueryError, match="Add the exact value"):
        rbcv.verify(spec, rebuilds=1, requests=[asked], jobs=1)
    for factor in (1, 1.5):
        requests = [asked | {"rel_tol": 0.1, "exact": factor * norm.sf(7.5)}]
        assert rbcv.verify(spec, rebuilds=5, requests=requests, jobs=1).passed == (factor == 1)


def test_requests_are_chosen_for_the_asked_statistics():
    asked = {"statistics": ["probability", "quantile"], "guarantee": "proved"}
    found = rbcv.verify(formula("p * w") | QUICK, rebuilds=10, jobs=1, **asked)
    assert found.passed
    assert all(check.conclusive for check in found.coverage)
    assert found.coverage[0].reference == pytest.approx(0.05, abs=0.01)
    assert found.coverage[2].query.startswith("proved quantile of y at level 0.95 p=")
