"""Repeats the paper's studies with its own settings: `python -m benchmarks.paper`.

Each study is a packaged example with ordinary spec settings changed.
"""

import statistics
import tempfile
import tomllib
from typing import Any

import numpy as np

import rbcv
from benchmarks.timing import row
from rbcv_offline.examples import example_path

PAPER_SETTINGS = """
[basis]
tolerance = 1e-2
measure = "solution"

[bank]
grid = 10
max_controls = 3
fit_samples = 10
test_samples = 10
replicates = 40                # M_large = 40 x 250 = 10^4
replicate_samples = 250
sampling = "independent"
two_level = false
held_out = 100
"""
LARGE = 10_000


def example(name: str) -> dict[str, Any]:
    return tomllib.loads(example_path(name).read_text(encoding="utf-8"))


def propagation(name: str, store: str) -> dict[str, str]:
    spec = example(name) | tomllib.loads(PAPER_SETTINGS)
    spec["parameters"]["k2"]["scale"] = "linear"
    del spec["model"]["outputs"]["tip"]
    model = rbcv.build(spec, store)
    basis, bank = model.info.build.basis, model.info.build.banks["root"]
    assert basis is not None
    grid = [{"k2": k2, "biot": biot} for k2 in np.linspace(0.1, 10, 10) for biot in np.linspace(0.1, 1, 10)]
    answers = model.expectations(grid)
    widths = [answer.interval.half_width / answer.estimate for answer in answers]
    shares = [answer.error_budget.bank / answer.interval.half_width for answer in answers]
    samples = statistics.median(answer.samples for answer in answers)
    return {
        "N for a bound of 1e-2": str(len(basis.training) - 1),
        "Vectors added by the fresh check": str(basis.enrichments),
        "Largest variance on the grid, I = 0 to 3": ", ".join(f"{v:.0e}" for v in bank.training.largest),
        "The same at 100 fresh parameters": ", ".join(f"{v:.0e}" for v in bank.fresh.largest),
        "Largest relative half-width on the grid": f"{max(widths):.1e}",
        "Median share of the bank in the half-width": f"{statistics.median(shares):.0%}",
        "Answers from the bank, and certified": f"{sum(a.certified and a.method == 'bank' for a in answers)} of 100",
        "Solves a query": f"{samples:.0f}",
        "Gain over 10^4 solves, on the grid": f"{LARGE / (samples + bank.controls * LARGE / len(grid)):.0f}",
        "Gain for each further query": f"{LARGE / samples:.0f}",
    }


def table(columns: dict[str, dict[str, str]]) -> None:
    row("Measure", *columns)
    row(*["---"] * (1 + len(columns)))
    for measure in next(iter(columns.values())):
        row(measure, *(column[measure] for column in columns.values()))
    print()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table({"delta = 0.5": propagation("fin", folder), "delta = 0.05": propagation("fin-rough", folder)})
