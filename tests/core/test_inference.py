import itertools
import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import simpson

import rbcv
from support.specs import agrees, formula, reference, square

PRIOR = {"mu": 0.9, "sigma": 0.4}
OFF_CENTRE = {"theta": {"law": "normal", "mean": 0.8}}
# Ten fins with k2 = 2, and the kernel estimate's posterior mean in the limit of many samples.
ROOTS = [7.37535, 7.3057, 7.49381, 7.39461, 7.42154, 7.24502, 7.40958, 7.39715, 7.39196, 7.2844]
CONDUCTIVITY = 2.00775


def conjugate(mu, sigma, values, noise):
    precisions = np.broadcast_to(noise, len(values)) ** -2.0
    precision = sigma**-2 + precisions.sum()
    return (mu / sigma**2 + math.fsum(precisions * values)) / precision, precision**-0.5


def given(values, noise, **more):
    return [{"values": values, "noise_std": noise, **more}]


def by_quadrature(density, ends):
    x = np.linspace(*ends, 1_000_001)
    weights = np.exp(density(x) - density(x).max())
    return simpson(weights * x, x=x) / simpson(weights, x=x)


def test_gaussian_agrees_with_the_closed_form(stored):
    model, rng = stored("gaussian"), np.random.default_rng(0)
    for mu, sigma, noise, count in itertools.product([0.5, 1.5], [0.1, 0.9], [0.1, 0.5, 0.9], [1, 10, 100, 10_000]):
        values = rng.normal(1, noise, count)
        answer = model.mmse({"mu": mu, "sigma": sigma}, observations=given(values, noise), confidence=0.9999)
        mean, std = conjugate(mu, sigma, values, noise)
        assert answer.certified
        assert mean in answer.interval
        assert answer.variance_reduction > 1e10
        assert 0 < answer.controls < 10
        assert answer.posterior_std == pytest.approx(std, rel=1e-3)
        credible = answer.estimated_credible_range
        assert (credible.low, credible.high) == pytest.approx((mean - 1.96 * std, mean + 1.96 * std), abs=0.1 * std)


@pytest.mark.parametrize("deviations", [50, 1000])
def test_far_data_are_answered_and_flagged(stored, deviations):
    value = 0.9 + 0.4 * deviations
    answer = stored("gaussian").mmse(PRIOR, observations=given([value], 0.1), confidence=0.9999)
    assert answer.certified
    assert conjugate(0.9, 0.4, np.array([value]), 0.1)[0] in answer.interval
    assert "contradict" in answer.warnings[0]


def test_groups_noises_and_scatter(stored):
    model, values, noises = stored("gaussian"), np.array([1.0, 1.4, 0.7]), [0.1, 0.5, 0.3]
    together = model.mmse(PRIOR, observations=given(values, noises))
    apart = model.mmse(PRIOR, observations=[given([v], n)[0] for v, n in zip(values, noises, strict=True)])
    assert together.estimate == apart.estimate == pytest.approx(conjugate(0.9, 0.4, values, noises)[0], rel=1e-10)
    assert together.warnings == []
    assert "scatters" in model.mmse(PRIOR, observations=given(values, 0.01)).warnings[0]


def test_no_observations_describe_the_prior(stored):
    answer = stored("gaussian").mmse(PRIOR, observations=[], density=True)
    assert (answer.estimate, answer.posterior_std) == pytest.approx((0.9, 0.4), rel=1e-3)
    found = answer.estimated_density
    assert found.density == pytest.approx(stats.norm.pdf(found.values, 0.9, 0.4), abs=0.03)


@pytest.mark.parametrize("case", reference("fin-bayes"), ids=lambda case: str(case["mean"]))
def test_fin_bayes_agrees_with_its_reference(stored, case):
    answer = stored("fin-bayes").mmse(**case["request"])
    assert (answer.certified, answer.converged) == (True, True)
    assert agrees(answer, case["mean"], case["mean_error"])
    assert answer.interval.half_width <= 1e-5 * answer.estimate
    assert answer.posterior_std == pytest.approx(case["std"], rel=0.01)


def test_fresh_draws_agree_too(stored):
    case = reference("fin-bayes")[1]
    answer = stored("fin-bayes").mmse(**case["request"], seed=4, confidence=0.999)
    assert answer.method == "bank"
    assert agrees(answer, case["mean"], case["mean_error"])


def test_the_surrogate_error_in_the_likelihood_enters_the_interval(stored):
    request = reference("fin-bayes")[4]["request"] | {"target": "z[0]", "rel_tol": 1}
    group = request["observations"][0]
    sharp, loose = (
        stored("fin-bayes").mmse(**request | {"observations": [group | {"noise_std": noise}]}) for noise in (1e-5, 1e-4)
    )
    assert sharp.error_budget.surrogate > 3 * loose.error_budget.surrogate > 0


def test_a_vector_target_gives_one_answer_an_entry(build):
    model = build(formula("w[0] + 2 * w[1]", random={"w": {"law": "normal", "size": 3}}))
    answers = model.mmse({"p": 1}, observations=given([3], 1), target="w", confidence=0.9999)
    assert [answer.target for answer in answers] == ["w[0]", "w[1]", "w[2]"]
    assert all(mean in answer.interval for mean, answer in zip((0.5, 1, 0), answers, strict=True))
    assert model.mmse({"p": 1}, observations=given([3], 1), target="w[1]", confidence=0.9999) == answers[1]


def test_uniform_inputs_can_be_conditioned(stored):
    fin, point = stored("fin"), {"k2": 2, "biot": 0.5}
    answer = fin.mmse(point, observations=given([0.0121], 2e-4, output="tip"), target="root", confidence=0.999)
    model = fin._at(None).bundle.model
    draws, row = stats.qmc.MultivariateNormalQMC(np.zeros(10), rng=1).random(1 << 18), model.space.pack(point)
    root, tip = (model.approximate(output, row, draws, 99) for output in ("root", "tip"))
    assert answer.certified
    assert agrees(answer, np.average(root, weights=stats.norm.pdf(tip, 0.0121, 2e-4)), 1e-4)
    assert answer.interval.half_width < 0.1 * (answer.estimate - fin.expectation(point).estimate)


@pytest.mark.parametrize(
    ("expression", "function", "value", "noise"),
    [
        ("theta**2", np.square, 1, 0.2),
        ("theta**2", np.square, 25, 0.01),
        ("theta**2", np.square, -0.1, 0.01),
        ("sin(2 * theta)", lambda x: np.sin(2 * x), 0.3, 0.02),
        ("theta > 4", lambda x: x > 4, 1, 0.1),
        ("max(theta - 3, 0)", lambda x: np.maximum(x - 3, 0), 1, 0.01),
    ],
)
def test_no_mode_is_missed(build, expression, function, value, noise):
    model = build(formula(expression, {}, OFF_CENTRE))
    answer = model.mmse(observations=given([value], noise), target="theta", confidence=0.9999)
    expected = by_quadrature(lambda x: -((x - 0.8) ** 2) / 2 - (function(x) - value) ** 2 / (2 * noise**2), (-8, 9))
    assert answer.certified
    assert agrees(answer, expected, 1e-5 if ">" in expression else 0)


def test_too_many_modes_are_not_certified(build):
    answer = build(formula("sin(60 * theta)", {}, OFF_CENTRE)).mmse(observations=given([0.3], 0.003), target="theta")
    assert not answer.certified
    assert "modes" in answer.warnings[0]


@pytest.mark.parametrize(("value", "noise"), [(0.98, 0.05), (3, 0.01), (300, 0.3)])
def test_a_posterior_against_a_bound(build, value, noise):
    model = build(formula("u", {}, {"u": {"law": "uniform", "min": 0, "max": 1}}))
    answer = model.mmse(observations=given([value], noise), confidence=0.9999)
    assert answer.certified
    assert by_quadrature(lambda x: -((x - value) ** 2) / (2 * noise**2), (0, 1)) in answer.interval
    assert answer.estimated_credible_range.high <= 1


def test_a_failed_posterior_bank_does_not_block_the_build(build):
    inference = {"observations": [{"noise_std": 0.001}], "targets": ["theta"], "bank": {"training": 4, "held_out": 4}}
    model = build(formula("sin(3 * theta)", {}, OFF_CENTRE, inference=inference))
    assert "no bank" in model.info.build.notes[0]
    assert model.expectation().certified


def test_fin_conductivity_agrees_with_its_reference(stored):
    answer = stored("fin-conductivity").mmse({"biot": 0.5}, observations=[{"values": ROOTS}], target="k2")
    assert (answer.certified, answer.likelihood, answer.method) == (True, "kernel", "bank")
    assert answer.estimate == pytest.approx(CONDUCTIVITY, rel=0.005)
    assert answer.variance_reduction > 100


def test_a_kernel_likelihood_is_the_smoothed_density(build):
    likelihood = {"unknown": "theta", "bandwidth": 0.3, "cutoff": 9}
    spec = formula("theta + p * w", random=OFF_CENTRE | {"w": {"law": "normal"}})
    model = build(spec | {"inference": {"likelihood": likelihood, "bank": {"training": 16, "held_out": 8}}})
    values = np.array([0.1, 2.2, 1.7])
    for bandwidth in (None, 2.0):
        groups = [{"values": values, "bandwidth": bandwidth, "at": {"p": 1.37}}]
        answer = model.mmse({"p": 2}, observations=groups, target="theta")
        mean, std = conjugate(0.8, 1, values, math.hypot(1.37, bandwidth or 0.3))
        assert (answer.estimate, answer.posterior_std) == pytest.approx((mean, std), abs=5e-3)
    with pytest.raises(rbcv.QueryError, match="impossible"):
        model.mmse({"p": 1}, observations=[{"values": [-50, 50]}], target="theta")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observations": [{"values": [1]}]}, r"observations\[0\].noise_std: is required"),
        ({"observations": given([], 1)}, r"observations\[0\].values"),
        ({"observations": given([1], 0)}, r"observations\[0\].noise_std"),
        ({"observations": given([1], 1e-20)}, "below the precision"),
        ({"observations": given([1, 2], [1])}, "1 entries for 2 values"),
        ({"observations": given([math.nan], 1)}, r"values\[0\].*finite"),
        ({"observations": given([1], 1, output="teta")}, "did you mean 'theta'"),
        ({"observations": given([1], 1, at={"mu": 1.2})}, r"at.mu: sets the prior"),
        ({"observations": given([1], 1, at={"mu": 7})}, r"at.mu: must be"),
        ({"observations": [], "target": "theta[3]"}, "choose an entry"),
        ({"observations": given([1], 1), "max_samples": 64}, "need at least"),
    ],
)
def test_bad_requests(stored, options, message):
    with pytest.raises(rbcv.QueryError, match=message):
        stored("gaussian").mmse(PRIOR, **options)


def test_mesh_error_of_a_posterior_mean(build):
    """On the unit square the output is 0.03514425 s / k, so precise data give k, and the output at any other s."""
    random = {"k": {"law": "lognormal", "sigma": 0.1}}
    spec = square("k", source="s", parameters={"s": {"min": 1, "max": 3}}, random=random)
    spec["model"]["estimate_model_error"] = True
    model, data = build(spec), given([0.03514425], 1e-6, at={"s": 1})

    conductivity = model.mmse({"s": 3}, observations=data, target="k")
    assert conductivity.estimated_model_error.mesh == pytest.approx(abs(conductivity.estimate - 1), rel=0.15)
    prior = model.mmse({"s": 3}, observations=[])
    missed = 3 * 0.03514425 * math.exp(0.005) - prior.estimate
    assert prior.estimated_model_error.mesh == pytest.approx(missed, rel=0.15)
    # The same bias in the data and in the target cancels.
    assert model.mmse({"s": 3}, observations=data).estimated_model_error.mesh < 0.15 * missed


def test_a_kernel_likelihood_with_two_humps(build):
    """Too few quantiles put the estimate off by more than the posterior's spread."""
    x = np.linspace(0, 0.6, 6001)
    humps = [stats.norm(centre, 0.1).ppf((np.arange(n) + 0.5) / n) for centre, n in ((0.3, 70), (1.3, 30))]
    values = np.concatenate(humps)
    gaps, hump = values[:, None] - x, stats.norm(0, math.hypot(0.1, 0.02))
    weights = stats.norm.pdf(x) * (0.7 * hump.pdf(gaps) + 0.3 * hump.pdf(gaps - 1)).prod(axis=0)
    likelihood = {"unknown": "t", "bandwidth": 0.02, "cutoff": 0.2}
    random = {"t": {"law": "normal"}, "e": {"law": "normal"}, "u": {"law": "uniform", "min": 0, "max": 1}}
    inference = {"targets": ["t"], "likelihood": likelihood, "bank": {"training": 8, "held_out": 4, "max_controls": 0}}
    model = build(formula("t + 0.1 * e + (u < 0.3)", {}, random, inference=inference))
    answer = model.mmse(observations=[{"values": values}], target="t", max_samples=20_000)
    assert answer.estimate == pytest.approx(np.average(x, weights=weights), abs=0.5 * answer.posterior_std)
