"""Proved intervals. A count of misses fails if its chance is below 1e-3 at the nominal risk."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import rbcv
from rbcv_core.estimation.betting import Tally, lower_limits
from rbcv_core.estimation.proved import Enclosure, prove, replicates
from rbcv_core.models.base import Bounded
from rbcv_core.sampling.streams import Key, Stream
from support.specs import bar, formula

PROVED = {"guarantee": "proved"}


def function_of(function, bound=lambda points: np.zeros(len(points))):
    return lambda points: Bounded(function(points)[:, None].astype(float), bound(points)[:, None])


def lower_limit(values, risk):
    tally = Tally(1)
    tally.add(values[:, None].astype(float))
    return lower_limits(tally, risk).item()


def allowed(trials, risk):
    return stats.binom.isf(1e-3, trials, risk)


def proved(evaluate, statistic, seed, samples, risk=0.1, tolerance=None):
    enclosure, key = Enclosure(evaluate, 2, 1, 0.0, 1.0, statistic), Key(seed, Stream.DIRECT)
    return prove(enclosure, key, risk, lambda _: np.array([tolerance or np.inf]), 64 if tolerance else samples, samples)


@pytest.mark.parametrize("shape", [(200, 200), (0.05, 2), (2, 0.3)])
def test_a_tally_gives_a_limit_just_below_that_of_the_values_themselves(shape):
    values, tally = np.random.default_rng(0).beta(*shape, (1000, 3)), Tally(3)
    for part in np.split(values, 10):
        tally.add(part)
        limits = lower_limits(tally, 0.05)
    j = np.arange(10)
    for x, limit in zip(values.T, limits, strict=True):

        def excess(m, x=x):
            logs = np.log1p(0.99 * 0.5 ** j[:, None] * (x / m - 1)).sum(axis=1)
            return special.logsumexp(logs, b=1 / ((j + 1) * (j + 2))) + math.log(0.05)

        exact = optimize.brentq(excess, 1e-9, x.mean())
        assert 0 <= exact - limit < 0.03 * (x.mean() - exact)


def test_the_limit_holds_for_one_who_stops_when_it_is_wrong():
    runs = np.random.default_rng(0).random((150, 256)) < 0.3
    wrong = sum(any(lower_limit(run[:n], 0.2) > 0.3 for n in (4, 8, 16, 32, 64, 128, 256)) for run in runs)
    assert 0 < wrong <= allowed(150, 0.2)


@pytest.mark.parametrize("count", [1, 10, 1000])
def test_equal_values_leave_room_for_an_unseen_event(count):
    """No valid limit is above Clopper and Pearson's, and this one is within a factor of 2 of it."""
    exact = 0.05 ** (1 / count)
    assert 1 - exact <= 1 - lower_limit(np.ones(count), 0.05) <= 2 * (1 - exact)
    assert lower_limit(np.zeros(count), 0.05) == 0


def test_each_point_of_a_replicate_is_standard_normal():
    points = np.concatenate(list(replicates(np.random.default_rng(0), 4000, 4, 3)))
    for point in points.swapaxes(0, 1):
        assert stats.kstest(point.sum(axis=1) / math.sqrt(3), "norm").pvalue > 1e-3 / 4


JUMP = stats.norm.sf(2.5)
CASES = {
    "smooth": (lambda z: stats.norm.cdf(z[:, 0] - z[:, 1], scale=math.sqrt(2)), 0.5, 1 / 12),
    "jump": (lambda z: z.sum(axis=1) > 2.5 * math.sqrt(2), JUMP, JUMP * (1 - JUMP)),
    "coin": (lambda z: np.sin(50 * z[:, 0]) * z[:, 1] > 0, 0.5, 0.25),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("statistic", "samples", "tolerance"), [("mean", 64, None), ("mean", 4096, 0.05), ("std", 256, None)]
)
def test_coverage(case, statistic, samples, tolerance):
    function, mean, variance = CASES[case]
    exact = mean if statistic == "mean" else math.sqrt(variance)
    found = [proved(function_of(function), statistic, seed, samples, tolerance=tolerance) for seed in range(60)]
    assert sum(not f.lower <= exact <= f.upper for f in found) <= allowed(60, 0.1)
    assert all(f.samples <= samples and f.reach <= (tolerance or 0.3) for f in found)


@pytest.mark.parametrize(("statistic", "exact"), [("mean", 0.5), ("variance", 1 / 12)])
def test_a_wrong_surrogate_is_covered_by_its_bound(statistic, exact):
    """The truth is uniform. The surrogate is 0.8 times it, and has no bound on a twentieth of the inputs."""

    def bound(z):
        return np.where(z[:, 1] > 1.645, np.inf, 0.2 * stats.norm.cdf(z[:, 0]))

    found = proved(function_of(lambda z: 0.8 * stats.norm.cdf(z[:, 0]), bound=bound), statistic, 0, 8192, risk=1e-3)
    assert found.lower <= exact <= found.upper < exact + 0.1
    assert found.surrogate > found.sampling


def test_it_is_three_times_narrower_than_hoeffding(build):
    uniforms = {"u": {"law": "uniform", "min": 0, "max": 1, "size": 5}}
    model = build(formula({"expression": "exp(sum(u) / 5)", "bounds": [1, math.e]}, {}, uniforms))
    mean = (5 * math.expm1(0.2)) ** 5
    for samples in (1024, 8192):
        answer = model.expectation(max_samples=samples, **PROVED)
        assert mean in answer.interval
        assert answer.interval.half_width < (math.e - 1) * math.sqrt(math.log(40) / (2 * answer.samples)) / 3
    answer = model.expectation(statistic="variance", rel_tol=0.05, **PROVED)
    assert answer.converged
    assert (2.5 * math.expm1(0.4)) ** 5 - mean**2 in answer.interval
    short = model.expectation(abs_tol=1e-9, max_samples=10_000, **PROVED)
    assert not short.converged
    assert "max_samples = 10000" in short.warnings[0]


def test_a_jump_that_no_draw_hits_is_covered(build):
    model = build(formula({"expression": "p + 1000 * (w > 4.6)", "bounds": [1, 1002]}))
    answer = model.expectation({"p": 1.5}, **PROVED)
    assert answer.estimate == pytest.approx(1.5, abs=1e-9)
    assert 1.5 + 1000 * stats.norm.sf(4.6) in answer.interval
    assert (answer.certified, answer.guarantee, answer.unseen_probability) == (True, "proved", None)


def test_an_output_without_inputs_is_exact(build):
    model = build(formula({"expression": "p", "bounds": [1, 2]}))
    assert model.expectation({"p": 2}, **PROVED).interval.lower == pytest.approx(2, abs=1e-12)
    assert model.expectation({"p": 2}, statistic="variance", **PROVED).interval.upper < 1e-12


def test_a_reduced_model(build):
    spec = bar(1, "k", {"k": {"law": "uniform", "min": 1, "max": 2}})
    spec["model"]["outputs"]["end"]["bounds"] = [0.9375, 1]
    answer = build(spec).expectation(**PROVED)
    assert 0.875 + 0.125 * math.log(2) in answer.interval
    assert answer.interval.half_width < 3e-4


def test_a_python_model(build, tmp_path):
    (tmp_path / "own.py").write_text("def f(p, w):\n    return 1.0 * (w > p)\n")
    own = {"kind": "python", "function": f"{tmp_path}/own.py:f", "vectorised": True}
    answer = build(formula("", model=own | {"outputs": {"y": {"bounds": [0, 1]}}})).expectation({"p": 1}, **PROVED)
    assert stats.norm.sf(1) in answer.interval
    assert answer.unseen_probability is None
    with pytest.raises(rbcv.EvaluationError, match="outside its bounds"):
        build(formula("", model=own | {"outputs": {"y": {"bounds": [0.5, 1]}}}))


def test_a_sample_outside_the_bounds_is_an_error(build):
    with pytest.raises(rbcv.EvaluationError, match=r"at p = .*, w = .*outside its bounds \[0, 3\]"):
        build(formula({"expression": "p + w", "bounds": [0, 3]}))
    model = build(formula({"expression": "tanh(w) + 2 * (p == 1.25)", "bounds": [-1, 1]}))
    with pytest.raises(rbcv.EvaluationError, match=r"at p = 1.25, w = .*model.outputs.y.bounds"):
        model.expectation({"p": 1.25}, **PROVED)


@pytest.mark.parametrize("bounds", [[1, 1], [2, 1], [0], [0, math.inf], [-1e308, 1e308], "0, 1"])
def test_bad_bounds_are_refused(build, bounds):
    with pytest.raises(rbcv.SpecError, match=r"model\.outputs\.y\.bounds"):
        build(formula({"expression": "w", "bounds": bounds}))


def test_verify():
    spec = formula({"expression": "tanh(w)", "bounds": [-1, 1]}, {})
    found = rbcv.verify(spec, rebuilds=3, jobs=1, **PROVED)
    assert found.passed
    assert {check.query for check in found.coverage} == {"proved mean of y", "proved variance of y"}
    with pytest.raises(rbcv.QueryError, match="bounds"):
        rbcv.verify(formula("w"), jobs=1, **PROVED)
