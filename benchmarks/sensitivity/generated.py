"""Generated problems with exact indices: y = sum over k of the product over i of h[k][i](x[i]).

Every partial variance of such a sum follows from the means of h[k][i] and of h[k][i] h[l][i], which are integrals in
one variable. scipy computes those from its own laws.
"""

import itertools
import re
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import rbcv
from benchmarks.timing import heading, row

_LAWS: list[tuple[dict[str, Any], Any]] = [
    ({"law": "uniform", "min": -1, "max": 2}, stats.uniform(-1, 3)),
    ({"law": "normal"}, stats.norm()),
    ({"law": "lognormal", "sigma": 0.3}, stats.lognorm(0.3)),
    ({"law": "beta", "alpha": 0.9, "beta": 3.5, "min": 0, "max": 4}, stats.beta(0.9, 3.5, scale=4)),
    ({"law": "gumbel", "scale": 0.5}, stats.gumbel_r(scale=0.5)),
    ({"law": "triangular", "min": -2, "mode": 0, "max": 1}, stats.triang(2 / 3, -2, 3)),
]
_SMOOTH = ["x", "x * x", "sin({w} * x)", "tanh({w} * (x - {t}))", "1 / (1 + {w} * x * x)", "exp(-{w} * x * x)"]
FAMILIES = {
    "smooth": _SMOOTH,
    "steep": [*_SMOOTH[:3], "x * x * x", "exp(0.5 * tanh(x) * {w})", "x * x * x * x / 4"],
    "kinked": [*_SMOOTH[:3], "abs(x - {t})", "max(x, {t})"],
    "jumping": [*_SMOOTH[:3], "where(x > {t}, 1, 0)", "where(x < {t}, x, 2)"],
    "rare": [*_SMOOTH[:3], "where(x > {far}, {size}, x)"],
}
_NUMPY = {name: getattr(np, name) for name in ("sin", "tanh", "exp", "abs", "where")} | {"max": np.maximum}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_BANK = {"training": 4, "held_out": 4, "replicate_samples": 64, "calibration_samples": 256, "smooth": False}
_BLACK_BOX = "from numpy import sin, tanh, exp, abs, where, maximum as max\n\ndef model({names}):\n    return {y}\n"


class Problem(NamedTuple):
    random: dict[str, Any]
    expression: str
    first: list[float]
    total: list[float]


def _quadrature(law: Any, breaks: list[float]) -> tuple[Any, Any]:
    """Gauss points in the normal score, on cells that end at the breaks and at a triangle's mode."""
    edges = np.unique(np.concatenate([np.linspace(-8, 8, 129), stats.norm.ppf(law.cdf([*breaks, 0])).clip(-8, 8)]))
    half = np.diff(edges)[:, None] / 2
    g = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    x = np.where(g < 0, law.ppf(stats.norm.cdf(g)), law.isf(stats.norm.sf(g)))
    return x, (half * _WEIGHTS).ravel() * stats.norm.pdf(g)


def problem(family: str, seed: int) -> Problem:
    generator = np.random.default_rng([seed, list(FAMILIES).index(family)])
    count, terms = int(generator.integers(2, 9)), int(generator.integers(1, 3))
    random, texts, means, products = {}, [], [], []
    for i in range(count):
        random[f"x{i}"], law = _LAWS[generator.integers(len(_LAWS))]
        chance = 10 ** generator.uniform(-6, -1.5)
        numbers = {"w": generator.uniform(0.5, 2), "t": law.ppf(generator.uniform(0.1, 0.9)), "far": law.isf(chance)}
        numbers = {key: float(value) for key, value in numbers.items()} | {"size": chance**-0.5}
        sizes = generator.uniform(0.3, 1, terms) * generator.uniform(0.3, 1) ** i
        shapes = [f"(1 + {size} * {generator.choice(FAMILIES[family])})".format(**numbers) for size in sizes]
        x, weights = _quadrature(law, [numbers["t"], numbers["far"]])
        values = np.array([eval(shape, _NUMPY | {"x": x}) for shape in shapes])
        means.append(np.outer(values @ weights, values @ weights))
        products.append(values * weights @ values.T)
        texts.append([re.sub(r"\bx\b", f"x{i}", shape) for shape in shapes])

    def explained(known: Callable[[int], bool]) -> float:
        """E[E[y | the known inputs]^2]."""
        return float(np.prod([products[i] if known(i) else means[i] for i in range(count)], axis=0).sum())

    none, whole = explained(lambda _: False), explained(lambda _: True)
    first = [(explained(i.__eq__) - none) / (whole - none) for i in range(count)]
    total = [(whole - explained(i.__ne__)) / (whole - none) for i in range(count)]
    return Problem(random, " + ".join(" * ".join(term) for term in zip(*texts, strict=True)), first, total)


def built(case: Problem, folder: Path, *, black_box: bool) -> "rbcv.LoadedModel":
    model: dict[str, Any] = {"kind": "formula", "outputs": {"y": case.expression}}
    if black_box:
        (source := folder / "model.py").write_text(_BLACK_BOX.format(names=", ".join(case.random), y=case.expression))
        model = {"kind": "python", "function": f"{source}:model", "vectorised": True, "outputs": {"y": {}}}
    rbcv.build({"name": "case", "random": case.random, "model": model, "bank": _BANK}, folder, jobs=1)
    return rbcv.load("case", folder, allow_code=True)


def misses(case: Problem, found: "rbcv.Sensitivity") -> list[float]:
    """For each certified index: the exact value's distance from the estimate, over that of the interval's end."""
    pairs = itertools.chain.from_iterable((both.first, both.total) for both in found.indices.values())
    exact = itertools.chain.from_iterable(zip(case.first, case.total, strict=True))
    return [_half_widths(one, value) for one, value in zip(pairs, exact, strict=True) if one.certified]


def _half_widths(index: Any, value: float) -> float:
    end = index.interval.upper if value > index.estimate else index.interval.lower
    return abs(value - index.estimate) / max(abs(end - index.estimate), 1e-9)


def study(seeds: Iterable[int], budgets: Iterable[int] = (100_000,)) -> None:
    heading("Family", "Model", "Budget", "Indices", "Certified", "Held", "Worst, in half-widths", "Median width")
    for family, black_box in itertools.product(FAMILIES, (False, True)):
        if black_box and family == "rare":  # No sample can see these, which `unseen_probability` says.
            continue
        results: dict[int, list[tuple[rbcv.Sensitivity, list[float]]]] = {budget: [] for budget in budgets}
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                model = built(case := problem(family, seed), Path(folder), black_box=black_box)
                for budget, answers in results.items():
                    found = model.sensitivity(max_samples=budget, seed=seed)
                    answers.append((found, misses(case, found)))
        for budget, answers in results.items():
            errors = np.abs(np.concatenate([errors for _, errors in answers]))
            asked = sum(2 * len(found.indices) for found, _ in answers)
            widest = [max(both.total.interval.half_width for both in found.indices.values()) for found, _ in answers]
            shares = (f"{share:.1%}" for share in (len(errors) / asked, np.mean(errors <= 1)))
            kind = "black box" if black_box else "formula"
            row(family, kind, f"{budget:,}", str(asked), *shares, f"{errors.max():.2f}", f"{np.median(widest):.1e}")
