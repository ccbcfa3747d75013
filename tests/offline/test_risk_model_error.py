"""The mesh and truncation error of probabilities, quantiles and CVaR, against closed forms."""

import numpy as np
import pytest
from scipy.stats import lognorm, norm

from rbcv_core.answering import Answerer
from rbcv_core.contract.requests import ExpectationRequest
from rbcv_core.models.discretisation import Discretisation, ErrorProbes
from support.specs import formula, square

TORSION = 0.0351442537  # the integral of u on the unit square, with -laplace(u) = 1 and u = 0 on its outline


def test_the_mesh_error_of_a_lognormal_output(build):
    """On any mesh the output is a constant over k."""
    spec = square("k", random={"k": {"law": "lognormal", "mu": 0, "sigma": 0.05}})
    spec["model"]["estimate_model_error"] = True
    model = build(spec)
    coarse = lognorm(0.05, scale=model.expectation().estimate / np.exp(0.05**2 / 2))
    exact = lognorm(0.05, scale=TORSION)
    high, low = coarse.isf(1e-4), coarse.ppf(0.05)
    cases = [
        ({"statistic": "probability", "above": high}, lambda law: law.sf(high)),
        ({"statistic": "probability", "below": high}, lambda law: law.cdf(high)),
        ({"statistic": "probability", "below": low}, lambda law: law.cdf(low)),
        (
            {"statistic": "probability", "above": low, "below": 1.02 * low},
            lambda law: law.cdf(1.02 * low) - law.cdf(low),
        ),
        ({"statistic": "probability", "below": low, "guarantee": "proved"}, lambda law: law.cdf(low)),
        ({"statistic": "quantile", "level": 1 - 1e-6}, lambda law: law.isf(1e-6)),
        ({"statistic": "cvar", "level": 0.05, "tail": "lower"}, lambda law: law.expect(ub=law.ppf(0.05)) / 0.05),
    ]
    for asked, value in cases:
        found = model.expectation(max_samples=20_000, **asked).estimated_model_error.mesh
        assert found == pytest.approx(abs(value(exact) - value(coarse)), rel=0.15), asked
    # Linearising Phi would give a fifth of this.
    assert exact.sf(high) > 10 * coarse.sf(high)

    rare = {"statistic": "probability", "above": high, "max_samples": 20_000}
    assert model.expectation(**rare).warnings[-1].startswith("the estimated mesh error")
    assert "refine the mesh" in model.field(**rare).warnings[-1]
    assert not model.expectation(statistic="probability", below=low, guarantee="proved", max_samples=500).warnings
    assert model.expectation(statistic="probability", below=-1, max_samples=500).estimated_model_error.mesh is None
    curve = model.distribution(count=3, max_samples=5000).estimated_model_error
    assert curve.mesh == pytest.approx(exact.isf(1e-3) - coarse.isf(1e-3), rel=0.1)


def test_missing_modes_add_their_variance(build):
    """Through layers, the end's temperature is 1 - s sum sqrt(mu_k) z_k (integral of phi_k), to first order in s."""
    ends = {"left": {"segments": [{"x": 0}], "dirichlet": 0}, "right": {"segments": [{"x": 1}], "flux": 1}}
    z = {"law": "truncated_normal", "min": -7, "max": 7, "size": 1}
    spec = square(1, ends, source=0, step=1 / 24, random={"z": z})
    spec["model"]["regions"]["all"]["field"] = "f"
    field = {"input": "z", "std": 1e-3, "length": 0.2, "along": "x"}
    spec["model"] |= {"fields": {"f": field}, "outputs": {"end": {"boundary": "right"}}, "estimate_model_error": True}
    x = (np.arange(200) + 0.5) / 200
    mu, phi = np.linalg.eigh(np.exp(-(((x[:, None] - x) / 0.2) ** 2)) / 200)
    variances = 1e-6 * mu * phi.sum(axis=0) ** 2 / 200
    kept, whole = np.sqrt([variances[-1], variances.sum()])
    model = build(spec)
    for asked, expected in (
        ({"statistic": "probability", "above": 1 + 4 * kept}, norm.sf(4 * kept / whole) - norm.sf(4)),
        ({"statistic": "quantile", "level": norm.cdf(-4)}, 4 * (whole - kept)),
        ({"statistic": "cvar", "level": norm.cdf(2)}, norm.pdf(2) / norm.sf(2) * (whole - kept)),
    ):
        found = model.expectation(max_samples=20_000, **asked).estimated_model_error.truncation
        assert found == pytest.approx(expected, rel=0.4)


def test_the_probes_of_format_1_give_the_worse_sign(build):
    """The mean may be off by 0.1 and the spread by 10%, so at -3 the output may be off by 0.4."""
    probed = ErrorProbes(mean=np.array([0.1]), variance=np.array([0.21]))
    bundle = build(formula("w", {}))._at(None).bundle
    asked = ExpectationRequest(statistic="probability", below=-3, max_samples=20_000)
    for entries, expected in ((0, pytest.approx(norm.sf(2.6) - norm.sf(3), rel=0.1)), (2, None)):
        errors = Discretisation(probes=np.zeros((1, entries)), errors={"y": {"mesh": probed}})
        (answer,) = Answerer(bundle.replaced(discretisation=errors), 1).answers(np.empty((1, 0)), asked)
        assert answer.estimated_model_error.mesh == expected
