"""Whether the reliability problems' intervals hold, and what they cost: `python -m benchmarks.reliability.accuracy`."""

import argparse
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.generated.study import FALSE_ALARM, LEAST_CERTIFIED, Outcome, faults, half_widths_off
from benchmarks.reliability.models import FAILURE, build
from benchmarks.reliability.problems import PROBLEMS
from benchmarks.timing import heading, rounded, row

SETTINGS: dict[str, dict[str, float]] = {"default": {}, "`rel_tol` 0.1": {"rel_tol": 0.1}}


def _outcomes(answers: list[Any], exact: float) -> list[Outcome]:
    return [
        Outcome(seed, "", "", answer.certified, half_widths_off(answer, exact), answer.samples)
        for seed, answer in enumerate(answers)
    ]


def _cells(answers: list[Any], exact: float) -> list[str]:
    certified = [outcome for outcome in _outcomes(answers, exact) if outcome.certified]
    runs = [answer.samples for answer in answers]
    return [
        f"{sum(not outcome.wrong for outcome in certified)} of {len(certified)}",
        f"{max(outcome.miss for outcome in certified):.1f}" if certified else "",
        f"{median(answer.interval.half_width for answer in answers) / exact:.2%}",
        f"{rounded(median(runs))} ({rounded(max(runs))})",
    ]


def study(names: list[str], seeds: int, folder: Path, *, black_box: bool) -> list[str]:
    """Prints a table, and returns what failed. The two kinds of model get different seeds."""
    columns = ("Held, of certified", "Worst", "Half-width", "Evaluations (most)")
    heading(
        "Black box" if black_box else "Formula", "Probability", *columns, *(f"At 0.1: {c.lower()}" for c in columns)
    )
    groups: dict[str, list[Outcome]] = {}
    for name in names:
        model, exact, cells = build(name, folder, black_box=black_box), PROBLEMS[name].exact(), []
        for label, options in SETTINGS.items():
            answers = [model.expectation(**FAILURE, **options, seed=2 * seed + black_box) for seed in range(seeds)]
            cells += _cells(answers, exact)
            groups[f"{name}, {label}"] = _outcomes(answers, exact)
        row(name, f"{exact:.4e}", *cells)
    print()
    for label in SETTINGS:
        groups[f"all, {label}"] = pooled = [each for name in names for each in groups[f"{name}, {label}"]]
        certified = [outcome for outcome in pooled if outcome.certified]
        print(f"{label}: {len(certified)} of {len(pooled)} certified, {sum(each.wrong for each in certified)} missed")
    return [
        f"{label}: {fault}"
        for label, outcomes in groups.items()
        for fault in faults(outcomes, FALSE_ALARM / (2 * len(groups)), LEAST_CERTIFIED * label.startswith("all"))
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=f"Default: all of {', '.join(PROBLEMS)}")
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    with tempfile.TemporaryDirectory() as temporary:
        failed = [
            f"{'black box' if black_box else 'formula'} {fault}"
            for black_box in (False, True)
            for fault in study(arguments.problems or [*PROBLEMS], arguments.seeds, Path(temporary), black_box=black_box)
        ]
    print("", *(failed or ["passed"]), sep="\n")
    sys.exit(bool(failed))
