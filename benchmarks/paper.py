"""Repeats the paper's studies with its own settings: `python -m benchmarks.paper`.

Each study is a packaged example with ordinary spec settings changed.
"""

import statistics
import tempfile
import tomllib
from typing import Any

import numpy as np

import rbcv
from benchmarks.fin import example
from benchmarks.timing import heading, row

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


def _posteriors(model: rbcv.LoadedModel, requests: list[dict[str, Any]]) -> dict[str, str]:
    answers = [model.mmse(**request) for request in requests]
    single = [answer for answer in answers if isinstance(answer, rbcv.MmseAnswer)]
    reductions = [answer.variance_reduction for answer in single]
    return {
        "Answers from the bank, and certified": f"{sum(a.certified and a.method == 'bank' for a in single)} of 100",
        "Controls": str(max(answer.controls for answer in single)),
        "Variance reduction, least and median": f"{min(reductions):.0e}, {statistics.median(reductions):.0e}",
        "Largest relative half-width": f"{max(a.interval.half_width / abs(a.estimate) for a in single):.0e}",
    }


def bayes(store: str) -> dict[str, dict[str, str]]:
    """The toy model with J = 10, and the fin's cases (i) and (ii), each at 100 random queries."""
    rng, at = np.random.default_rng(0), {"k2": 2, "biot": 0.5}
    gaussian, fin = rbcv.build("gaussian", store), rbcv.build("fin-bayes", store)
    tip = fin.expectation(at | {"prior_std": 0.01}, output="tip").estimate

    def toy() -> dict[str, Any]:
        group = {"values": rng.normal(1, 0.5, 10), "noise_std": rng.uniform(0.1, 0.9)}
        return {"parameters": {"mu": rng.uniform(0.5, 1.5), "sigma": rng.uniform(0.1, 0.9)}, "observations": [group]}

    def pde(prior_std: Any, count: int) -> dict[str, Any]:
        group = {"output": "tip", "values": rng.normal(tip, 1e-5, count), "noise_std": 1e-5, "at": at}
        parameters = {"k2": rng.uniform(0.1, 10), "biot": rng.uniform(0.1, 1), "prior_std": prior_std}
        return {"parameters": parameters, "observations": [group]}

    return {
        "Toy model": _posteriors(gaussian, [toy() for _ in range(100)]),
        "Fin, case (i)": _posteriors(fin, [pde(np.sqrt(rng.choice([1e-4, 1e-3], 10)), 1) for _ in range(100)]),
        "Fin, case (ii)": _posteriors(fin, [pde(1e-3**0.5, 3) for _ in range(100)]),
    }


def table(columns: dict[str, dict[str, str]]) -> None:
    heading("Measure", *columns)
    for measure in next(iter(columns.values())):
        row(measure, *(column[measure] for column in columns.values()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table({"delta = 0.5": propagation("fin", folder), "delta = 0.05": propagation("fin-rough", folder)})
        table(bayes(folder))
