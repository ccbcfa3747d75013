"""Banks for probabilities and quantiles. Each answer is asked at 99.99%, unless a target is stated for 95%."""

import pytest
from scipy import stats

import rbcv
from support.specs import agrees, formula

POINT = {"k2": 2, "biot": 0.5}
# Threshold, probability and its standard error, from another program; and the relative half-width to reach.
FIN = [(7.497, 0.0708879, 7.9e-5, 1e-3), (7.617, 1.143448e-3, 1.9e-6, 3e-3), (7.689, 9.33213e-6, 1.5e-8, 1e-2)]
SMALL = {"training": 48, "held_out": 12, "replicate_samples": 256, "max_controls": 12}


@pytest.mark.parametrize(("threshold", "exact", "error", "width"), FIN)
def test_the_fins_probabilities_come_from_the_bank(stored, threshold, exact, error, width):
    answer = stored("fin").expectation(POINT, statistic="probability", above=threshold)
    assert (answer.method, answer.certified) == ("bank", True)
    assert agrees(answer, exact, error)
    assert answer.interval.half_width < width * exact


def test_the_fins_quantile_comes_from_the_bank(stored):
    """There, the probability falls by e in 0.02."""
    threshold, tail, error, _ = FIN[1]
    answer = stored("fin").expectation(POINT, statistic="quantile", level=1 - tail)
    assert (answer.method, answer.certified) == ("bank", True)
    assert agrees(answer, threshold, 0.02 * error / tail)
    assert answer.interval.half_width < 1e-5 * threshold


@pytest.fixture(scope="module")
def total(tmp_path_factory):
    """A sum of gamma inputs of one scale is a gamma."""
    random = {"x": {"law": "gamma", "shape": "p", "size": 3}}
    spec = formula("sum(x)", {"p": {"min": 20, "max": 40}}, random, risk={"above": ["y"], "below": ["y"], **SMALL})
    return rbcv.build(spec, tmp_path_factory.mktemp("store"), jobs=1)


@pytest.mark.parametrize("level", [2e-6, 0.01, 0.3, 0.8, 1 - 1e-4])
@pytest.mark.parametrize("seed", [None, 1])
def test_both_tails_and_their_complements(total, level, seed):
    exact, options = stats.gamma(3 * 27).ppf(level), {"confidence": 0.9999, "seed": seed}
    for asked, value in [
        ({"statistic": "quantile", "level": level}, exact),
        ({"statistic": "probability", "below": exact}, level),
        ({"statistic": "probability", "above": exact}, 1 - level),
    ]:
        answer = total.expectation({"p": 27}, **asked, **options)
        assert (answer.method, answer.certified, answer.converged) == ("bank", True, True)
        assert value in answer.interval


def test_a_tolerance_below_the_banks_is_met_without_it(total):
    exact = stats.gamma(81).isf(1e-3)
    answer = total.expectation({"p": 27}, statistic="probability", above=exact, rel_tol=2e-5, confidence=0.9999)
    assert 1e-3 in answer.interval
    assert answer.interval.half_width < 1e-3 * 1e-3
    assert answer.samples <= 400_000


def test_a_rarer_event_than_the_bank_serves_is_searched_for(total):
    threshold = stats.gamma(81).isf(1e-10)
    answer = total.expectation({"p": 27}, statistic="probability", above=threshold, confidence=0.9999)
    assert (answer.method, answer.certified) == ("direct", True)
    assert 1e-10 in answer.interval


@pytest.mark.parametrize(
    ("expression", "reason"),
    [
        ("p * z[0] + z[1]**2 / 4", "several regions"),
        ("max(z[0], p * z[1])", "may jump, bend"),
        ("p * z[0]**3", ""),
    ],
)
def test_a_tail_that_lines_cannot_serve_gets_a_note(build, expression, reason):
    built = build(formula(expression, random={"z": {"law": "normal", "size": 2}}, risk={"above": ["y"], **SMALL}))
    assert any("upper tail of y: there is none" in note and reason in note for note in built.info.build.notes)


def test_an_unknown_output_is_refused(build):
    with pytest.raises(rbcv.SpecError, match=r"risk\.below: unknown output 'z'"):
        build(formula("w", risk={"below": ["z"]}))
