"""The targets on the standard reliability problems, and checks of the benchmark that measures them."""

import pytest

from benchmarks.generated.study import half_widths_off
from benchmarks.reliability.models import FAILURE, build
from benchmarks.reliability.problems import PROBLEMS, STANDARD

# At 95%, some of 21 right intervals would miss in two runs of three. One of them is off by this many half-widths,
# which is 3.9 standard errors, in about one run of 500.
FAR = 2


@pytest.mark.parametrize("name", STANDARD)
def test_a_standard_problem_meets_its_targets(name, tmp_path):
    model, problem = build(name, tmp_path), STANDARD[name]
    exact = problem.exact()
    targets = [({}, 0.05 if name == "RP63" else 0.01, 400_000)]
    if problem.dimension <= 10:
        targets.append(({"rel_tol": 0.1}, 0.1, 5000))
    for options, width, evaluations in targets:
        answer = model.expectation(**FAILURE, **options)
        assert answer.certified
        assert half_widths_off(answer, exact) <= FAR
        assert answer.interval.half_width <= width * answer.estimate
        assert answer.samples <= evaluations


def test_a_black_box_is_the_same_model(tmp_path):
    answer = build("RP107", tmp_path, black_box=True).expectation(**FAILURE, rel_tol=0.1, confidence=0.9999)
    assert answer.certified
    assert PROBLEMS["RP107"].exact() in answer.interval


@pytest.mark.parametrize("name", [name for name, problem in PROBLEMS.items() if problem.published])
def test_a_reference_is_near_the_published_figure(name):
    """Those of RP77 and RP111 are rough: each problem reduces to one integral, which differs by 5 to 7%."""
    problem = PROBLEMS[name]
    assert problem.exact() == pytest.approx(problem.published, rel=0.07 if name in ("RP77", "RP111") else 0.02)
