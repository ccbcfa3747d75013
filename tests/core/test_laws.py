import numpy as np
import pytest
from scipy import stats

from rbcv_core.errors import EvaluationError
from rbcv_core.variables.laws import LAWS
from rbcv_core.variables.space import Space

DRAWS = np.linspace(-6, 6, 49)[:, None]


@pytest.mark.parametrize(
    ("declared", "law"),
    [
        ({"law": "uniform", "min": -1, "max": "p"}, stats.uniform(-1, 3)),
        ({"law": "normal", "mean": "p", "std": 3}, stats.norm(2, 3)),
        ({"law": "lognormal", "mu": 1, "sigma": 0.5}, stats.lognorm(0.5, scale=np.e)),
        ({"law": "truncated_normal", "mean": 1, "std": 2, "min": 0, "max": 5}, stats.truncnorm(-0.5, 2, 1, 2)),
        ({"law": "truncated_normal", "min": 40}, stats.truncnorm(40, np.inf)),
        ({"law": "truncated_normal", "max": -3}, stats.truncnorm(-np.inf, -3)),
        ({"law": "beta", "alpha": 2, "beta": 0.7, "min": 1, "max": 4}, stats.beta(2, 0.7, 1, 3)),
        ({"law": "gamma", "shape": 0.6, "scale": 2}, stats.gamma(0.6, scale=2)),
        ({"law": "triangular", "min": 1, "mode": 2, "max": 5}, stats.triang(0.25, 1, 4)),
    ],
)
def test_each_law_is_the_inverse_transform(declared, law):
    space = Space(parameters={"p": {"min": 0, "max": 3}}, inputs={"x": declared})
    g = DRAWS[:, 0]
    expected = np.where(g < 0, law.ppf(stats.norm.cdf(g)), law.isf(stats.norm.sf(g)))
    assert space.values(np.array([[2.0]]), DRAWS)["x"][:, 0] == pytest.approx(expected, rel=2e-6)


def test_an_argument_that_leaves_its_domain_names_the_parameters():
    space = Space(parameters={"p": {"min": -1, "max": 1}}, inputs={"x": {"law": "normal", "std": "p"}})
    with pytest.raises(EvaluationError, match=r"random.x: .*std >= 0.*'p': -0.5"):
        space.values(np.array([[-0.5]]), DRAWS)


@pytest.mark.parametrize(("mean", "std"), [(0.5, 1e12), (0, 1e20), (-1e12, 1e6), (3e12, 1e6)])
def test_a_truncated_normal_that_is_nearly_flat(mean, std):
    """On [0, 1] its density is proportional to exp(mean x / std^2), up to 1e-12."""
    g, rate = np.linspace(-4, 4, 9), mean / std**2
    x = LAWS["truncated_normal"].transform(g, *np.array([[mean], [std], [0.0], [1.0]]))
    assert (np.expm1(rate * x) / np.expm1(rate) if rate else x) == pytest.approx(stats.norm.cdf(g), rel=1e-9)
