"""Copulas and hierarchical laws. Intervals miss with a chance of 1e-4 each, and sample checks allow 5 errors."""

import numpy as np
import pytest
from scipy import stats

import rbcv
from rbcv_core.variables.space import Space
from rbcv_offline.spec.reading import load_spec
from support.specs import formula

SURE = {"confidence": 0.9999}
NO_BANK = {"training": 8, "held_out": 6, "max_controls": 0, "replicate_samples": 32, "calibration_samples": 256}
NORMAL, UNIFORM = {"law": "normal"}, {"law": "uniform", "min": 0, "max": 1}
THREE = dict.fromkeys("abc", NORMAL)
R = {"r": {"min": -1, "max": 1}}
ROW = np.array([[0.5]])


def tie(inputs, **coefficient):
    return {"inputs": list(inputs), **coefficient}


def space_of(inputs, *correlations):
    return Space(parameters=R, inputs=inputs, correlations=list(correlations))


def normal_correlations(space, row=ROW):
    factor = space.correlated(row, np.eye(space.dimension))
    return factor.T @ factor


def bernoulli(p):
    return {"law": "bernoulli", "p": p}


@pytest.mark.parametrize(
    ("first", "second", "coefficient", "rho"),
    [
        (NORMAL, {"law": "gamma", "shape": 2}, {"spearman": "-r"}, -2 * np.sin(np.pi / 12)),
        (UNIFORM, UNIFORM, {"pearson": "r"}, 2 * np.sin(np.pi / 12)),
        (NORMAL, UNIFORM, {"pearson": 0.9}, 0.9 * np.sqrt(np.pi / 3)),
        (
            {"law": "lognormal", "sigma": "2 * r"},
            {"law": "lognormal", "sigma": 2},
            {"pearson": 0.3},
            np.log1p(0.3 * np.sqrt(np.expm1(1) * np.expm1(4))) / 2,
        ),
        (bernoulli(0.5), bernoulli("r"), {"pearson": 0.999}, np.sin(0.999 * np.pi / 2)),
        (bernoulli(0.5), bernoulli(0.5), {"spearman": -0.4}, np.sin(-0.4 * np.pi / 2)),
        (bernoulli(0.1), NORMAL, {"pearson": 0.5}, 0.5 * 0.3 / stats.norm.pdf(stats.norm.ppf(0.1))),
        (UNIFORM, UNIFORM, {"pearson": -1}, -1),
        (NORMAL, UNIFORM, {"spearman": 1}, 1),
    ],
)
def test_the_copula_of_a_coefficient_has_its_closed_form(first, second, coefficient, rho):
    space = space_of({"a": first, "b": second}, tie("ab", **coefficient))
    assert normal_correlations(space)[0, 1] == pytest.approx(rho, abs=1e-11)


@pytest.mark.parametrize("measure", ["pearson", "spearman"])
@pytest.mark.parametrize(
    "law",
    [
        {"law": "poisson", "mean": 1.5, "truncate": {"min": 1}},
        {"law": "poisson", "mean": 400},
        {"law": "categorical", "values": [9, 1, 2], "weights": [1, 2, 3]},
        {"law": "weibull", "shape": 2},
    ],
)
def test_a_sample_has_the_stated_coefficient(law, measure):
    space = space_of({"a": law, "b": {"law": "poisson", "mean": 2}}, tie("ab", **{measure: 0.6}))
    values = space.values(ROW, np.random.default_rng(0).standard_normal((100_000, 2)))
    found = getattr(stats, f"{measure}r")(values["a"][:, 0], values["b"][:, 0])[0]
    assert found == pytest.approx(0.6, abs=5 * 0.0025)


def test_tables_that_overlap_are_one_group_and_the_other_entries_stay_free():
    inputs = {"a": NORMAL, "z": NORMAL | {"size": 3}, "b": NORMAL, "y": NORMAL | {"size": 2}}
    matrix = [[1, "r", 0.1], ["r", 1, 0.2], [0.1, 0.2, 1]]
    space = space_of(inputs, tie(["b", "z[2]"], pearson=-0.3), tie(["y", "a"], pearson=matrix), tie("ab", pearson=0.4))
    expected = np.eye(7)
    for i, j, value in [(3, 4, -0.3), (5, 6, 0.5), (0, 5, 0.1), (0, 6, 0.2), (0, 4, 0.4)]:
        expected[i, j] = expected[j, i] = value
    assert normal_correlations(space) == pytest.approx(expected, abs=1e-14)
    assert [space.columns_of([name]).tolist() for name in "azb"] == [[0], [0, 1, 2, 3], [0, 3, 4]]
    assert space.prior_parameters == {"r"}


def test_each_row_has_its_own_correlation_also_at_draws_that_recur():
    space = space_of(THREE | {"d": {"law": "normal", "mean": "b"}}, tie("ab", pearson="r"))
    draws, r = np.random.default_rng(0).standard_normal((9, 4)), np.linspace(-1, 1, 9)[:, None]
    draws.flags.writeable = False
    for rows in (r, r[[0]], r[[5]]):
        expected = rows * draws[:, :1] + np.sqrt(1 - rows**2) * draws[:, 1:2] + draws[:, 3:]
        assert space.values(rows, draws, ["d"])["d"] == pytest.approx(expected, abs=1e-14)
    assert space.columns_of(["d"]).tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("inputs", "correlations", "message"),
    [
        (THREE, [tie("abc", pearson=-0.6)], "to a, b, c: their matrix is not positive definite"),
        (THREE, [tie("ab", spearman=0.9), tie("bc", spearman=0.9)], "a, b, c.*no table lists counts as uncorrelated"),
        (THREE, [tie("ab", pearson=1), tie("bc", pearson=0.1)], "a, b, c: their matrix is not positive"),
        (THREE, [tie("abc", pearson="r")], r"not positive definite.*at \{'r': -1.0\}"),
        (THREE, [tie("ab", pearson="2 * r")], "must be from -1 to 1, got -2"),
        (dict.fromkeys("ab", {"law": "lognormal"}), [tie("ab", pearson=-0.5)], "a and b .* from -0.367879 to 1, not"),  # noqa: RUF024
        ({"a": bernoulli(0.1), "b": bernoulli(0.5)}, [tie("ab", spearman=0.5)], "from -0.333333 to 0.333333"),
        ({"a": {"law": "student_t", "dof": 2}, "b": NORMAL}, [tie("ab", pearson=0.1)], "a has an infinite variance"),
        (THREE, [tie("ab", pearson=0.1), tie("ba", pearson=0.2)], "an earlier table gives the correlation of b and a"),
        (THREE, [tie("aa", pearson=0.1)], "names a twice"),
        (THREE, [tie("a", pearson=0.1)], "must name from 2"),
        (THREE, [tie("ar", pearson=0.1)], "unknown random input 'r'"),
        (THREE, [tie(["a", "b[1]"], pearson=0.1)], "out of range"),
        (THREE, [tie("ab")], "either `spearman` or `pearson`"),
        (THREE, [tie("ab", pearson="c")], "'c' is a random input"),
        (THREE, [tie("ab", pearson=[[1, 0.1], [0.2, 1]])], "must be symmetric"),
        (THREE, [tie("ab", pearson=[[4, 0.1], [0.1, 1]])], "ones on its diagonal"),
        (THREE, [tie("abc", pearson=[[1, 0.1], [0.1, 1]])], "3 rows of 3"),
        (THREE | {"c": {"law": "normal", "mean": "a"}}, [tie("bc", spearman=0.1)], "law of c names the input a"),
    ],
)
def test_a_bad_correlation_is_refused_before_the_build(inputs, correlations, message):
    with pytest.raises(rbcv.SpecError, match=message):
        load_spec(formula("a", R, inputs, correlations=correlations))


def test_means_and_posteriors_under_a_correlation_that_a_query_sets(build):
    spec = formula("b", R, {"a": NORMAL, "b": NORMAL}, correlations=[tie("ab", pearson="r")])
    spec["model"]["outputs"]["product"] = "a * b"
    model, seen = build(spec), {"output": "y", "values": [3], "noise_std": 0.5}
    for r in (-1, 0.3, 1):
        for answer, exact in [
            (model.expectation({"r": r}, output="product", **SURE), r),
            (model.expectation({"r": r}, output="y", statistic="variance", **SURE), 1),
            (model.mmse({"r": r}, observations=[seen], target="a", **SURE), r * 3 / 1.25),
        ]:
            assert answer.certified
            assert exact in answer.interval
    with pytest.raises(rbcv.QueryError, match="sets the prior"):
        model.mmse({"r": 0}, observations=[seen | {"at": {"r": 0.5}}])


def test_a_hierarchical_normal_has_its_conjugate_posterior(build):
    inputs = {"m": {"law": "normal", "mean": 1, "std": 2}, "x": {"law": "normal", "mean": "centre", "size": 3}}
    model = build(formula("x", {}, inputs, define={"centre": "-3 * m"}, bank=NO_BANK))
    variance = model.expectation(output="y[1]", statistic="variance", **SURE)
    answer = model.mmse(observations=[{"values": [2, 3, 7], "noise_std": 0.5}], target="m", **SURE)
    assert variance.certified and answer.certified
    assert 37 in variance.interval
    assert (1 / 4 - 3 * 12 / 1.25) / (1 / 4 + 3 * 9 / 1.25) in answer.interval
    assert answer.interval.half_width < 1e-3


def test_a_poisson_count_updates_its_gamma_rate(build):
    inputs = {"rate": {"law": "gamma", "shape": 3, "scale": 0.5}, "n": {"law": "poisson", "mean": "rate"}}
    model = build(formula("n", {}, inputs, bank=NO_BANK))
    answer = model.mmse(observations=[{"values": [3], "noise_std": 0.01}], target="rate", **SURE)
    assert answer.certified
    assert (3 + 3) / (2 + 1) in answer.interval


def test_a_simulated_likelihood_draws_the_dependent_inputs_given_its_unknown(build):
    """x given m is N(0.8 m, 0.6^2). The kernel adds its own variance, and the table's error is not in the interval."""
    likelihood = {"unknown": "m", "bandwidth": 0.1, "cutoff": 1}
    inference = {"likelihood": likelihood | {"samples": 1024, "nodes": 17}, "bank": NO_BANK | {"training": 2}}
    tables = {"correlations": [tie("mx", pearson=0.8)], "inference": inference, "bank": NO_BANK}
    model = build(formula("x", {}, {"m": NORMAL, "x": NORMAL}, **tables))
    answer = model.mmse(observations=[{"values": [0.5, 1.5]}], target="m")
    assert answer.estimate == pytest.approx(0.8 * 2 / (0.37 + 2 * 0.64), abs=0.01)
    with pytest.raises(rbcv.SpecError, match="m depends on an earlier input"):
        build(formula("x", {}, {"x": NORMAL, "m": NORMAL}, **tables))


def test_a_simulated_likelihood_heeds_the_threshold_for_undefined_parts(build):
    """sqrt(x) has no value with a probability of 3e-5, and says nothing of m."""
    likelihood = {"unknown": "m", "bandwidth": 0.1, "cutoff": 1, "samples": 1 << 16, "nodes": 9}
    tables = {"inference": {"likelihood": likelihood, "bank": NO_BANK | {"training": 2}}, "bank": NO_BANK}
    random = {"m": NORMAL, "x": {"law": "normal", "mean": 4}}
    model = build(formula("sqrt(x) + 0 * m", {}, random, query={"max_undefined": 1e-4}, **tables))
    assert model.mmse(observations=[{"values": [2]}], target="m").estimate == pytest.approx(0, abs=0.02)
