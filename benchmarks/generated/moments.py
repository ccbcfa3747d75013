"""Means and variances of sums of 1 to 4 parts."""

import math
from collections.abc import Callable

import numpy as np
from scipy.stats import norm

from benchmarks.generated import parts
from benchmarks.generated.drafts import Case, Direction, Draft
from benchmarks.generated.parts import Part
from benchmarks.generated.reference import ROUND_OFF, evaluate, gauss_legendre

MOST_INPUTS = 200
REACH, PANELS = 14, 112  # of the quadrature: 10 standard deviations past the steepest exponential's peak


def _terms(draft: Draft, kind: Callable[..., Part], draw: Callable[[Callable[..., Part]], Part]) -> list[Part]:
    """Mostly a smooth part; then one of `kind`; then up to two more."""
    others = (parts.smooth,) if kind is parts.smooth else (parts.smooth, *parts.RIDGES)
    kinds = [parts.smooth] * draft.chance(0.85) + [kind] + [draft.pick(*others) for _ in range(draft.pick(0, 0, 1, 2))]
    return [draw(each) if each is parts.smooth else parts.sized(draft, draw(each)) for each in kinds]


def _sum(terms: list[Part]) -> str:
    return " + ".join(term.text for term in terms).replace("+ -", "- ")


def mean(kind: Callable[..., Part], draft: Draft) -> Case:
    """The parts' means add, whatever inputs they share."""
    least = 2 if kind in (parts.intersection, parts.union) else 1
    most = MOST_INPUTS - parts.MOST_OTHER_INPUTS * (kind in (parts.uniform, parts.lognormal))
    draft.add_normals(draft.count(least, most), standard=kind is parts.sphere or draft.chance(0.7))
    terms = _terms(draft, kind, lambda each: parts.draw(draft, each))
    exact, scale = math.fsum(term.mean for term in terms), sum(abs(term.mean) for term in terms)
    return Case(draft.spec(y=_sum(terms)), "expectation", {"parameters": draft.asked}, exact, ROUND_OFF * scale)


def variance(draft: Draft) -> Case:
    """Parts along one direction T, by quadrature in T; and perhaps an independent input, whose variance adds."""
    draft.moment = 2
    draft.add_normals(draft.count(1, MOST_INPUTS - 1), standard=draft.chance(0.7))
    t = draft.direction()
    terms = _terms(draft, draft.pick(parts.smooth, *parts.RIDGES), lambda each: each(draft, Direction("T", t.std)))

    def integrate(panels: int) -> float:
        breaks = [point for term in terms for point in term.breaks]
        nodes, weights = gauss_legendre(-REACH * t.std, REACH * t.std, panels, breaks)
        values, weights = evaluate(_sum(terms), {**draft.asked, "T": nodes}), weights * norm.pdf(nodes, scale=t.std)
        return float(np.sum(weights * (values - np.sum(weights * values)) ** 2))

    formula, exact = _sum(terms).replace("T", t.text), integrate(2 * PANELS)
    accuracy = abs(exact - integrate(PANELS))
    if draft.chance(0.5):
        width = draft.log_uniform(0.1, 3)
        formula, exact = f"{formula} + {draft.add_input('uniform', min=0, max=width)}", exact + width**2 / 12
    request = {"parameters": draft.asked, "statistic": "variance"}
    return Case(draft.spec(y=formula), "expectation", request, exact, accuracy + ROUND_OFF * exact)
