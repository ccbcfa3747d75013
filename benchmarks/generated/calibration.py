"""Posteriors of a standard normal w under Student's noise, or under noise of an unknown scale s, by quadrature."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from benchmarks.generated.drafts import Case, Draft, rounded
from benchmarks.generated.reference import ROUND_OFF, evaluate, gauss_legendre

REACH, LOG_SCALES = 9.0, (-14.0, 7.0)  # of the quadrature, in w and in log s
_ALL_LOG_SCALES = (-36.0, 9.0)  # for readings that leave the least scales possible
PANELS = {1: 1000, 2: 24}  # along each axis, by the number of unknowns
NEGLIGIBLE = 36.0  # The quadrature narrows to where the log density is within this of its peak.
MANY, _NARROWINGS = 100, 3  # readings; and passes of the quadrature


class Problem(NamedTuple):
    observed: str
    values: np.ndarray
    scale: float  # of the noise behind the values
    known: bool
    dof: float | None = None


def _clean(draft: Draft) -> tuple[str, float]:
    """An observed output, and its true value."""
    a = draft.uniform(0.1, 0.5)
    observed = draft.pick("w", f"exp({a} * w)", f"w + {a} * w**3", f"w + {a} * w**2")
    return observed, float(evaluate(observed, {"w": draft.rng.normal()}))


def unknown_noise(draft: Draft) -> Problem:
    (observed, clean), scale = _clean(draft), draft.log_uniform(0.05, 1)
    return Problem(observed, draft.rng.normal(clean, scale, draft.count(2, 30)), scale, known=False)


def many_readings(draft: Draft) -> Problem:
    """The noise's posterior is narrow."""
    scale = draft.log_uniform(0.01, 1)
    return Problem("w", draft.rng.normal(draft.rng.normal(), scale, draft.count(MANY, 100_000)), scale, known=False)


def outliers(draft: Draft) -> Problem:
    (observed, clean), scale, dof = _clean(draft), draft.log_uniform(0.01, 1), draft.pick(1, 2, 4, 10, 30)
    values = clean + scale * draft.rng.standard_t(dof, draft.count(1, 100))
    values[0] += draft.pick(0, 1, -1) * scale * draft.log_uniform(3, 100) * (len(values) > 2)
    return Problem(observed, values, scale, known=True, dof=dof)


def clusters(draft: Draft) -> Problem:
    """Two or three, of equal sizes."""
    scale, centres = draft.log_uniform(0.01, 0.2), draft.rng.normal(size=draft.pick(2, 2, 3))
    values = draft.rng.normal(np.repeat(centres, draft.count(1, 5)), scale)
    return Problem("w", values, scale, known=True, dof=draft.pick(1, 2, 4))


def outliers_unknown_noise(draft: Draft) -> Problem:
    (observed, clean), scale, dof = _clean(draft), draft.log_uniform(0.1, 1), draft.pick(2, 4, 10)
    values = clean + scale * draft.rng.standard_t(dof, draft.count(4, 16))
    values[0] += draft.pick(0, 1, -1) * scale * draft.log_uniform(3, 30)
    return Problem(observed, values, scale, known=False, dof=dof)


KINDS = (unknown_noise, many_readings, outliers, clusters, outliers_unknown_noise)


def _prior(draft: Draft, scale: float) -> tuple[dict[str, Any], Any]:
    """Of s: as a spec states it, and as scipy does. A lognormal one may be four standard deviations from the truth."""
    sigma, high = draft.uniform(0.3, 1), rounded(scale * draft.log_uniform(1, 30))
    mu = rounded(math.log(scale) + sigma * draft.uniform(-4, 4))
    return draft.pick(
        ({"law": "lognormal", "mu": mu, "sigma": sigma}, stats.lognorm(sigma, scale=math.exp(mu))),
        ({"law": "log_uniform", "min": high / 1000, "max": high}, stats.loguniform(high / 1000, high)),
        ({"law": "uniform", "min": 0, "max": high}, stats.uniform(0, high)),
        ({"law": "normal", "std": high, "truncate": {"min": 0}}, stats.halfnorm(scale=high)),
    )


def _log_density(problem: Problem, prior: Any, w: Any, log_s: Any) -> Any:
    """Of w, log s and the readings together."""
    y, s, values = evaluate(problem.observed, {"w": w}), np.exp(log_s), problem.values
    log = stats.norm.logpdf(w) + (prior.logpdf(s) + log_s if prior else 0)
    if dof := problem.dof:
        falls = sum(np.log1p(((value - y) / s) ** 2 / dof) for value in values)
        return log + len(values) * (stats.t.logpdf(0, dof) - log_s) - (dof + 1) / 2 * falls
    return log - len(values) * ((values.var() + (values.mean() - y) ** 2) / (2 * s**2) + log_s + math.log(math.tau) / 2)


def exact(problem: Problem, prior: Any, refinement: int) -> dict[str, float]:
    """The means of w and s, and the log evidence. `prior` is None for a known scale."""
    ends = [(-REACH, REACH)]
    if prior and problem.observed == "w" and (count := len(problem.values)) >= MANY:  # Nodes could miss so thin a peak.
        reach = 4 * REACH * problem.values.std() / math.sqrt(count)
        ends = [(problem.values.mean() - reach, problem.values.mean() + reach)]
    if prior:
        ends.append(tuple(np.log(np.clip(prior.support(), *np.exp(LOG_SCALES)))))
    panels = PANELS[len(ends)]
    for last in [False] * _NARROWINGS * bool(prior) + [True]:
        rules = [gauss_legendre(*pair, panels * refinement if last else panels, ()) for pair in ends]
        nodes, weights = (np.meshgrid(*parts, indexing="ij", sparse=True) for parts in zip(*rules, strict=True))
        w, log_s = nodes if prior else (nodes[0], math.log(problem.scale))
        log = _log_density(problem, prior, w, log_s)
        for axis, rows in enumerate(np.nonzero(log > log.max() - NEGLIGIBLE)):
            edges = [ends[axis][0], *rules[axis][0], ends[axis][1]]
            ends[axis] = edges[max(rows.min() - 1, 0)], edges[min(rows.max() + 3, len(edges) - 1)]
    shares = softmax(log := log + sum(map(np.log, weights)))
    return {"w": float((shares * w).sum()), "s": float((shares * np.exp(log_s)).sum()), "evidence": logsumexp(log)}


def case(kind: Callable[[Draft], Problem], draft: Draft) -> Case:
    problem, prior = kind(draft), None
    draft.random["w"] = {"law": "normal"}
    if not problem.known:
        draft.random["s"], prior = _prior(draft, problem.scale)
    group = {"noise_std": "s" if prior else problem.scale, "values": problem.values.tolist()}
    group = ({"noise": "student_t", "dof": problem.dof} if problem.dof else {}) | group
    asked = draft.pick("evidence", *draft.random)
    request = {"evidence": True} if asked == "evidence" else {"target": asked}
    coarse, fine = (float(exact(problem, prior, refinement)[asked]) for refinement in (1, 3))
    spec = draft.spec(y=problem.observed) | {"bank": {"max_controls": 0}}
    return Case(
        spec, "mmse", request | {"observations": [group]}, fine, abs(fine - coarse) + ROUND_OFF * (1 + abs(fine))
    )


def funnel(draft: Draft) -> Case:
    """One reading of each entry of c z, so that z can fit them all exactly. Given s, each is N(0, c^2 + s^2)."""
    size, c, scale = draft.count(2, 12), draft.log_uniform(0.3, 10), draft.log_uniform(0.1, 1)
    draft.random["z"], (draft.random["s"], prior) = {"law": "normal", "size": size}, _prior(draft, scale)
    values, asked = draft.rng.normal(0, math.hypot(c, scale), size), draft.pick("evidence", "s")

    def by_quadrature(panels: int) -> float:
        log_s, weights = gauss_legendre(*np.log(np.clip(prior.support(), *np.exp(_ALL_LOG_SCALES))), panels, ())
        s = np.exp(log_s)
        log = np.log(weights * s) + prior.logpdf(s) + stats.norm.logpdf(values[:, None], 0, np.hypot(c, s)).sum(axis=0)
        return float(logsumexp(log) if asked == "evidence" else softmax(log) @ s)

    coarse, fine = by_quadrature(100), by_quadrature(300)
    request = {"target": "s", "evidence": asked == "evidence"}
    groups = [{"noise_std": "s", "values": values.tolist()}]
    spec = draft.spec(y=f"{c} * z") | {"bank": {"max_controls": 0}}
    return Case(spec, "mmse", request | {"observations": groups}, fine, abs(fine - coarse) + ROUND_OFF)
