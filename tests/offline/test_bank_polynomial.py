"""The polynomial that is taken off a bank's means."""

import numpy as np
from scipy import stats

from rbcv_offline.bank.means import shares_taken
from support.specs import SMALL_BANK, formula

SIZE = 4
UNIFORMS = {"u": {"law": "uniform", "min": 0, "max": 1, "size": SIZE}}


def test_no_replicate_decides_for_itself():
    means = np.random.default_rng(0).standard_normal((32, 1))
    errors = means.copy()
    errors[5] += 100
    assert np.flatnonzero(shares_taken(means, errors)).tolist() == [5]


def test_a_polynomial_that_explains_nothing_is_not_used():
    assert not shares_taken(*np.random.default_rng(0).standard_normal((2, 32, 3))).any()


def test_sharpened_means_and_variances_are_narrow_and_hold(build):
    """The false-alarm rate is 1e-3 for each statistic. Without the polynomial, the widths are over ten times larger."""
    spec = formula("p * sum(u) ** 2", random=UNIFORMS, bank=SMALL_BANK | {"calibration_samples": 1024})
    second, fourth = SIZE / 12, SIZE / 80 + 3 * SIZE * (SIZE - 1) / 144  # the central moments of the sum
    exact = {"mean": (SIZE / 2) ** 2 + second, "variance": SIZE**2 * second + fourth - second**2}
    held, seeds = dict.fromkeys(exact, 0), 12
    for seed in range(seeds):
        model = build(spec, seed=seed)
        for statistic, widest in (("mean", 1e-5), ("variance", 2e-4)):
            answer = model.expectation({"p": 1}, statistic=statistic)
            assert (answer.certified, answer.method) == (True, "bank")
            assert answer.interval.half_width < widest * answer.estimate
            held[statistic] += exact[statistic] in answer.interval
    assert min(held.values()) >= stats.binom.ppf(1e-3, seeds, 0.95)
