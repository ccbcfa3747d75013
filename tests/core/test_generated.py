"""A slice of the study of generated models, and checks of the study itself. Each has a false-alarm rate of 1e-3."""

import numpy as np
import pytest
from scipy.stats import binom, norm

from benchmarks.generated import moments, parts, posteriors, risks
from benchmarks.generated.drafts import Draft
from benchmarks.generated.families import CALIBRATION_FAMILIES, FAMILIES, RISK_FAMILIES, generate
from benchmarks.generated.reference import evaluate
from benchmarks.generated.study import FALSE_ALARM, LEAST_CERTIFIED, Outcome, faults, repeats, run, verdict

MODERATE = 0.02  # the rarest event that brute force is asked to see
DRAWS = 40_000


@pytest.mark.parametrize(
    ("families", "count"),
    [(FAMILIES, 40), (RISK_FAMILIES, 10), (CALIBRATION_FAMILIES, 8)],
    ids=["moments", "risks", "calibration"],
)
def test_a_slice_of_the_study(families, count):
    """Half the false alarms go to the coverage, and half to the share certified."""
    outcomes = [run(index, families) for index in range(count)]
    least = binom.ppf(FALSE_ALARM / 2, count, LEAST_CERTIFIED) / count
    suspects = [outcome.description for outcome in outcomes if outcome.wrong or not outcome.certified]
    assert not faults(outcomes, FALSE_ALARM / 2, least), "\n".join(suspects)


def drafts(count):
    return [Draft(np.random.default_rng(seed), rarest=MODERATE) for seed in range(count)]


SAMPLERS = {
    "normal": lambda rng, law, shape: (rng.normal(size=shape).T * law.get("std", 1)).T,
    "uniform": lambda rng, law, shape: rng.uniform(law["min"], law["max"], shape),
    "lognormal": lambda rng, law, shape: rng.lognormal(0, law["sigma"], shape),
    "gamma": lambda rng, law, shape: rng.gamma(law["shape"], size=shape),
    "weibull": lambda rng, law, shape: rng.weibull(law["shape"], shape),
    "gumbel": lambda rng, law, shape: rng.gumbel(size=shape),
    "student_t": lambda rng, law, shape: rng.standard_t(law["dof"], shape),
    "poisson": lambda rng, law, shape: rng.poisson(law["mean"], shape),
    "bernoulli": lambda rng, law, shape: rng.binomial(1, law["p"], shape),
}


def sample(draft):
    """Plain Monte Carlo draws of the inputs as the spec states them, with the parameters as asked."""
    values = {name: np.reshape(each["default"], (-1, 1)) for name, each in draft.parameters.items() if "size" in each}
    for name, law in draft.random.items():
        shape = (law["size"], DRAWS) if "size" in law else DRAWS
        values[name] = SAMPLERS[law["law"]](draft.rng, law, shape)
    return values | draft.asked


def assert_centred(residuals, tests):
    """Every row has mean 0. The false alarms are shared between the rows of so many tests."""
    scores = [abs(row.mean()) / row.std() * np.sqrt(DRAWS) for row in residuals]
    assert np.max(scores) < norm.isf(FALSE_ALARM / (2 * tests * len(scores)))


KINDS = (parts.smooth, *parts.RIDGES, *parts.SHAPES)


@pytest.mark.parametrize("kind", KINDS)
def test_closed_forms_against_brute_force(kind):
    residuals = []
    for draft in drafts(30):
        draft.add_normals(draft.count(2, 8), standard=kind is parts.sphere or draft.chance(0.5))
        part = parts.draw(draft, kind)
        part = part if kind is parts.smooth else parts.sized(draft, part)
        residuals.append(evaluate(part.text, sample(draft)) - part.mean)
    assert_centred(residuals, len(KINDS))


def test_variances_against_brute_force():
    residuals = []
    for draft in drafts(16):
        case = moments.variance(draft)
        values = evaluate(case.spec["model"]["outputs"]["y"], sample(draft))
        residuals.append((values - values.mean()) ** 2 - case.exact)
    assert_centred(residuals, 1)


@pytest.mark.parametrize("kind", risks.KINDS)
def test_risks_against_brute_force(kind):
    """With q the quantile, a CVaR is q plus the mean excess over q, divided by the tail's probability."""
    residuals = []
    for draft in drafts(12):
        law, index = risks.draw(draft, kind)
        values = evaluate(law.text, sample(draft))
        event, probability = risks.probability(draft, law, index)
        inside = (values > event.get("above", -np.inf)) & (values < event.get("below", np.inf))
        (asked, cvar), (_, q) = risks.cvar(draft, law, index), risks.quantile(draft, law, index)
        sign, tail = (1, 1 - asked["level"]) if asked["tail"] == "upper" else (-1, asked["level"])
        for residual in (inside - probability, q + sign * (sign * (values - q)).clip(0) / tail - cvar):
            if np.ptp(residual):
                residuals.append(residual)
            else:  # No draw lies beyond an atom at the end of the range.
                assert abs(residual[0]) < 1e-9
    assert_centred(residuals, len(risks.KINDS))


def likelihood(case, values):
    """Relative to its largest value."""
    log = 0
    for group in case.request["observations"]:
        observed = evaluate(case.spec["model"]["outputs"]["y"], values | group.get("at", {}))
        log += sum(norm.logpdf(value, observed, group["noise_std"]) for value in group["values"])
    return np.exp(log - log.max())


def test_posterior_risks_against_brute_force():
    """Each statistic is the root of a posterior mean. A CVaR needs its quantile, which the weighted draws give."""
    residuals = []
    for draft in drafts(12):
        case, values = posteriors.risk(draft), sample(draft)
        asked, weights = case.request, likelihood(case, values)
        goal = evaluate(case.spec["model"]["outputs"]["goal"], values)
        if asked["statistic"] == "probability":
            residual = ((goal > asked.get("above", -np.inf)) & (goal < asked.get("below", np.inf))) - case.exact
        elif asked["statistic"] == "quantile":
            residual = (goal <= case.exact) - asked["level"]
        else:
            q = np.quantile(goal, asked["level"], weights=weights, method="inverted_cdf")
            sign, tail = (1, 1 - asked["level"]) if asked["tail"] == "upper" else (-1, asked["level"])
            residual = q + sign * (sign * (goal - q)).clip(0) / tail - case.exact
        residuals.append(weights * residual)
    assert_centred(residuals, 1)


@pytest.mark.parametrize("kind", posteriors.KINDS)
def test_posteriors_against_brute_force(kind):
    """Over the prior, likelihood * (target - posterior mean) has mean 0."""
    residuals = []
    for draft in drafts(5):
        case = posteriors.posterior(kind, draft)
        values = sample(draft)
        goal = evaluate(case.spec["model"]["outputs"]["goal"], values)
        residuals.append(likelihood(case, values) * (goal - case.exact))
        assert case.accuracy < 1e-10
    assert_centred(residuals, len(posteriors.KINDS))


def test_a_case_depends_on_its_index_alone():
    assert [generate(index) for index in range(4)] == [generate(index) for index in reversed(range(4))][::-1]


@pytest.mark.parametrize(
    ("count", "change", "fault"),
    [
        (10, {"miss": 1.5}, None),
        (30, {"miss": 1.5}, "coverage"),
        (1, {"miss": 5.1}, "far off"),
        (25, {"certified": False, "miss": 100}, None),
        (40, {"certified": False}, "few certified"),
        (1, {"certified": False, "evaluations": None}, "errors"),
    ],
)
def test_the_verdict_on_one_family_among_good_ones(count, change, fault):
    good = Outcome(0, "jump", "", certified=True, miss=0.5, evaluations=100)
    family = [good._replace(**change)] * count + [good] * (200 - count)
    table, passed = verdict(family + [good._replace(family="kink")] * 2000)
    assert passed == (fault is None)
    assert table.splitlines()[1].endswith(fault or "passed")


@pytest.mark.parametrize(("count", "passed"), [(20, True), (21, False)])
def test_the_whole_study_must_certify_nine_in_ten(count, passed):
    good = Outcome(0, "jump", "", certified=True, miss=0.5, evaluations=100)
    assert verdict([good._replace(certified=False)] * count + [good] * (200 - count))[1] == passed


@pytest.mark.parametrize(
    ("misses", "passed"), [([1.2] * 2 + [0.5] * 8, True), ([1.2] * 5 + [0.5] * 5, False), ([6], False)]
)
def test_a_case_that_keeps_missing_fails(misses, passed):
    outcomes = [Outcome(0, "plane", "", certified=True, miss=miss, evaluations=100) for miss in misses]
    assert repeats(outcomes, FALSE_ALARM)[1] == passed
