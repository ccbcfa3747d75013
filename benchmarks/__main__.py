"""Every contender on the fin, on one thread each. Prints Markdown tables and draws error against time."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import building, kernel, peers, plot, queries, serving
from benchmarks.fin import POINT, Fin
from benchmarks.timing import duration, heading, row, seconds

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--store", type=Path, help="Reuse the examples built here. Default: a temporary folder")
parser.add_argument("--plot", type=Path, default=Path("docs/images/error-against-time.png"))
arguments = parser.parse_args()

with tempfile.TemporaryDirectory() as folder:
    fin = Fin(arguments.store or Path(folder))
    with threadpool_limits(1):
        heading("Measure", "rbcv", "Beside it", "Ratio", "Target")
        draws = np.random.default_rng(0).standard_normal((1024, 10))
        full, tuned, batch = seconds(
            fin.full_solve, fin.tuned_solve, lambda: fin.model.approximate("root", fin.row, draws, fin.plan.coarse)
        )
        row("One full solve", f"tuned {duration(tuned)}", f"`spsolve` {duration(full)}", "", "")
        pymor = peers.Pymor(fin)
        peers.against_pymor(pymor)
        kernel.run(fin)
        curves = {"rbcv": queries.own_curve(fin), "QMCPy on pyMOR": [peers.against_qmcpy(fin, pymor)]}
        curves["Sobol points on rbcv's kernel"] = queries.against_sobol(fin)
        peers.against_emcee(fin)
        queries.surfaces_and_posteriors(fin)
        queries.against_polynomial(fin)
        serving.run(fin)
        building.run(fin)
        queries.cost_against_sizes(fin)
    width = 1.96 * fin.served.expectation(POINT, statistic="std").estimate / fin.served.expectation(POINT).estimate
    plain = {
        "Monte Carlo on the kernel (computed)": (batch / 1024, width),
        "Monte Carlo on full solves (computed)": (full, width),
    }
    arguments.plot.parent.mkdir(parents=True, exist_ok=True)
    plot.error_against_time(arguments.plot, curves, plain)
