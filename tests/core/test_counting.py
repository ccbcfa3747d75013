"""Proved probabilities and quantiles. Coverage is summed exactly; an answer is asked to miss with a chance of 1e-4."""

import numpy as np
import pytest
from scipy import stats

import rbcv
from rbcv_core.estimation.counting import Hits, Ranks, looks
from support.specs import bar, formula

PROVED = {"guarantee": "proved", "confidence": 0.9999}
P = {"p": 1}


def table(values, bounds=0.0):
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    return np.stack([values, values - bounds, values + bounds])


def test_a_probabilitys_limits_are_clopper_and_pearsons():
    hits = Hits.between(0.5, np.inf)
    hits.add(table(np.arange(20)[:, None] < np.arange(21)))
    found = hits.limits(20, 0.1, 0.0)
    expected = [stats.binomtest(k, 20).proportion_ci(0.9) for k in range(21)]
    assert np.transpose([found.lower, found.upper]) == pytest.approx(np.array(expected), abs=1e-9)


@pytest.mark.parametrize("hits", [lambda: Hits.between(-np.inf, 5.5), lambda: Hits.up_to(np.array([5.0]))])
def test_a_draw_whose_bound_straddles_the_threshold_counts_both_ways(hits):
    counter = hits()
    counter.add(table(np.arange(10), 2.0))
    found = counter.limits(10, 0.1, 0.0)
    ends = stats.binomtest(4, 10).proportion_ci(0.9).low, stats.binomtest(8, 10).proportion_ci(0.9).high
    assert np.ravel(found) == pytest.approx([0.6, *ends, 0.2])


@pytest.mark.parametrize(("level", "draws"), [(0.5, 30), (0.9, 29), (0.02, 500)])
def test_a_quantiles_ranks_are_the_narrowest_that_hold(level, draws):
    ranks = Ranks(level, -np.inf, np.inf)
    ranks.add(table(np.random.default_rng(0).permutation(draws) + 1, 0.25))
    found, count = ranks.limits(draws, 0.1, 0.0), stats.binom(draws, level)
    low, high = found.lower.item() + 0.25, found.upper.item() - 0.25
    assert count.cdf(low - 1) <= 0.05 < count.cdf(low)
    assert count.sf(high - 1) <= 0.05 < count.sf(high - 2)
    assert ranks.least_draws(0.1) == {0.5: 5, 0.9: 29, 0.02: 149}[level]


def test_looks_end_at_the_budget():
    assert [looks(64, most) for most in (64, 256, 300)] == [[64], [64, 128, 256], [64, 128, 256, 300]]


def test_proved_answers(build):
    spec = formula("p * w")
    spec["model"]["outputs"] |= {"die": {"expression": "1 * (w > 0)", "bounds": [0, 1]}, "fixed": "p"}
    model = build(spec)

    def ask(statistic, **options):
        return model.expectation(P, statistic=statistic, **PROVED, **options)

    rare = ask("probability", above=6)
    assert (rare.estimate, rare.interval.lower, rare.converged, rare.samples) == (0, 0, True, 8192)
    assert rare.interval.upper == pytest.approx(1 - 5e-5 ** (1 / 8192))
    likely = ask("probability", above=-1, below=1, abs_tol=0.01)
    assert likely.converged
    assert stats.norm.cdf(1) - stats.norm.cdf(-1) in likely.interval
    # Seven looks, from 8192 to 400,000 runs, share the risk.
    expected = stats.binomtest(round(likely.estimate * likely.samples), likely.samples).proportion_ci(1 - 1e-4 / 7)
    assert (likely.interval.lower, likely.interval.upper) == pytest.approx(tuple(expected))
    assert (
        "max_samples = 9000 allows no better" in ask("probability", above=1, rel_tol=1e-3, max_samples=9000).warnings[0]
    )

    assert stats.norm.ppf(0.9995) in ask("quantile", level=0.9995).interval
    with pytest.raises(rbcv.QueryError, match=r"needs at least 990\d{4} runs"):
        ask("quantile", level=1 - 1e-6)
    atoms = [ask("quantile", output="die", level=level).interval for level in (0.3, 0.5, 1 - 1e-9)]
    assert [(found.lower, found.upper) for found in atoms] == [(0, 0), (0, 1), (1, 1)]
    assert ask("probability", output="fixed", above=0.5).interval.lower == pytest.approx(1)


def test_a_coarse_basis_widens_a_proved_probability(build):
    """The end's temperature is 0.875 + 0.125 / k, and one basis vector cannot give it."""
    model = build(bar(1, "k", {"k": {"law": "uniform", "min": 0.5, "max": 2}}, basis={"max_size": 1, "tolerance": 1}))
    answer = model.expectation(statistic="probability", above=1, abs_tol=1e-4, **PROVED)
    assert 1 / 3 in answer.interval
    assert answer.error_budget.surrogate > 0.01
    assert "the surrogate's bound is the limit" in answer.warnings[0]
    assert answer.samples < 100_000
