"""Gradients against closed forms: `python -m benchmarks.gradients [--queries N] [--seed N] [CASE ...]`.

Each query has its own seed and parameter value, and one in five lies at an end of the range. With `--fin STORE`, it
times the gradient of a stored `fin` beside its plain mean instead, and checks the part that the bank calibrates.
"""

import argparse
import math
import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binom, norm, poisson

import rbcv

CONFIDENCE, FALSE_ALARM = 0.95, 1e-4
NORMAL, PAIR = {"w": {"law": "normal"}}, {"w": {"law": "normal"}, "v": {"law": "normal"}}
BANK = {"training": 32, "held_out": 8, "replicate_samples": 1024, "calibration_samples": 1024, "smooth": False}
pdf = norm.pdf


class Case(NamedTuple):
    """`model` is a formula in the parameter p, or with `python` the body of a function's return statement."""

    model: str
    span: tuple[float, float]
    random: dict[str, Any]
    derivative: Callable[[float], float]
    options: dict[str, Any] = {}  # noqa: RUF012
    tables: dict[str, Any] = {}  # noqa: RUF012
    python: dict[str, Any] | None = None  # further keys of the model


def _lognormal_variance(p: float) -> float:
    """The derivative of exp(2 p^2) - exp(p^2)."""
    return 4 * p * math.exp(2 * p * p) - 2 * p * math.exp(p * p)


def _curved_tail(p: float) -> float:
    """-E pdf(p - 0.05 v^2), by Gauss-Hermite quadrature."""
    v, weights = np.polynomial.hermite_e.hermegauss(100)
    return -float(weights @ pdf(p - 0.05 * v**2) / weights.sum())


def _above(level: float) -> dict[str, Any]:
    return {"statistic": "probability", "above": level}


VARIANCE, STD = {"statistic": "variance"}, {"statistic": "std"}
CASES = {
    "lognormal": Case("exp(p * w)", (0.1, 0.6), NORMAL, lambda p: p * math.exp(p * p / 2)),
    "lognormal variance": Case("exp(p * w)", (0.1, 0.6), NORMAL, _lognormal_variance, VARIANCE),
    "lognormal std": Case(
        "exp(p * w)",
        (0.1, 0.6),
        NORMAL,
        lambda p: _lognormal_variance(p) / (2 * math.sqrt(math.exp(2 * p * p) - math.exp(p * p))),
        STD,
    ),
    "wave": Case(
        "cos(p * sum(z))", (0.2, 1.2), {"z": {"law": "normal", "size": 5}}, lambda p: -5 * p * math.exp(-2.5 * p * p)
    ),
    "peak": Case("exp(-p * w**2)", (0.1, 10), NORMAL, lambda p: -((1 + 2 * p) ** -1.5)),
    "support": Case(
        "exp(-k)",
        (0.5, 4),
        {"k": {"law": "uniform", "min": 0, "max": "p"}},
        lambda p: (math.exp(-p) * (1 + p) - 1) / p**2,
    ),
    "gamma shape": Case("x**2", (1, 5), {"x": {"law": "gamma", "shape": "p", "scale": 1}}, lambda p: 2 * p + 1),
    "correlation": Case(
        "exp((w + v) / 2)",
        (-0.8, 0.8),
        PAIR,
        lambda p: math.exp((1 + p) / 4) / 4,
        tables={"correlations": [{"inputs": ["w", "v"], "pearson": "p"}]},
    ),
    "kink": Case("max(w + v - p, 0)", (-1, 5), PAIR, lambda p: -norm.sf(p / math.sqrt(2))),
    "jump": Case("p * v + (w > p)", (-1, 2), PAIR, lambda p: -pdf(p)),
    "jump variance": Case("w > p", (-1, 2), NORMAL, lambda p: -pdf(p) * (1 - 2 * norm.sf(p)), VARIANCE),
    "rare jump": Case("p + 1e5 * (w + v > p)", (5, 7), PAIR, lambda p: 1 - 1e5 * pdf(p, 0, math.sqrt(2))),
    "slow jump": Case("p * v + (w > p / 2000)", (1, 2), PAIR, lambda p: -pdf(p / 2000) / 2000),
    "poisson": Case("n > 3", (1, 6), {"n": {"law": "poisson", "mean": "p"}}, lambda p: poisson.pmf(3, p)),
    "bernoulli": Case("b * (2 + w)", (0, 1), {"b": {"law": "bernoulli", "p": "p"}} | NORMAL, lambda _: 2.0),
    "tail": Case("p * w", (0.7, 2), NORMAL, lambda p: pdf(3 / p) * 3 / p**2, _above(3)),
    "tail along lines": Case("w + 0.05 * v**2 - p", (1, 5), PAIR, _curved_tail, _above(0)),
    "two tails": Case("abs(w + v) - p", (2, 7), PAIR, lambda p: -2 * pdf(p, 0, math.sqrt(2)), _above(0)),
    "black box": Case("np.exp(p * w)", (0.1, 0.6), NORMAL, lambda p: p * math.exp(p * p / 2), python={}),
    "hidden jump": Case(
        "np.sin(p) + v + 0.3 * (w > p)", (-1, 1), PAIR, lambda p: math.cos(p) - 0.3 * pdf(p), python={}
    ),
    "noisy": Case(
        "np.exp(p * w) + 1e-4 * np.sin(1e4 * p)",
        (0.1, 0.6),
        NORMAL,
        lambda p: p * math.exp(p * p / 2),
        python={"abs_tol": 1e-4},
    ),
    "single precision": Case(
        "np.float32(100 + np.exp(p * w))", (0.1, 0.6), NORMAL, lambda p: p * math.exp(p * p / 2), python={}
    ),
}


def spec_of(case: Case, folder: Path) -> dict[str, Any]:
    """A Python model's file is written in `folder`."""
    model: dict[str, Any] = {"kind": "formula", "outputs": {"y": case.model}}
    if case.python is not None:
        path = Path(tempfile.mkdtemp(dir=folder)) / "model.py"
        path.write_text(f"import numpy as np\n\n\ndef f(p, {', '.join(case.random)}):\n    return {case.model}\n")
        model = {"kind": "python", "function": f"{path}:f", "outputs": ["y"], "vectorised": True}
        model |= {"max_evaluations": 200_000, **case.python}
    head = {"name": "case", "parameters": {"p": {"min": case.span[0], "max": case.span[1]}}, "random": case.random}
    return head | {"model": model, "bank": BANK} | case.tables


class Outcome(NamedTuple):
    certified: bool
    covered: bool
    width: float  # the half-width, relative to the derivative
    with_bank: bool


def outcomes(case: Case, queries: int, folder: Path, first: int = 0) -> Iterator[Outcome]:
    """They are independent: a build serves only until a query has used its bank."""
    model = None
    for seed in range(first, first + queries):
        p = case.span[seed // 5 % 2] if seed % 5 == 4 else float(np.random.default_rng(seed).uniform(*case.span))
        model = model or rbcv.build(spec_of(case, folder), tempfile.mkdtemp(dir=folder), seed=seed, jobs=1)
        answer = model.expectation({"p": p}, gradient=True, seed=seed, **case.options)
        found, exact = (answer.gradient or {})["p"], case.derivative(p)
        if with_bank := found.error_budget.bank > 0:
            model = None
        yield Outcome(found.certified, exact in found.interval, found.interval.half_width / abs(exact), with_bank)


def too_many_misses(misses: int, count: int) -> bool:
    """Intervals with the nominal coverage fail this with the probability `FALSE_ALARM`."""
    return bool(binom.sf(misses - 1, count, 1 - CONFIDENCE) < FALSE_ALARM)


def study(names: list[str], queries: int, first: int) -> bool:
    print("| Case | Queries | Certified | With the bank | Coverage | Median relative half-width |\n" + "|---" * 6 + "|")
    passed = True
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            found = list(outcomes(CASES[name], queries, Path(folder), first))
        covered = [each.covered for each in found if each.certified]
        good = 2 * len(covered) > len(found) and not too_many_misses(covered.count(False), len(covered))
        cells = [name, len(found), len(covered), sum(each.with_bank for each in found)]
        cells += [f"{np.mean(covered):.1%}" + " FAILED" * (not good), f"{np.median([e.width for e in found]):.0e}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        passed &= good
    return passed


def time_fin(store: Path) -> None:
    model, point = rbcv.load("fin", store), {"k2": 2.0, "biot": 0.5}
    for name, found in (model.expectation(point, gradient=True).gradient or {}).items():
        print(
            f"{name}: {found.estimate:.9f}, relative half-width {found.interval.half_width / abs(found.estimate):.1e}"
        )
    calls = [lambda: model.expectation(point), lambda: model.expectation(point, gradient=True)]
    plain, both = np.median([[timeit.timeit(call, number=10) * 100 for call in calls] for _ in range(100)], axis=0)
    print(f"the mean takes {plain:.2f} ms, and with its gradient {both:.2f} ms: {both / plain:.1f} times as long")


def check_residuals(store: Path, points: int = 12, seeds: int = 100) -> None:
    """The bank's means are the same for all seeds, so the scatter between seeds shows the sampling part alone."""
    model, generator = rbcv.load("fin", store), np.random.default_rng(0)
    for options in ({}, STD, {"output": "tip"}):
        covered, with_bank = [], []
        for _ in range(points):
            point = {"k2": 10 ** generator.uniform(-1, 1), "biot": generator.uniform(0.1, 1)}
            answers = [model.expectation(point, gradient=True, seed=seed, **options) for seed in range(seeds)]
            for name in point:
                found = [(answer.gradient or {})[name] for answer in answers]
                estimates, widths = np.array([(each.estimate, each.error_budget.sampling) for each in found]).T
                covered.append(np.mean(np.abs(estimates - estimates.mean()) <= widths))
                with_bank += [each.error_budget.bank > 0 for each in found]
        print(
            f"{options or 'mean'}: {np.mean(with_bank):.0%} used the bank. The sampling part alone covered "
            f"{np.mean(covered):.1%}, and {min(covered):.0%} for the worst derivative"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"Default: all of {', '.join(CASES)}")
    parser.add_argument("--queries", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="The first.")
    parser.add_argument("--fin", type=Path, metavar="STORE")
    arguments = parser.parse_args()
    if arguments.fin:
        time_fin(arguments.fin)
        check_residuals(arguments.fin)
    else:
        sys.exit(not study(arguments.cases or list(CASES), arguments.queries, arguments.seed))
