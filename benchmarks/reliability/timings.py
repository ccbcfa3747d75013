"""Evaluations and time to a 95% half-width of 1%, for rbcv and for OpenTURNS, which take turns."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

from benchmarks.reliability.models import FAILURE, build
from benchmarks.reliability.peer import TOLERANCE, Peer, Run
from benchmarks.reliability.problems import PROBLEMS, STANDARD
from benchmarks.timing import duration, heading, rounded, row

ROUNDS = 5
WRONG = 3  # half-widths, or six standard errors; a method whose median run is so far off does not solve the problem


class Cost(NamedTuple):
    """Medians over the runs. One that stops short of the tolerance is extrapolated by the square-root law."""

    seconds: float
    evaluations: float
    extrapolated: bool
    held: int
    runs: int
    error: float  # relative to the probability
    wrong: bool

    def cells(self) -> list[str]:
        mark = " *" * self.extrapolated
        held = f"{self.held} of {self.runs}" + f", off by {self.error:+.0%}" * self.wrong
        return [duration(self.seconds) + mark, rounded(self.evaluations, 2), held]


def cost(timed: list[tuple[float, Run | None]], exact: float) -> Cost | None:
    """None if no run gives an interval."""
    runs = [(seconds, run) for seconds, run in timed if run and run.lower < run.upper]
    if not runs:
        return None
    centres, half_widths = [(r.upper + r.lower) / 2 for _, r in runs], [(r.upper - r.lower) / 2 for _, r in runs]
    factors = [max(1, half / centre / TOLERANCE) ** 2 for centre, half in zip(centres, half_widths, strict=True)]
    return Cost(
        seconds=median(factor * seconds for factor, (seconds, _) in zip(factors, runs, strict=True)),
        evaluations=median(factor * run.evaluations for factor, (_, run) in zip(factors, runs, strict=True)),
        extrapolated=median(factors) > 1.05,
        held=sum(run.lower <= exact <= run.upper for _, run in runs),
        runs=len(timed),
        error=median(centres) / exact - 1,
        wrong=bool(abs(median(centres) - exact) > WRONG * median(half_widths)),
    )


def _ours(model: Any, seed: int) -> Run | None:
    answer = model.expectation(**FAILURE, rel_tol=TOLERANCE, seed=seed)
    return Run(answer.interval.lower, answer.interval.upper, answer.samples) if answer.certified else None


def _in_turns(methods: list[Callable[[int], Run | None]], rounds: int) -> list[list[tuple[float, Run | None]]]:
    timed: list[list[tuple[float, Run | None]]] = [[] for _ in methods]
    for seed in range(rounds):
        for method, found in zip(methods, timed, strict=True):
            start = time.process_time()
            run = method(seed)
            found.append((time.process_time() - start, run))
    return timed


def run(names: list[str], folder: Path, rounds: int = ROUNDS) -> None:
    """The ratio is to the quicker of the two peers, among those that solve the problem."""
    methods = ("rbcv", "FORM with importance sampling", "Subset sampling")
    heading("Problem", *(cell for method in methods for cell in (method, "Evaluations", "Held")), "Times faster")
    ratios = {}
    for name in names:
        ours, peer = functools.partial(_ours, build(name, folder)), Peer(PROBLEMS[name])
        ours(rounds)  # The first query compiles and loads.
        timed, exact = _in_turns([ours, peer.importance_sampling, peer.subset_sampling], rounds), PROBLEMS[name].exact()
        own, *others = costs = [cost(each, exact) for each in timed]
        solving = [other.seconds for other in others if other and not other.wrong]
        if own and solving:
            ratios[name] = min(solving) / own.seconds
        cells = [cell for each in costs for cell in (each.cells() if each else ["fails", "", ""])]
        row(name, *cells, rounded(ratios[name], 2) if name in ratios else "")
    print("\n\\* Extrapolated from a wider interval by the square-root law, as are its evaluations.\n")
    for label, chosen in (("standard", ratios.keys() & STANDARD.keys()), ("further", ratios.keys() - STANDARD.keys())):
        if found := [ratios[name] for name in chosen]:
            print(
                f"On {len(found)} {label} problems the ratio has a median of {rounded(median(found), 2)} and a "
                f"geometric mean of {rounded(geometric_mean(found), 2)}. It is at least 10 on "
                f"{sum(ratio >= 10 for ratio in found)}, and below 1 on {sum(ratio < 1 for ratio in found)}."
            )
