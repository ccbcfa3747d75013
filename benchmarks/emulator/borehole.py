"""The borehole's widths over its ranges, and the time of an answer."""

import itertools
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import rbcv
from benchmarks.emulator.cases import CASES, WELL
from benchmarks.fin import POINT, Fin
from benchmarks.timing import duration, heading, rounded, row, seconds
from rbcv_core.contract.names import StatisticName

_BUILDS = 3
_STATISTICS: tuple[StatisticName, ...] = ("mean", "std")
_GRID = np.array(list(itertools.product(np.linspace(0, 1, 5), repeat=2)))


def widths(budgets: Iterable[int]) -> None:
    """The median and the worst are over a grid with the ranges' ends. Of each, the median over builds is shown."""
    heading("Build's runs", "Statistic", "Query's runs", "Median relative half-width", "Worst")
    case, asked = CASES["borehole"], list(itertools.product(_STATISTICS, (None, 32)))
    for budget in budgets:
        found = np.empty((len(asked), _BUILDS, 2))
        for seed in range(_BUILDS):
            with case.built(budget, seed) as model:
                for place, (statistic, runs) in enumerate(asked):
                    answers = [
                        model.expectation(case.point(unit), statistic=statistic, runs=runs, seed=i)
                        for i, unit in enumerate(_GRID)
                    ]
                    shares = [answer.interval.half_width / answer.estimate for answer in answers]
                    found[place, seed] = np.median(shares), max(shares)
        for (statistic, runs), pair in zip(asked, np.median(found, axis=1), strict=True):
            row(f"{budget:,}", statistic, str(runs or 0), *(f"{share:.1e}" for share in pair))


def times(store: Path) -> None:
    fin, point = Fin(store, ["fin"]).served, {"rw": 0.1, "L": 1400}
    with tempfile.TemporaryDirectory() as folder:
        well = rbcv.build(WELL, folder, jobs=1)
        queries = {
            "A mean of the fin": lambda: fin.expectation(POINT),
            "A mean": lambda: well.expectation(point),
            "A standard deviation": lambda: well.expectation(point, statistic="std"),
            "A mean with its gradient": lambda: well.expectation(point, gradient=True),
            "Sobol indices": lambda: well.sensitivity(point),
            "A 100 x 100 surface of means": lambda: well.surface({name: {"count": 100} for name in point}),
        }
        found = seconds(*queries.values())
    heading("Query", "Time", "In queries of the fin")
    for label, time in zip(queries, found, strict=True):
        row(label, duration(time), rounded(time / found[0], 2))
