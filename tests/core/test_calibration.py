"""The evidence, unknown noise, Student's noise, and posteriors to take away.

Some forty intervals are asked at a confidence of 0.9999, so the false-alarm rate is below 0.5%.
"""

import csv
import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import rbcv
from benchmarks.generated.reference import gauss_legendre
from rbcv_core.inference.noise import Noise
from rbcv_core.inference.question import Readings, TargetName
from support.specs import formula, square

SURE = {"confidence": 0.9999}
PRIOR = {"mu": 0.9, "sigma": 0.4}
DESIGN = np.array([[1.0, 0.0], [1.0, 2.0], [0.5, -1.0]])
SHAPE, SCALE = 3.0, 0.5  # of the inverse gamma law of the noise's variance


def built(tmp_path_factory, outputs, random, parameters=None, **tables):
    spec = formula("", parameters or {}, random, bank={"max_controls": 0}, **tables)
    spec["model"]["outputs"] = outputs
    return rbcv.build(spec, tmp_path_factory.mktemp("store"), jobs=1)


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    """curve = DESIGN x, for x ~ N((1, 1), diag(4, 1/4))."""
    columns = {
        name: {"min": -2, "max": 2, "size": 3, "default": list(c)} for name, c in zip("ab", DESIGN.T, strict=True)
    }
    random = {"x": {"law": "normal", "mean": 1, "std": [2, 0.5], "size": 2}}
    parameters = columns | {"tau": {"min": 0, "max": 1, "default": 0.3}}
    return built(tmp_path_factory, {"curve": "a * x[0] + b * x[1]"}, random, parameters)


@pytest.fixture(scope="module")
def conjugate(tmp_path_factory):
    """s^2 is inverse gamma, and w given s is N(0, s^2): so s is a generalised gamma variable of power -2."""
    random = {
        "s": {"law": "scipy.gengamma", "a": SHAPE, "c": -2, "scale": math.sqrt(SCALE)},
        "w": {"law": "normal", "std": "s"},
    }
    return built(tmp_path_factory, {"y": "w"}, random)


def holds(found, exact, half_width):
    assert found.certified, found.warnings
    assert exact in found.interval
    assert found.interval.half_width < half_width


def given(values, noise_std, dof=None, **more):
    return [{"values": values, "noise_std": noise_std, **more} | ({"noise": "student_t", "dof": dof} if dof else {})]


@pytest.mark.parametrize(("count", "centre"), [(1, 1), (7, 1), (100_000, 1), (1, 400)])
def test_evidence_of_repeated_readings(stored, count, centre):
    values, std = np.random.default_rng(0).normal(centre, 0.3, count), 0.3 / math.sqrt(count)
    given_mean = stats.norm.logpdf(values, values.mean(), 0.3).sum() - stats.norm.logpdf(0, 0, std)
    exact = given_mean + stats.norm.logpdf(values.mean(), 0.9, math.hypot(0.4, std))
    found = stored("gaussian").mmse(PRIOR, observations=given(values, 0.3), evidence=True, **SURE)
    holds(found.log_evidence, exact, 1e-5)


def test_evidence_is_given_only_when_asked_and_is_zero_without_data(stored):
    assert "log_evidence" not in stored("gaussian").mmse(PRIOR, observations=[]).model_dump()
    holds(stored("gaussian").mmse(PRIOR, observations=[], evidence=True).log_evidence, 0, 1e-300)


def test_a_linear_model_with_noise_for_each_value(linear):
    values, noise = np.array([1.2, 2.9, -0.1, 0.8, 3.3, 0.0]), np.array([0.2, 0.5, 0.3, 0.4, 0.1, 0.3])
    design, prior = np.vstack([DESIGN, DESIGN]), np.diag([4, 0.25])
    marginal = design @ prior @ design.T + np.diag(noise**2)
    gain = prior @ design.T @ np.linalg.inv(marginal)
    mean, covariance = 1 + gain @ (values - design.sum(axis=1)), prior - gain @ design @ prior
    for answer in linear.mmse(observations=given(values, noise), target="x", evidence=True, **SURE):
        holds(answer.log_evidence, stats.multivariate_normal.logpdf(values, design.sum(axis=1), marginal), 1e-8)

    found = linear.posterior(observations=given(values, noise))
    assert (found.targets, found.warnings) == (["x[0]", "x[1]"], [])
    assert found.most_probable["x"] == pytest.approx(mean, abs=1e-6)
    assert found.estimated_mean == pytest.approx(mean, abs=1e-3)
    assert np.array(found.estimated_covariance) == pytest.approx(covariance, rel=0.02)
    curve = linear.posterior(observations=given(values, noise), target="curve")
    assert np.array(curve.estimated_covariance) == pytest.approx(DESIGN @ covariance @ DESIGN.T, rel=0.02)
    header, *rows = csv.reader(curve.to_csv().splitlines())
    assert header == ["x[0]", "x[1]", "curve[0]", "curve[1]", "curve[2]", "weight"]
    table = np.array(rows, dtype=float)
    assert table[:, -1] @ table[:, 2:5] == pytest.approx(DESIGN @ mean, abs=2e-3)


def test_noise_may_be_a_parameter(linear):
    values = [1.2, 2.9, -0.1]
    exact = stats.multivariate_normal.logpdf(values, DESIGN.sum(1), DESIGN * [4, 0.25] @ DESIGN.T + 0.49 * np.eye(3))
    found = linear.mmse({"tau": 0.7}, observations=given(values, "tau"), target="x[0]", evidence=True, **SURE)
    holds(found.log_evidence, exact, 1e-8)


@pytest.mark.parametrize(("count", "std"), [(1, 0.5), (6, 0.5), (100_000, 0.5), (100_000, 12)])
def test_unknown_noise_against_the_normal_inverse_gamma_law(conjugate, count, std):
    """At 12, the noise is 5.4 standard deviations out in its prior, where its posterior is 0.002 of one wide."""
    values = np.random.default_rng(1).normal(0.3, std, count)
    mean, shape = values.sum() / (count + 1), SHAPE + count / 2
    scale = SCALE + ((values**2).sum() - (count + 1) * mean**2) / 2
    evidence = special.gammaln(shape) - special.gammaln(SHAPE) + SHAPE * math.log(SCALE) - shape * math.log(scale)
    evidence -= (math.log(count + 1) + count * math.log(math.tau)) / 2
    groups = given(values[: count // 2 + 1], "s") + given(values[count // 2 + 1 :], "s") * (count > 1)
    found = conjugate.mmse(observations=groups, target="s", evidence=True, **SURE)
    holds(found, math.sqrt(scale) / special.poch(shape - 0.5, 0.5), 0.05 * found.posterior_std)
    holds(found.log_evidence, evidence, 0.05)
    # The density of (s, w) is s^-(2 shape + 2) exp(-(scale + (count + 1) (w - mean)^2 / 2) / s^2).
    top = conjugate.posterior(observations=groups, draws=256).most_probable
    assert top == pytest.approx({"s": math.sqrt(scale / (shape + 1)), "w": mean}, rel=1e-4)
    if count == 6:
        tail = conjugate.mmse(observations=groups, target="s", statistic="probability", above=0.9, **SURE)
        holds(tail, stats.invgamma.sf(0.81, shape, scale=scale), 0.01)


@pytest.mark.parametrize(
    ("values", "dof"),
    [([1.0, 1.02, 0.97, 9.0], 4), ([0.4, 0.41, 1.5, 1.52], 2), ([0.4, 1.4], 1)],
    ids=["an outlier", "two clusters", "a saddle at the prior's median"],
)
def test_student_noise_against_quadrature(stored, values, dof):
    model, groups, (x, weights) = stored("gaussian"), given(values, 0.02, dof), gauss_legendre(-4, 6, 1000, ())

    def log_density(theta):
        return stats.norm.logpdf(theta, 0.9, 0.4) + sum(stats.t.logpdf(value, dof, theta, 0.02) for value in values)

    logs = log_density(x) + np.log(weights)
    found = model.mmse(PRIOR, observations=groups, evidence=True, **SURE)
    assert found.likelihood == "student_t"
    holds(found, special.softmax(logs) @ x, 0.01)
    holds(found.log_evidence, special.logsumexp(logs), 0.03)
    surface = model.surface({"mu": {"values": [0.9]}}, {"sigma": 0.4}, observations=groups, **SURE)
    assert surface.estimate == [found.estimate]
    highest = optimize.minimize_scalar(lambda t: -log_density(t), x[np.argmax(log_density(x))] + np.array([-1e-3, 0]))
    top = model.posterior(PRIOR, observations=groups).most_probable["theta"]
    assert log_density(top) == pytest.approx(-highest.fun, abs=1e-8)


def test_several_kinds_of_noise_on_an_array(tmp_path_factory):
    random = {"w": {"law": "normal"}, "s": {"law": "categorical", "values": [0.1, 0.4], "weights": [0.7, 0.3]}}
    parameters = {"t": {"min": 0, "max": 3, "size": 2, "default": [1, 2]}}
    model, (w, weights) = built(tmp_path_factory, {"y": "w * t"}, random, parameters), gauss_legendre(-8, 8, 400, ())
    groups = (
        given([0.5, 1.1, 0.7, 0.9], "s") + given([0.4, 5, 0.6, 1], [0.2, 0.3], 3) + given([0.55], 0.5, output="y[0]")
    )
    groups += given([1.4], "s", 5, output="y[1]", at={"t": [1, 3]})
    s = np.array([[0.1], [0.4]])
    logs = np.log([[0.7], [0.3]]) + np.log(weights) + stats.norm.logpdf(w) + stats.norm.logpdf(0.55, w, 0.5)
    logs += sum(stats.norm.logpdf(value, t * w, s) for value, t in [(0.5, 1), (1.1, 2), (0.7, 1), (0.9, 2)])
    logs += sum(stats.t.logpdf(v, 3, t * w, c) for v, t, c in [(0.4, 1, 0.2), (5, 2, 0.3), (0.6, 1, 0.2), (1, 2, 0.3)])
    logs += stats.t.logpdf(1.4, 5, 3 * w, s)
    found = model.mmse(observations=groups, target="w", evidence=True, **SURE)
    holds(found, (special.softmax(logs) * w).sum(), 0.005)
    holds(found.log_evidence, special.logsumexp(logs), 0.05)
    taken = model.posterior(observations=groups)
    assert taken.most_probable is None
    assert "discrete input s" in taken.warnings[0]


@pytest.mark.parametrize("dof", [None, 0.5, 4])
def test_a_noise_bounds_its_misfit_and_gives_its_gradient(conjugate, dof):
    rng, name = np.random.default_rng(0), TargetName(name="s", entry=0)
    values, scales = rng.normal(size=(5, 2)), rng.uniform(0.5, 2, (5, 2))
    group = Readings(
        output="y", parameters=np.empty((1, 0)), values=values, scales=scales, unknown=name, dof=dof, count=10
    )
    noise = Noise(conjugate._at(None).bundle.model, group.parameters, [group])
    at, errors = rng.normal(size=(2000, 3)), 10 ** rng.uniform(-4, 0, (2000, 2))
    moved = at + np.column_stack([errors * rng.choice([-1, 1], errors.shape), np.zeros(len(at))])
    assert 0.99 < (np.abs(noise.misfit(moved) - noise.misfit(at)) / noise.bound(at, errors)).max() < 1 + 1e-6
    slopes = [(noise.misfit(at + step) - noise.misfit(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    working = noise.working(at)
    assert working.residuals * working.weights == pytest.approx(np.transpose(slopes), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("dof", [None, 3])
def test_unknown_noise_on_a_reduced_model(build, dof):
    """The integral of u is that at conductivity 1 over k."""
    random = {"k": {"law": "uniform", "min": 1, "max": 2}, "s": {"law": "log_uniform", "min": 1e-4, "max": 1e-2}}
    model, values = build(square("k", random=random, bank={"max_controls": 0})), [0.0221, 0.0236, 0.0229, 0.0215]
    unit = build(square(name="unit")).expectation().estimate
    (k, dk), (t, dt) = gauss_legendre(1, 2, 60, ()), gauss_legendre(math.log(1e-4), math.log(1e-2), 10, ())
    law, s = stats.t(dof) if dof else stats.norm, np.exp(t)[:, None]
    logs = np.log(dk * dt[:, None] / math.log(100)) + sum(law.logpdf((v - unit / k) / s) - np.log(s) for v in values)
    found = model.mmse(observations=given(values, "s", dof), target="s", evidence=True, **SURE)
    holds(found, (special.softmax(logs) * s).sum(), 5e-5)
    holds(found.log_evidence, special.logsumexp(logs), 0.05)
    assert found.log_evidence.error_budget.surrogate > 0


@pytest.mark.parametrize("dof", [None, 4])
def test_the_fin_against_weighted_prior_draws(stored, dof):
    model, point, values = stored("fin-bayes"), {"k2": 2, "biot": 0.5, "prior_std": 1}, [0.0112, 0.0114]
    reduced, law = model._at(None).bundle.model, stats.t(dof) if dof else stats.norm
    draws = np.concatenate([stats.qmc.MultivariateNormalQMC(np.zeros(10), rng=seed).random(2048) for seed in range(16)])
    tip = reduced.approximate("tip", reduced.space.pack(point), draws, max(reduced.sizes))
    means = np.prod([law.pdf((value - tip) / 2e-4) / 2e-4 for value in values], axis=0).reshape(16, -1).mean(axis=1)
    error = stats.t.isf(5e-5, 15) * stats.sem(means) / means.mean()
    found = model.mmse(point, observations=given(values, 2e-4, dof, output="tip"), evidence=True, **SURE).log_evidence
    assert found.certified
    assert abs(found.estimate - math.log(means.mean())) < found.interval.half_width + error < 0.05
    assert found.error_budget.surrogate > 0


def test_a_tolerance_applies_to_the_logarithm_and_an_undefined_part_is_left_out(tmp_path_factory):
    model = built(tmp_path_factory, {"y": "log(x)"}, {"x": {"law": "normal", "mean": 5.8}})
    x, weights = gauss_legendre(0, 16, 400, ())
    exact = math.log(weights @ (stats.norm.pdf(x, 5.8) * stats.norm.pdf(1.7, np.log(x), 0.05)))
    found = model.mmse(observations=given([1.7], 0.05), evidence=True, abs_tol=1e-4, **SURE).log_evidence
    holds(found, exact, 1e-4)
    assert found.left_out_probability == pytest.approx(stats.norm.cdf(-5.8), rel=0.5)


def test_the_most_probable_point_is_in_the_inputs_own_units(tmp_path_factory):
    random = {
        "a": {"law": "lognormal", "sigma": 0.8},
        "weight": {"law": "uniform", "min": 2, "max": 3},
        "c": {"law": "gamma", "shape": 3, "scale": 2},
    }
    model = built(tmp_path_factory, {"y": "weight", "a": "2 * a"}, random)
    for reading, top in [(2.9, 2.9), (3.2, 3.0)]:
        found = model.posterior(observations=given([reading], 0.2), target="a")
        assert found.most_probable == pytest.approx({"a": math.exp(-0.64), "weight": top, "c": 4}, rel=1e-4)
    assert found.to_csv().splitlines()[0] == "a,draws.weight,c,outputs.a,weight"


def test_noise_that_the_inputs_could_explain_away(tmp_path_factory):
    """The density is highest at the least noise, where it has little mass. Given s, a reading is N(0, 400 + s^2)."""
    random = {"z": {"law": "normal", "size": 8}, "s": {"law": "log_uniform", "min": 1e-4, "max": 3}}
    model = built(tmp_path_factory, {"y": "20 * z"}, random)
    values, (t, dt) = np.random.default_rng(8).normal(0, 24, 8), gauss_legendre(math.log(1e-4), math.log(3), 20, ())
    logs = np.log(dt / math.log(3e4)) + stats.norm.logpdf(values[:, None], 0, np.hypot(20, np.exp(t))).sum(axis=0)
    found = model.mmse(observations=given(values, "s"), target="s", evidence=True, **SURE)
    holds(found, special.softmax(logs) @ np.exp(t), 0.02)
    holds(found.log_evidence, special.logsumexp(logs), 0.03)


def test_a_bent_funnel_is_not_certified(tmp_path_factory):
    random = {"z": {"law": "normal", "size": 2}, "s": {"law": "log_uniform", "min": 1e-3, "max": 3}}
    model = built(tmp_path_factory, {"y": "z[0] + 0.02 * z[1]**2"}, random)
    bent = model.mmse(observations=given([0.8], "s"), target="s")
    assert not bent.certified
    assert any("thin, bent ridge" in warning for warning in bent.warnings)


def test_equal_readings_with_noise_that_may_vanish_are_not_certified(tmp_path_factory):
    """Their evidence is infinite."""
    model = built(tmp_path_factory, {"y": "w"}, {"w": {"law": "normal"}, "s": {"law": "uniform", "min": 0, "max": 1}})
    found = model.mmse(observations=given([1, 1, 1], "s"), evidence=True, max_samples=40_000)
    assert not found.log_evidence.certified
    assert any("exactly equal" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"noise_std": "x[0]"}, r"the input x\[0\] can be zero or negative"),
        ({"noise_std": "x"}, r"one number \(x\[0\] to x\[1\]\)"),
        ({"noise_std": "taux"}, "did you mean 'tau'"),
        ({"noise_std": "tau", "at": {"tau": 0}}, "the parameter tau is 0"),
        ({"noise_std": -1}, "noise_std: should be at least"),
        ({"noise_std": 1, "noise": "student_t"}, "dof: is required"),
        ({"noise_std": 1, "dof": 4}, "dof: goes with noise = student_t"),
        ({"noise_std": 1, "noise": "student_t", "dof": 0}, "dof: should be at least 0.1"),
        ({"noise_std": 1, "noise": "student", "dof": 4}, "did you mean 'student_t'"),
        ({"noise": "student_t", "dof": 4}, "noise_std: is required"),
    ],
)
def test_bad_noise_is_refused(linear, group, message):
    with pytest.raises(rbcv.QueryError, match=message):
        linear.mmse(observations=[{"values": [1, 2, 3], **group}])


def test_other_refusals(linear, tmp_path_factory):
    with pytest.raises(rbcv.QueryError, match="draws: should be at most 100000"):
        linear.posterior(observations=[], draws=100_001)
    with pytest.raises(rbcv.QueryError, match="max_samples"):
        linear.posterior(observations=given([1, 2, 3], 1), draws=50_000, max_samples=20_000)
    likelihood = {"unknown": "w", "bandwidth": 0.5, "cutoff": 1, "samples": 256}
    inference = {"likelihood": likelihood, "bank": {"training": 8, "held_out": 4, "max_controls": 0}}
    model = built(tmp_path_factory, {"y": "w + v"}, {name: {"law": "normal"} for name in "wv"}, inference=inference)
    with pytest.raises(rbcv.QueryError, match="a simulated likelihood gives none"):
        model.mmse(observations=[{"values": [1]}], evidence=True)
