"""Each law against scipy.stats or a closed form, and what a spec may say of it."""

import json

import numpy as np
import pytest
from scipy import special, stats

import rbcv
from rbcv_core.contract.inputs import RandomInput
from rbcv_core.errors import EvaluationError
from rbcv_core.variables import tables
from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.expressions import parse
from rbcv_core.variables.laws import LAWS
from rbcv_core.variables.space import Space
from rbcv_offline.spec.reading import load_spec
from support.specs import formula

G = np.linspace(-8.2, 8.2, 194)
ROW = np.array([[2.0]])
INF = float("inf")


def space_of(declared):
    return Space(parameters={"p": {"min": 0, "max": 3}}, inputs={"x": declared})


def drawn(declared, g=G, row=ROW):
    return space_of(declared).values(row, g[:, None])["x"][:, 0]


def quantiles(law, g=G):
    return np.where(g < 0, law.ppf(special.ndtr(g)), law.isf(special.ndtr(-g)))


CONTINUOUS = [
    ({"law": "uniform", "min": -1, "max": "p"}, stats.uniform(-1, 3)),
    ({"law": "Normal", "mean": "p", "std": 3}, stats.norm(2, 3)),
    ({"law": "LOGNORMAL", "mu": 1, "sigma": 0.5}, stats.lognorm(0.5, scale=np.e)),
    ({"law": "beta", "alpha": 2, "beta": 0.7, "min": 1, "max": 4}, stats.beta(2, 0.7, 1, 3)),
    ({"law": "beta", "alpha": 0.2, "beta": 3000}, stats.beta(0.2, 3000)),
    ({"law": "gamma", "shape": 0.6, "scale": "p"}, stats.gamma(0.6, scale=2)),
    ({"law": "gamma", "shape": "40 * p"}, stats.gamma(80)),
    ({"law": "triangular", "min": 1, "mode": 2, "max": 5}, stats.triang(0.25, 1, 4)),
    ({"law": "gumbel", "location": 1013, "scale": 55}, stats.gumbel_r(1013, 55)),
    ({"law": "weibull", "shape": 0.7, "scale": 8}, stats.weibull_min(0.7, scale=8)),
    ({"law": "weibull", "shape": 2, "location": "p"}, stats.weibull_min(2, 2)),
    ({"law": "exponential", "rate": "p"}, stats.expon(scale=0.5)),
    ({"law": "exponential", "mean": 5, "location": "p"}, stats.expon(2, 3)),
    ({"law": "uniform", "mean": 5, "std": "sqrt(3)"}, stats.uniform(2, 6)),
    ({"law": "log_uniform", "min": 1e-3, "max": 10}, stats.loguniform(1e-3, 10)),
    ({"law": "student_t", "dof": 1}, stats.cauchy()),
    ({"law": "student_t", "dof": 4.5, "location": 100, "scale": "p"}, stats.t(4.5, 100, 2)),
    ({"law": "scipy.genextreme", "c": -0.1, "loc": "5 * p", "scale": 2}, stats.genextreme(-0.1, 10, 2)),
    ({"law": "SciPy.Pareto", "b": 3}, stats.pareto(3)),
]


@pytest.mark.parametrize(("declared", "law"), CONTINUOUS)
def test_each_law_is_the_inverse_transform(declared, law):
    x = drawn(declared)
    assert x == pytest.approx(quantiles(law), rel=1e-8 if declared["law"] == "triangular" else 2e-12, abs=0)
    assert (np.diff(x) >= 0).all()


@pytest.mark.parametrize(("declared", "law"), CONTINUOUS)
def test_any_law_is_truncated(declared, law):
    low, high = law.ppf([0.2, 0.9])
    x = drawn(declared | {"truncate": {"min": low, "max": high}})
    assert x == pytest.approx(law.ppf(0.2 + 0.7 * special.ndtr(G)), rel=1e-11)
    assert low < x.min() and x.max() < high


@pytest.mark.parametrize(
    ("declared", "log_sf"),
    [
        ({"law": "normal", "truncate": {"min": 40}}, stats.norm.logsf),
        ({"law": "truncated_normal", "min": 3, "max": INF, "truncate": {"min": 40}}, stats.norm.logsf),
        ({"law": "exponential", "truncate": {"min": 1e4, "max": INF}}, lambda x: -x),
        ({"law": "gumbel", "truncate": {"min": 1000}}, lambda x: -x),
        ({"law": "weibull", "shape": 2, "truncate": {"min": 50}}, lambda x: -(x**2)),
        ({"law": "gamma", "shape": 2, "truncate": {"min": 300}}, lambda x: np.log1p(x) - x),
        ({"law": "student_t", "dof": 1, "truncate": {"min": 1e140}}, lambda x: -np.log(x)),
        ({"law": "scipy.pareto", "b": 3, "truncate": {"min": 1e20}}, lambda x: -3 * np.log(x)),
    ],
)
def test_truncation_to_a_far_tail(declared, log_sf):
    beyond = log_sf(drawn(declared)) - log_sf(declared["truncate"]["min"])
    assert beyond == pytest.approx(special.log_ndtr(-G), abs=1e-8)


def test_a_scipy_law_without_a_quantile_formula_keeps_its_upper_tail():
    law = stats.exponnorm(1.5)
    x = drawn({"law": "scipy.exponnorm", "K": 1.5})
    assert np.where(G < 0, law.cdf(x), law.sf(x)) == pytest.approx(special.ndtr(-np.abs(G)), rel=1e-10, abs=0)


def test_a_large_poisson_mean_keeps_its_upper_tail():
    """Against sums of its masses, by their recurrence. A gamma law's lower tail is the same function."""
    mean, tails = 1e8, special.ndtr(-np.array([4.6, 6, 8]))
    counts = mean + np.arange(-120_000, 120_000)
    masses = np.exp((logs := np.cumsum(np.log(mean / counts))) - logs.max())
    at_least = np.cumsum(masses[::-1])[::-1] / masses.sum()
    places = (at_least[:, None] > tails).sum(axis=0) - 1
    assert drawn({"law": "poisson", "mean": mean}, -special.ndtri(tails)).tolist() == counts[places].tolist()
    for place in places:
        x = drawn({"law": "gamma", "shape": counts[place]}, special.ndtri(at_least[[place]]))
        assert x == pytest.approx(mean, rel=1e-12)


def test_a_table_serves_nearly_all_draws_and_hands_a_kink_back():
    asked = []

    def exact(g, shape):
        asked.append(g.size)
        return np.exp(shape * g) + np.abs(g - 0.3)

    g, shapes = np.linspace(-9, 9, 3601)[:, None].repeat(2, axis=1), np.array([[0.5, 2.0]])
    z = tables.Polynomials(exact, (shapes,), 0.0, 0.0)(g)
    assert 400 < asked[-1] < 500  # 201 draws of each entry lie beyond the reach, and 25 in the kink's piece.
    assert z == pytest.approx(exact(g, shapes), rel=1e-12)


@pytest.mark.parametrize(
    "declared",
    [
        {"law": "lognormal"},
        {"law": "gumbel"},
        {"law": "gamma"},
        {"law": "weibull"},
        {"law": "weibull", "location": 299.9},
        {"law": "beta", "min": 100, "max": 400},
    ],
)
@pytest.mark.parametrize("std", [1e-3, 30])
def test_a_law_given_by_its_mean_and_std_has_them(declared, std):
    g = np.linspace(-30, 30, 6001)
    x, weights = drawn(declared | {"mean": "150 * p", "std": std}, g), stats.norm.pdf(g) / 100
    assert weights @ x == pytest.approx(300, rel=1e-12)
    assert np.sqrt(weights @ (x - 300) ** 2) == pytest.approx(std, rel=1e-8)


@pytest.mark.parametrize(
    ("declared", "law"),
    [
        ({"law": "bernoulli", "p": 1e-12}, stats.bernoulli(1e-12)),
        ({"law": "binomial", "n": 40, "p": "p / 5"}, stats.binom(40, 0.4)),
        ({"law": "binomial", "n": 1e12, "p": 1e-12}, stats.binom(10**12, 1e-12)),
        ({"law": "poisson", "mean": 3}, stats.poisson(3)),
        ({"law": "poisson", "mean": "5e4 * p"}, stats.poisson(1e5)),
        ({"law": "scipy.nbinom", "n": 3, "p": 0.4, "loc": -2}, stats.nbinom(3, 0.4, -2)),
        ({"law": "scipy.logser", "p": 0.6}, stats.logser(0.6)),
    ],
)
def test_a_count_is_the_least_whose_probability_reaches_the_draw(declared, law):
    k, tail = drawn(declared), special.ndtr(-np.abs(G))
    assert np.where(G < 0, law.cdf(k) >= tail, law.sf(k) <= tail).all()
    assert np.where(G < 0, law.cdf(k - 1) < tail, law.sf(k - 1) > tail).all()


@pytest.mark.parametrize(
    ("declared", "values", "weights"),
    [
        ({"law": "categorical", "values": [5, -1, 2, 5]}, [-1, 2, 5], [1, 1, 2]),
        ({"law": "categorical", "values": [1, 2, 3], "weights": [1e-9, 0, 1]}, [1, 3], [1e-9, 1]),
        ({"law": "categorical", "values": [7, 1], "weights": "[p, 1]"}, [1, 7], [1, 2]),
        ({"law": "categorical", "values": [1, 2, 3], "truncate": {"min": 2}}, [2, 3], [1, 1]),
        ({"law": "poisson", "mean": "p", "truncate": {"min": 1, "max": 3}}, [1, 2, 3], [2, 2, 4 / 3]),
        ({"law": "poisson", "mean": 1, "truncate": {"min": 49.5, "max": 51}}, [50, 51], [51, 1]),
        ({"law": "scipy.zipf", "a": 2, "truncate": {"max": 3}}, [1, 2, 3], [1, 1 / 4, 1 / 9]),
    ],
)
def test_discrete_values_have_their_probabilities(declared, values, weights):
    steps = special.ndtri(np.cumsum(weights)[:-1] / np.sum(weights))
    assert drawn(declared, np.append(-8.2, steps + 1e-9)).tolist() == values
    assert drawn(declared, np.append(steps - 1e-9, 8.2)).tolist() == values


@pytest.mark.parametrize(
    "declared",
    [
        {"law": "gamma", "shape": [0.5, 2, 0.5], "scale": "p", "truncate": {"max": [1, INF, 9]}},
        {"law": "beta", "mean": [0.2, 0.5, 0.7], "std": "p / 10"},
        {"law": "poisson", "mean": "[1, 30, 200] * p"},
        {"law": "binomial", "n": [3, 30, 3], "p": 0.5},
    ],
)
def test_entries_and_rows_have_their_own_arguments(declared):
    space, generator = space_of(declared | {"size": 3}), np.random.default_rng(0)
    draws, rows = generator.standard_normal((6000, 3)), generator.uniform(1, 3, (6000, 1))
    rows[:100] = 2
    together = space.values(rows, draws)["x"][:100]  # by the exact functions
    assert space.values(ROW, draws)["x"][:100] == pytest.approx(together, rel=1e-11)


@pytest.mark.parametrize(
    ("declared", "constant"),
    [
        *(({"law": law, "mean": 0.5, "std": "p"}, 0.5) for law in ("lognormal", "gumbel", "weibull", "gamma", "beta")),
        ({"law": "truncated_normal", "mean": 1, "std": "p", "min": 0}, 1),
        ({"law": "truncated_normal", "mean": -1, "std": "p", "min": 0}, 0),
        ({"law": "truncated_normal", "min": "1 - p", "max": "1 + p"}, 1),
        ({"law": "triangular", "min": "2 - p", "mode": 2, "max": "2 + p"}, 2),
        ({"law": "gamma", "shape": 2, "scale": "p"}, 0),
        ({"law": "gamma", "mean": 3, "std": "p", "truncate": {"min": 1}}, 3),
        ({"law": "gumbel", "location": 3, "scale": "p", "truncate": {"min": 3}}, 3),
        ({"law": "gumbel", "truncate": {"min": 2, "max": "2 + p"}}, 2),
        ({"law": "lognormal", "sigma": "p", "truncate": {"max": 5}}, 1),
        ({"law": "beta", "alpha": 2, "beta": 3, "min": 4, "max": "4 + p"}, 4),
        ({"law": "log_uniform", "min": 3, "max": "3 + p"}, 3),
        ({"law": "student_t", "dof": 2, "location": 3, "scale": "p"}, 3),
        ({"law": "scipy.laplace", "loc": 3, "scale": "p"}, 3),
        ({"law": "poisson", "mean": "p"}, 0),
        ({"law": "binomial", "n": 4, "p": "1 - p / 3"}, 4),
    ],
)
def test_a_spread_of_zero_gives_a_constant(declared, constant):
    assert set(drawn(declared, row=np.zeros((1, 1)))) == {constant}
    rows = np.resize([0.0, 0.1], (len(G), 1))
    mixed = drawn(declared, row=rows)
    assert set(mixed[::2]) == {constant}
    assert mixed[1::2] == pytest.approx(drawn(declared, row=rows[[1]])[1::2], rel=1e-11)


@pytest.mark.parametrize(
    "declared",
    [
        {"law": "lognormal", "mean": 1, "std": "p"},
        {"law": "gamma", "shape": "0.1 + p", "truncate": {"min": "p"}},
        {"law": "binomial", "n": 9, "p": "p / 3"},
        {"law": "categorical", "values": [7, 1], "weights": "[p, 1]"},
    ],
)
def test_the_range_holds_every_value(declared):
    space, generator = space_of(declared), np.random.default_rng(0)
    low, high = Encloser(space)(parse("x", space.scope))
    x = space.values(generator.uniform(0, 3, (len(G), 1)), G[:, None])["x"]
    assert 0 <= low <= x.min() and x.max() <= high < np.inf


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"law": "lognormal", "mu": 1, "mean": 2, "std": 1}, "both `mu` and `mean`.*either mu and sigma, or mean and"),
        ({"law": "lognormal", "mean": 2}, "x.std: is required"),
        ({"law": "lognormal", "mean": -2, "std": 1}, "needs mean > 0"),
        ({"law": "beta", "mean": 0.5, "std": 0.6}, "needs 0 <= std < sqrt"),
        ({"law": "exponential", "scale": 2}, "unknown exponential argument 'scale'.* rate"),
        ({"law": "gumbel", "min": 0}, r"write truncate = \{ min"),
        ({"law": "normal", "min": 0, "truncate": {"max": 1}}, "unknown normal argument 'min'"),
        ({"law": "gumbel", "loc": 0}, "x.loc: unknown key 'loc'; did you mean 'location'"),
        ({"law": "log-normal"}, "did you mean 'lognormal'"),
        ({"law": "uniform", "min": 0, "max": INF}, "x.max: must be finite"),
        ({"law": "uniform", "min": 0, "max": float("nan")}, "x.max"),
        ({"law": "gamma", "shape": 2, "truncate": {"max": -1}}, "some probability from truncate.min"),
        ({"law": "gamma", "shape": 2, "truncate": {"min": 3, "max": 1}}, "some probability from truncate.min"),
        ({"law": "poisson", "mean": 2, "truncate": {"min": 1.2, "max": 1.8}}, "some probability"),
        ({"law": "gamma", "shape": 2, "truncate": {"min": 690}}, "some probability"),
        ({"law": "student_t", "dof": 0.01, "truncate": {"min": 0}}, "no finite value in its far tail"),
        ({"law": "binomial", "n": 2.5, "p": 0.5}, "a whole number n"),
        ({"law": "categorical", "values": [1, 2], "weights": [1, 2, 3]}, "each of 2 values, not 3"),
        ({"law": "categorical", "values": [1, 2], "weights": [0, 0]}, "not all of them 0"),
        ({"law": "empirical"}, "x.file: is required"),
        ({"law": "scipy.genextrem", "c": 1}, "did you mean 'genextreme'"),
        ({"law": "scipy.describe"}, "Name a univariate distribution"),
        ({"law": "scipy.multivariate_normal"}, "Name a univariate distribution"),
        ({"law": "scipy.genextreme"}, "x.c: is required"),
        ({"law": "scipy.pareto", "b": -1}, "values of b that scipy.stats.pareto allows"),
        ({"law": "scipy.poisson", "mu": 1, "scale": 2}, "unknown scipy.poisson argument 'scale'"),
        ({"law": "scipy.rice", "b": 1, "truncate": {"min": 8}}, "too far out|no finite value"),
        ({"law": "scipy.zipf", "a": 3}, "no finite value in its far tail.*at most 1,048,576 values.*truncate"),
        ({"law": "scipy.levy_stable", "alpha": 1.8, "beta": 0}, "not available: scipy computes it one value at a time"),
        ({"law": "scipy.irwinhall", "n": 3}, "Add up a vector of uniform inputs"),
        ({"law": "scipy.norminvgauss", "a": 1e6, "b": 0}, "no finite value.*too sharp to integrate"),
        ({"law": "normal", "mean": "x"}, "cannot name itself"),
        ({"law": "normal", "mean": "w"}, "declare w above x"),
    ],
)
def test_a_bad_law_is_refused(declared, message):
    with pytest.raises(rbcv.SpecError, match=message):
        load_spec(formula("x", random={"x": declared, "w": {"law": "normal"}}))


def test_an_argument_that_leaves_its_domain_names_the_cause():
    inputs = {"s": {"law": "normal"}, "x": {"law": "normal", "std": "p + s"}}
    space = Space(parameters={"p": {"min": -1, "max": 1}}, inputs=inputs)
    row, draws = np.array([[-0.5]]), np.array([[1.0, 0.0], [0.25, 0.0]])
    assert space.first_invalid(space.values(row, draws)) == 1
    assert space.describe(row, draws, 1) == "p = -0.5, s = 0.25, x = nan (random.x: the normal law needs std >= 0)"
    with pytest.raises(EvaluationError, match=r"random.x: .*std >= 0.*'p': -0.5"):
        Space(parameters=space.parameters, inputs=inputs | {"x": {"law": "normal", "std": "p"}}).values(row, draws)


@pytest.mark.parametrize(
    "declared",
    [
        {"law": "truncated_normal", "min": [0, -INF], "max": INF},
        {"law": "gumbel", "truncate": {"min": -INF, "max": "p"}},
        {"law": "scipy.truncnorm", "a": 0, "b": INF},
    ],
)
def test_infinite_ends_survive_json(declared):
    text = RandomInput(**declared).model_dump_json()
    assert RandomInput(**json.loads(text, parse_constant=pytest.fail)) == RandomInput(**declared)


def test_an_older_client_knows_every_key_of_an_older_law():
    known = {"law", "size", "unit", "description", "min", "max", "mean", "std", "mu", "sigma"}
    assert set(RandomInput(law="normal").model_dump(mode="json")) == known | {"alpha", "beta", "shape", "scale", "mode"}


@pytest.mark.parametrize(("mean", "std"), [(0.5, 1e12), (0, 1e20), (-1e12, 1e6), (3e12, 1e6)])
def test_a_truncated_normal_that_is_nearly_flat(mean, std):
    """On [0, 1] its density is proportional to exp(mean x / std^2), up to 1e-12."""
    g, rate = np.linspace(-4, 4, 9), mean / std**2
    x = LAWS["truncated_normal"].transform(g, *np.array([[mean], [std], [0.0], [1.0]]))
    assert (np.expm1(rate * x) / np.expm1(rate) if rate else x) == pytest.approx(stats.norm.cdf(g), rel=1e-9)
