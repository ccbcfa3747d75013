"""Posterior means, risks and the evidence with one unknown w, or two, w and v, by quadrature."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from benchmarks.generated import risks
from benchmarks.generated.drafts import Case, Draft, rounded
from benchmarks.generated.parts import exceeds, excess
from benchmarks.generated.reference import ROUND_OFF, evaluate, gauss_legendre

REACH = 11  # of the quadrature, in standard deviations: 5 past the rarest event
PANELS = {1: 8000, 2: 64}  # along each axis, by the number of unknowns: enough for the least noise that each is given
TRAINED_SHARE = 0.25  # of the cases have a bank for posteriors
_ROTATION = {"w": "(0.6*w + 0.8*v)", "v": "(0.8*w - 0.6*v)"}  # leaves two standard normals standard


class Unknown(NamedTuple):
    truth: float  # the value behind the readings
    breaks: tuple[float, ...] = ()  # where the observed output or the target is not smooth in it
    ends: tuple[float, float] | None = None  # of a uniform prior; without them, it is standard normal


class Problem(NamedTuple):
    observed: str
    target: str
    noise: float
    unknowns: dict[str, Unknown]
    times: tuple[float, ...] = ()  # the parameter t of each group of readings


def _normal(draft: Draft, *breaks: float) -> Unknown:
    return Unknown(float(draft.rng.normal()), breaks)


def smooth(draft: Draft) -> Problem:
    a = draft.uniform(0.1, 0.5)
    if draft.chance(0.5):
        observed = draft.pick("w", f"exp({a} * w)", f"w + {a} * w**3", f"tanh({a} * w)", f"w + {a} * sin(2 * w)")
        target = draft.pick("w", "w**2", "exp(w / 2)")
        return Problem(observed, target, draft.log_uniform(0.01, 1), {"w": _normal(draft)})
    observed = draft.pick(f"w + {a} * v", f"w + {a} * v**2", f"w * exp({a} * v / 2)")
    unknowns = {"w": _normal(draft), "v": _normal(draft)}
    return Problem(observed, draft.pick("w", "v", "w * v"), draft.log_uniform(0.2, 1), unknowns)


def multimodal(draft: Draft) -> Problem:
    """A frequency read at a few times; or two modes, from a square."""
    if draft.chance(0.25):
        return Problem(f"(w - {draft.uniform(0.1, 1)})**2", "w", draft.log_uniform(0.02, 0.5), {"w": _normal(draft)})
    highest, times = draft.pick(2, 5, 10), tuple(draft.uniform(0.1, 10) for _ in range(draft.count(3, 8)))
    frequency = Unknown(draft.uniform(0, highest), ends=(0, highest))
    return Problem("sin(2 * pi * w * t)", "w", draft.log_uniform(0.03, 0.3), {"w": frequency}, times)


def bounded(draft: Draft) -> Problem:
    """The data mostly press the posterior against an end of its prior."""
    noise, high = draft.log_uniform(0.01, 0.3), draft.uniform(0.5, 3)
    truth = draft.pick(0, high) + noise * draft.uniform(-2, 2)
    observed = draft.pick("w", "exp(w)", "w + w**2 / 4")
    return Problem(observed, draft.pick("w", "w**2"), noise, {"w": Unknown(truth, ends=(0, high))})


def kinked(draft: Draft) -> Problem:
    c, d = draft.uniform(-1.5, 1.5), draft.uniform(-1.5, 1.5)
    observed = draft.pick(f"abs(w - {c})", f"min(w, {c})", f"w + 2 * {excess(draft, 'w', repr(c))}")
    target = draft.pick("w", f"w + max(w, {d})")
    return Problem(observed, target, draft.log_uniform(0.02, 1), {"w": _normal(draft, c, d)})


def rare_target(draft: Draft) -> Problem:
    """A jump in the target, along an unknown of which the data say little."""
    c = rounded(norm.isf(draft.probability()))
    target = f"w + {draft.factor(norm.sf(c))[0]} * {exceeds(draft, 'v', draft.threshold(c, 1))}"
    unknowns = {"w": _normal(draft), "v": _normal(draft, c)}
    return Problem(f"w + {draft.log_uniform(0.01, 0.3)} * v", target, draft.log_uniform(0.2, 1), unknowns)


def rare_likelihood(draft: Draft) -> Problem:
    """A jump in the observed output. In half the cases it has happened, and its size makes that hard to tell."""
    c, noise = rounded(norm.isf(draft.probability())), draft.log_uniform(0.2, 1)
    size = rounded(draft.pick(1, -1) * draft.uniform(0.7, 1.3) * c * math.hypot(1, noise))
    unknowns = {"w": _normal(draft), "v": Unknown(draft.pick(0, c + 0.1), (c,))}
    return Problem(f"w + {size} * {exceeds(draft, 'v', draft.threshold(c, 1))}", "w", noise, unknowns)


KINDS = (smooth, multimodal, bounded, kinked, rare_target, rare_likelihood)


def _log_terms(
    problem: Problem, asked: dict[str, float], groups: list[dict[str, Any]], nuisance: float, panels: int
) -> tuple[Any, Any]:
    """The target at the nodes of a quadrature, and the logarithms of their parts of the evidence. The last axis is w's.

    A group's m readings act through their mean, whose variance is noise^2 / m + `nuisance`. That is exact for one
    group, or no nuisance.
    """
    values, log = dict[str, Any](asked), np.zeros(())
    for axis, (name, unknown) in enumerate(problem.unknowns.items()):
        rule = gauss_legendre(*(unknown.ends or (-REACH, REACH)), panels, unknown.breaks)
        values[name], weights = (array.reshape(-1, *[1] * axis) for array in rule)
        log = log + np.log(weights) - (math.log(np.ptp(unknown.ends)) if unknown.ends else -norm.logpdf(values[name]))
    for group in groups:
        mean, std = np.mean(group["values"]), problem.noise / math.sqrt(len(group["values"]))
        misfit, variance = evaluate(problem.observed, values | group.get("at", {})) - mean, std**2 + nuisance
        given_mean = norm.logpdf(group["values"], mean, problem.noise).sum() - norm.logpdf(0, 0, std)
        log -= misfit**2 / (2 * variance) + (math.log(math.tau * variance) / 2 - given_mean)
    return evaluate(problem.target, values), log


def _weighted(
    problem: Problem, asked: dict[str, float], groups: list[dict[str, Any]], nuisance: float, panels: int
) -> tuple[Any, Any]:
    """As `_log_terms`, with the nodes' posterior weights."""
    target, log = _log_terms(problem, asked, groups, nuisance, panels)
    return target, softmax(log)


def _readings(draft: Draft, problem: Problem) -> list[dict[str, Any]]:
    truth = draft.asked | {name: unknown.truth for name, unknown in problem.unknowns.items()}
    groups = []
    for settings in [{"at": {"t": time}} for time in problem.times] or [{}]:
        clean = evaluate(problem.observed, truth | settings.get("at", {}))
        values = draft.rng.normal(clean, problem.noise, 1 if problem.times else draft.count(1, 3))
        groups.append({"output": "y", "values": values.round(4).tolist(), "noise_std": problem.noise, **settings})
    return groups


def _pose(draft: Draft, problem: Problem) -> tuple[dict[str, Any], list[dict[str, Any]], float]:
    """The spec, the readings, and the variance that further inputs add to them."""
    groups, outputs, nuisance = _readings(draft, problem), {"y": problem.observed, "goal": problem.target}, 0.0
    for name, (_, _, ends) in problem.unknowns.items():
        draft.random[name] = {"law": "uniform", "min": ends[0], "max": ends[1]} if ends else {"law": "normal"}
    if "v" in problem.unknowns and draft.chance(0.5):
        outputs = {name: re.sub(r"\b[wv]\b", lambda found: _ROTATION[found[0]], text) for name, text in outputs.items()}
    if problem.times:
        draft.parameters["t"] = {"min": 0, "max": 10, "default": 1}
    elif draft.chance(0.5):
        size, weight = draft.count(1, 20), rounded(problem.noise * draft.log_uniform(0.01, 0.1))
        draft.add_normals(size, standard=True)
        outputs["y"], nuisance = f"{outputs['y']} + {weight} * sum(z)", size * weight**2
    return draft.spec(**outputs), groups, nuisance


def posterior(kind: Callable[[Draft], Problem], draft: Draft) -> Case:
    problem = kind(draft)
    spec, groups, nuisance = _pose(draft, problem)
    if not problem.times and draft.chance(TRAINED_SHARE):
        spec["inference"] = {"targets": ["goal"], "bank": {"training": 16, "held_out": 8}}
    panels = PANELS[len(problem.unknowns)]
    rough, terms = (np.multiply(*_weighted(problem, draft.asked, groups, nuisance, n)) for n in (panels, 2 * panels))
    coarse, exact, scale = float(rough.sum()), float(terms.sum()), float(np.abs(terms).sum())
    request = {"parameters": draft.asked, "target": "goal", "observations": groups}
    return Case(spec, "mmse", request, exact, abs(exact - coarse) + ROUND_OFF * scale)


def evidence(kind: Callable[[Draft], Problem], draft: Draft) -> Case:
    problem = kind(draft)
    spec, groups, nuisance = _pose(draft, problem)
    panels = PANELS[len(problem.unknowns)]
    coarse, exact = (logsumexp(_log_terms(problem, draft.asked, groups, nuisance, n)[1]) for n in (panels, 2 * panels))
    request = {"parameters": draft.asked, "observations": groups, "evidence": True}
    accuracy = abs(exact - coarse) + ROUND_OFF * (1 + abs(exact))
    return Case(spec | {"bank": {"max_controls": 0}}, "mmse", request, float(exact), float(accuracy))


def risk(draft: Draft) -> Case:
    """Of w. A threshold c comes first, so that a panel ends there; a level is then the probability below c."""
    problem = draft.pick(*KINDS)(draft)._replace(target="w")
    spec, groups, nuisance = _pose(draft, problem)
    sign, tail = draft.pick(1, -1), draft.log_uniform(max(draft.rarest, risks.RAREST), 0.5)

    def marginal(*breaks: float) -> tuple[Any, Any]:
        """Of w, from the end of the asked tail inwards."""
        w = problem.unknowns["w"]
        cut = problem._replace(unknowns=problem.unknowns | {"w": w._replace(breaks=w.breaks + breaks)})
        nodes, weights = _weighted(cut, draft.asked, groups, nuisance, PANELS[len(problem.unknowns)])
        return nodes[::-sign], weights.reshape(-1, len(nodes)).sum(axis=0)[::-sign]

    nodes, weights = marginal()
    c = float(nodes[np.searchsorted(weights.cumsum(), tail)])
    nodes, weights = marginal(c)
    beyond = sign * (nodes - c) > 0
    tail = float(weights[beyond].sum())
    level, mean = 1 - tail if sign > 0 else tail, float(weights[beyond] @ nodes[beyond]) / tail
    statistic, levels, exact = draft.pick(
        ("probability", {"above" if sign > 0 else "below": c}, tail),
        ("quantile", {"level": level}, c),
        ("cvar", {"level": level, "tail": "upper" if sign > 0 else "lower"}, mean),
    )
    request = risks.options(draft, statistic) | levels | {"target": "goal", "observations": groups}
    return Case(spec | {"bank": {"max_controls": 0}}, "mmse", request, exact, risks.ACCURACY * abs(exact))
