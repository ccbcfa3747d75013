"""Asks rbcv for the cases' answers, and judges them."""

import math
import sys
import tempfile
from collections.abc import Sequence
from statistics import median
from typing import Any, NamedTuple, get_args

from scipy.stats import binom

import rbcv
from benchmarks.generated.families import FAMILIES, Families, generate
from rbcv_core.contract.names import RiskName

CONFIDENCE = 0.95
FAR = 5  # half-widths; about 10 standard errors, which chance does not reach
LEAST_CERTIFIED = 0.9
_SHOWN = 2000  # characters of a request, which may hold thousands of readings
FALSE_ALARM = 1e-3  # the chance that exact 95% intervals fail any of a study's tests of coverage


class Outcome(NamedTuple):
    case: int
    family: str
    description: str
    certified: bool = False
    miss: float = math.nan  # the distance from the interval's centre to the exact value, in half-widths
    evaluations: int | None = None  # None if rbcv raised an error
    asked: str = ""  # for a risk, its statistic and tolerance, which have rows of their own

    @property
    def wrong(self) -> bool:
        return self.certified and not self.miss <= 1


def half_widths_off(answer: Any, exact: float, accuracy: float = 0.0) -> float:
    """The distance from the interval's centre to a value that is known to this accuracy."""
    half_width = answer.interval.half_width
    error = abs(answer.interval.lower + half_width - exact)
    return error / max(half_width + accuracy, sys.float_info.min)


def run(index: int, families: Families = FAMILIES, seed: int | None = None) -> Outcome:
    """Build the case afresh, by default with its index as the seed, and ask it."""
    family, case = generate(index, families)
    described = f"  {case.spec['model']['outputs']}\n  {str(case.request)[:_SHOWN]}"
    try:
        with tempfile.TemporaryDirectory() as store:
            model = rbcv.build(case.spec, store, seed=index if seed is None else seed, jobs=1)
            answer = getattr(model, case.query)(**case.request, confidence=CONFIDENCE)
            answer = answer.log_evidence if case.request.get("evidence") else answer
    except Exception as error:  # It fails the study, but should not hide the other cases.
        return Outcome(index, family, f"case {index} ({family}): {error!r}\n{described}")
    half_width = answer.interval.half_width
    miss = half_widths_off(answer, case.exact, case.accuracy)
    head = (
        f"case {index} ({family}): {'certified' if answer.certified else 'UNCERTIFIED'} "
        f"{answer.estimate:.10g} +- {half_width:.2g}, exact {case.exact:.10g}, off by {miss:.3g} half-widths"
    )
    description = "\n  ".join([f"{head}\n{described}", *answer.warnings])
    statistic = case.request.get("statistic")
    asked = f"{statistic}{', rel_tol 0.1' * ('rel_tol' in case.request)}" if statistic in get_args(RiskName) else ""
    return Outcome(index, family, description, answer.certified, miss, answer.samples, asked)


def repeats(outcomes: Sequence[Outcome], false_alarm: float) -> tuple[str, bool]:
    """Judges fresh seeds of one case that missed: pooled coverage would hide a case that always misses."""
    misses = [outcome.miss for outcome in outcomes if outcome.certified]
    found = [fault for fault in faults(outcomes, false_alarm, 0) if fault != "few certified"]
    line = (
        f"case {outcomes[0].case} on {len(outcomes)} more seeds: {sum(miss > 1 for miss in misses)} of {len(misses)} "
        f"certified missed, the worst by {max(misses, default=math.nan):.3g} half-widths"
    )
    return ", ".join([line, *found]), not found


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
    names = sorted({each.family for each in outcomes}) + sorted({each.asked for each in outcomes} - {""})
    groups = {name: [each for each in outcomes if name in (each.family, each.asked)] for name in names}
    groups["all"] = list(outcomes)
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
