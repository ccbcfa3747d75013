"""Asks rbcv for the cases' answers, and judges them."""

import math
import tempfile
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from scipy.stats import binom

import rbcv
from benchmarks.generated.families import generate

CONFIDENCE = 0.95
FAR = 5  # half-widths; about 10 standard errors, which chance does not reach
LEAST_CERTIFIED = 0.9
FALSE_ALARM = 1e-3  # the chance that exact 95% intervals fail any of a study's tests of coverage


class Outcome(NamedTuple):
    case: int
    family: str
    description: str
    certified: bool = False
    miss: float = math.nan  # the distance from the interval's centre to the exact value, in half-widths
    evaluations: int | None = None  # None if rbcv raised an error

    @property
    def wrong(self) -> bool:
        return self.certified and not self.miss <= 1


def run(index: int) -> Outcome:
    """Build the case afresh, with its index as the seed, and ask it."""
    family, case = generate(index)
    described = f"  {case.spec['model']['outputs']}\n  {case.request}"
    try:
        with tempfile.TemporaryDirectory() as store:
            model = rbcv.build(case.spec, store, seed=index, jobs=1)
            answer = getattr(model, case.query)(**case.request, confidence=CONFIDENCE)
    except Exception as error:  # It fails the study, but should not hide the other cases.
        return Outcome(index, family, f"case {index} ({family}): {error!r}\n{described}")
    half_width = answer.interval.half_width
    error = abs(answer.interval.lower + half_width - case.exact)
    miss = error / (half_width + case.accuracy) if error else 0.0
    head = (
        f"case {index} ({family}): {'certified' if answer.certified else 'UNCERTIFIED'} "
        f"{answer.estimate:.10g} +- {half_width:.2g}, exact {case.exact:.10g}, off by {miss:.3g} half-widths"
    )
    description = "\n  ".join([f"{head}\n{described}", *answer.warnings])
    return Outcome(index, family, description, answer.certified, miss, answer.samples)


def faults(outcomes: Sequence[Outcome], false_alarm: float, least_certified: float) -> list[str]:
    """What these outcomes fail. Every case is a valid model, so an error is a fault."""
    certified = [outcome for outcome in outcomes if outcome.certified]
    wrong = [outcome for outcome in certified if outcome.wrong]
    failed = {
        "coverage": binom.sf(len(wrong) - 1, len(certified), 1 - CONFIDENCE) < false_alarm,
        "far off": any(not outcome.miss <= FAR for outcome in wrong),
        "few certified": len(certified) / len(outcomes) < least_certified
        or binom.cdf(len(certified), len(outcomes), LEAST_CERTIFIED) < false_alarm,
        "errors": any(outcome.evaluations is None for outcome in outcomes),
    }
    return [name for name, found in failed.items() if found]


def verdict(outcomes: Sequence[Outcome]) -> tuple[str, bool]:
    """A table by family and overall, and whether every row passed. The rows share FALSE_ALARM equally.

    A family is small, so its certified share fails only if it is significantly low.
    """
    families = sorted({outcome.family for outcome in outcomes})
    groups = {name: [each for each in outcomes if each.family == name] for name in families} | {"all": list(outcomes)}
    false_alarm = FALSE_ALARM / len(groups)
    found = {name: faults(group, false_alarm, LEAST_CERTIFIED * (name == "all")) for name, group in groups.items()}
    rows = [["family", "cases", "certified", "coverage", "far off", "worst", "width/error", "evaluations", "verdict"]]
    rows += [[name, *_figures(group), ", ".join(found[name]) or "passed"] for name, group in groups.items()]
    lines = [f"{name:26}{''.join(f'{cell:>12}' for cell in cells)}  {last}" for name, *cells, last in rows]
    legend = (
        f"Far off is by over {FAR} half-widths. Half-width over error and evaluations are medians of the certified."
    )
    return "\n".join([*lines, "", legend]), not any(found.values())


def _figures(outcomes: Sequence[Outcome]) -> list[str]:
    certified = [outcome for outcome in outcomes if outcome.certified]
    counts = [str(len(outcomes)), f"{len(certified) / len(outcomes):.1%}"]
    if not certified:
        return counts + ["-"] * 5
    misses = [outcome.miss for outcome in certified]
    return [
        *counts,
        f"{sum(miss <= 1 for miss in misses) / len(misses):.1%}",
        str(sum(miss > FAR for miss in misses)),
        f"{max(misses):.3g}",
        f"{median(1 / miss if miss else math.inf for miss in misses):.3g}",
        f"{median(outcome.evaluations or 0 for outcome in certified):.0f}",
    ]
