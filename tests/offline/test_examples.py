"""The packaged formulas from the literature, against values by quadrature."""

import pytest
from scipy import stats

ROUNDING = 5e-9  # of the beam's references
CONFIDENCE = 0.9999  # Five intervals give a false alarm once in 2,000.


@pytest.mark.parametrize(
    ("parameters", "mean", "std"), [({"rho": 0}, 0.17069080, 0.02032405), ({}, 0.17074788, 0.02080643)]
)
def test_the_beam(stored, parameters, mean, std):
    for statistic, exact in (("mean", mean), ("std", std)):
        answer = stored("beam").expectation(parameters, statistic=statistic, confidence=CONFIDENCE)
        assert answer.certified
        assert answer.interval.lower - ROUNDING <= exact <= answer.interval.upper + ROUNDING
        assert answer.interval.half_width < 2.5e-5  # The two means differ by 5.7e-5.


def test_the_borehole(stored):
    answer = stored("borehole").expectation(confidence=CONFIDENCE)
    assert answer.certified
    assert answer.interval.half_width < 0.05
    assert answer.interval.lower - 0.005 <= 73.74 <= answer.interval.upper + 0.005
    assert answer.left_out_probability == pytest.approx(stats.norm.cdf(0, 0.1, 0.0161812), rel=0.3)
