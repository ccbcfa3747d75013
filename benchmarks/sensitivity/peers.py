"""The runs and the time that SALib and OpenTURNS take for the width that rbcv reaches.

Both are given rbcv's own quick model, without its bounds. Their intervals narrow as 1 / sqrt(runs), so one sample
of each is measured and its cost scaled to rbcv's width.
"""

import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

import rbcv
from benchmarks.fin import POINT, Fin
from benchmarks.timing import duration, heading, rounded, row, seconds
from rbcv_core.storage.store import Store

_POINTS, _REPLICATES = 1 << 14, 16
_CASES: dict[str, dict[str, Any]] = {"fin": POINT, "beam": {"rho": 0}}

Function = Callable[[Any], Any]


def _salib(function: Function, dimension: int) -> float:
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as design

    problem = {"num_vars": dimension, "names": list(map(str, range(dimension))), "bounds": [[0, 1]] * dimension}
    values = function(design.sample(problem, _POINTS, calc_second_order=False, seed=1))
    found = analysis.analyze(problem, values, calc_second_order=False, seed=1)
    return float(max(*found["S1_conf"], *found["ST_conf"]))


def _openturns(function: Function, dimension: int) -> float:
    """With Martinez's estimator, which needs no centring, and its asymptotic intervals."""
    import openturns as ot

    ot.ResourceMap.SetAsBool("SobolIndicesAlgorithm-DefaultUseAsymptoticDistribution", True)
    design = ot.SobolIndicesExperiment(ot.JointDistribution([ot.Uniform(0, 1)] * dimension), _POINTS).generate()
    found = ot.MartinezSensitivityAlgorithm(design, ot.Sample(function(np.asarray(design))[:, None]), _POINTS)
    intervals = found.getFirstOrderIndicesInterval(), found.getTotalOrderIndicesInterval()
    return max(max(interval.getUpperBound() - interval.getLowerBound()) for interval in intervals) / 2


def _replicated(function: Function, dimension: int, width: float) -> tuple[float, int]:
    """The half-width and the runs of the first doubling that reaches `width`, with 16 replicates of Sobol points.

    SALib samples such points too, but its bootstrap treats them as independent, and so cannot show their gain.
    """
    from_b = np.vstack([np.zeros(dimension), np.ones(dimension), np.eye(dimension)]).astype(bool)
    for power in itertools.count(4):
        indices = []
        for seed in range(_REPLICATES):
            a, b = np.split(stats.qmc.Sobol(2 * dimension, rng=seed).random_base2(power)[:, None], 2, axis=2)
            y = function(np.where(from_b, b, a).reshape(-1, dimension)).reshape(len(a), -1)
            y = (y - y[:, :2].mean()) / y[:, :2].std()
            change = y[:, 2:] - y[:, :1]
            indices.append([(y[:, 1:2] * change).mean(axis=0), (change**2).mean(axis=0) / 2])
        if (reached := stats.t.isf(0.025, _REPLICATES - 1) * stats.sem(indices).max()) <= width:
            break
    return reached, _REPLICATES * len(from_b) << power


def compare(store: Path) -> None:
    fin = Fin(store, list(_CASES))
    heading("Model", "Library", "Half-width", "Runs", "Time", "Against rbcv")
    for name, point in _CASES.items():
        _compare(name, point, store)
    query, *solves = seconds(lambda: fin.served.sensitivity(POINT, by_entry=True), fin.full_solve, fin.tuned_solve)
    print(f"\nThe fin's ten entries take {fin.in_solves(query, *solves)}.")


def _compare(name: str, point: dict[str, Any], store: Path) -> None:
    served = rbcv.load(name, store)
    bundle = Store(store).read(name, served.version)
    model, found = bundle.model, served.sensitivity(point, by_entry=True)
    width = max(one.interval.half_width for both in found.indices.values() for one in (both.first, both.total))
    (ours,) = seconds(lambda: served.sensitivity(point, by_entry=True))
    row(name, "rbcv", f"{width:.1e}", f"{found.samples:,}", duration(ours), "")

    def function(unit: Any) -> Any:
        size = bundle.bank_for(found.output).bank.first.coarse
        return model.approximate(found.output, model.space.pack(point), special.ndtri(unit), size)

    for library, peer in (("SALib", _salib), ("OpenTURNS", _openturns)):
        peer(function, model.space.dimension)  # Its imports are not timed.
        start = time.perf_counter()
        factor = (peer(function, model.space.dimension) / width) ** 2
        runs, theirs = factor * _POINTS * (model.space.dimension + 2), factor * (time.perf_counter() - start)
        ratios = f"{rounded(runs / found.samples, 2)} times the runs, {rounded(theirs / ours, 2)} times the time"
        row(name, library, "scaled to it", rounded(runs, 2), duration(theirs), ratios)
    reached, runs = _replicated(function, model.space.dimension, width)
    row(
        name,
        "Sobol replicates",
        f"{reached:.1e}",
        f"{runs:,}",
        "",
        f"{rounded(runs / found.samples, 2)} times the runs",
    )
