"""Timing and reporting that the benchmarks share."""

import statistics
import time
from collections.abc import Callable
from typing import Any


def seconds(*functions: Callable[[], Any], rounds: int = 7, least: float = 0.05) -> list[float]:
    """The median time of one call to each function. They take turns, so a busy spell hits them alike."""
    times: list[list[float]] = [[] for _ in functions]
    for function in functions:
        function()
    for _ in range(rounds):
        for function, found in zip(functions, times, strict=True):
            calls, start = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - start) < least:
                function()
                calls += 1
            found.append(elapsed / calls)
    return [statistics.median(found) for found in times]


def rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def duration(value: float) -> str:
    unit, scale = next((pair for pair in (("s", 1.0), ("ms", 1e-3)) if value >= pair[1]), ("us", 1e-6))
    return f"{rounded(value / scale)} {unit}"


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def compare(measure: str, ours: float, peer: str, theirs: float, target: str) -> None:
    row(measure, duration(ours), f"{peer} {duration(theirs)}", f"{rounded(theirs / ours, 2)} times faster", target)
