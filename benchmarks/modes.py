"""Posteriors with many local optima, at random designs, against quadrature.

python -m benchmarks.modes --cases 30 --kinds formula python
"""

import argparse
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import rbcv
from benchmarks.generated.reference import evaluate

_SMALL_BANK = {"training": 8, "held_out": 6, "max_controls": 0, "replicate_samples": 32, "calibration_samples": 256}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_NOISES = (0.04, 0.12)
_REACH = 60  # A cell whose middle is this far below the best in log likelihood is left out.
_WEAK = 0.005  # the weight of each weak input


class Family(NamedTuple):
    """Readings of `expression` at random times t in (0, 10). The target is f."""

    expression: str
    unknowns: dict[
        str, tuple[float, float, int]
    ]  # a uniform prior's ends, and the quadrature's cells at the least noise
    readings: tuple[int, int]
    weak: int = 0  # standard normal inputs that add a little to every reading
    unused: int = 0


FAMILIES = {
    "frequency": Family("sin(2*pi*f*t)", {"f": (0, 10, 8000)}, (3, 8)),
    "weak inputs": Family("sin(2*pi*f*t)", {"f": (0, 10, 8000)}, (4, 8), weak=6),
    "unused inputs": Family("sin(2*pi*f*t)", {"f": (0, 10, 8000)}, (4, 8), unused=8),
    "chirp": Family("sin(f*f*t)", {"f": (0, 7, 16000)}, (4, 8)),
    "phase": Family("sin(2*pi*f*t + q)", {"f": (0, 10, 4000), "q": (0, 6.28, 100)}, (6, 10)),
    "amplitude": Family("a*sin(2*pi*f*t + q)", {"f": (0, 3, 1200), "q": (0, 6.28, 90), "a": (0.5, 1.5, 15)}, (7, 11)),
    "two tones": Family("sin(f*t) + 0.7*sin(q*t)", {"f": (0, 10, 800), "q": (0, 10, 600)}, (6, 10)),
    "peak": Family("exp(-((t - f) / q)**2)", {"f": (0, 10, 1000), "q": (0.3, 2, 100)}, (4, 8)),
}


class Result(NamedTuple):
    answer: rbcv.MmseAnswer
    exact: float

    @property
    def error(self) -> float:
        """In half-widths."""
        return abs(self.answer.estimate - self.exact) / self.answer.interval.half_width


def spec(family: Family, kind: str, folder: Path) -> dict[str, Any]:
    """`kind` is formula, vectorised or python."""
    random: dict[str, Any] = {n: {"law": "uniform", "min": a, "max": b} for n, (a, b, _) in family.unknowns.items()}
    if extra := family.weak + family.unused:
        random["z"] = {"law": "normal", "size": extra}
    expression = family.expression + f" + {_WEAK} * sum(z)" * bool(family.weak)
    model: dict[str, Any] = {"kind": "formula", "outputs": {"y": expression}}
    if kind != "formula":
        body = expression.replace("sum(z)", "z.sum(axis=-1)")
        (folder / "m.py").write_text(f"from numpy import exp, pi, sin\ndef y(t, {', '.join(random)}): return {body}")
        model = {"kind": "python", "function": f"{folder}/m.py:y", "vectorised": kind == "vectorised", "outputs": ["y"]}
    parameters = {"t": {"min": 0, "max": 10, "default": 1}}
    return {"name": "modes", "parameters": parameters, "random": random, "model": model, "bank": _SMALL_BANK}


def exact_mean(family: Family, times: np.ndarray, values: np.ndarray, noise: float) -> float:
    """By Gauss-Legendre rules in the cells that matter. The weak inputs are a shared offset, integrated exactly."""
    offset = family.weak * _WEAK**2

    def log_likelihood(axes: list[np.ndarray]) -> np.ndarray:
        squares = total = 0.0
        for time, value in zip(times, values, strict=True):
            misfit = evaluate(family.expression, {"t": time, **dict(zip(family.unknowns, axes, strict=True))}) - value
            squares, total = squares + misfit**2, total + misfit
        return (offset * total**2 / (noise**2 + len(times) * offset) - squares) / (2 * noise**2)

    ranges = [(low, high, round(cells * _NOISES[0] / noise)) for low, high, cells in family.unknowns.values()]
    middles = [low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high, cells in ranges]
    coarse = log_likelihood(np.meshgrid(*middles, indexing="ij", sparse=True))
    cells = np.nonzero(coarse > coarse.max() - _REACH)
    nodes = np.array(list(itertools.product(_NODES, repeat=len(middles)))).T
    axes = [m[rows, None] + (m[1] - m[0]) / 2 * x for m, rows, x in zip(middles, cells, nodes, strict=True)]
    fine = log_likelihood(axes)
    weights = np.exp(fine - fine.max()) * np.prod(list(itertools.product(_WEIGHTS, repeat=len(middles))), axis=1)
    return float(np.average(axes[0], weights=weights))


def study(name: str, kind: str, seeds: range, folder: Path, **options: Any) -> Iterator[Result]:
    family = FAMILIES[name]
    model = rbcv.build(spec(family, kind, folder), folder / "store", jobs=1)
    for seed in seeds:
        generator = np.random.default_rng([seed, list(FAMILIES).index(name)])
        truth = {unknown: generator.uniform(low, high) for unknown, (low, high, _) in family.unknowns.items()}
        times, noise = generator.uniform(0.1, 10, generator.integers(*family.readings)), generator.uniform(*_NOISES)
        values = generator.normal(evaluate(family.expression, {"t": times, **truth}), noise)
        groups = [{"values": [y], "noise_std": noise, "at": {"t": t}} for t, y in zip(times, values, strict=True)]
        answer = model.mmse(observations=groups, target="f", seed=seed, **options)
        yield Result(answer, exact_mean(family, times, values, noise))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=30, help="for each family and kind")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=FAMILIES)
    parser.add_argument("--kinds", nargs="+", default=["formula"], choices=["formula", "vectorised", "python"])
    options = parser.parse_args()
    for name, kind in itertools.product(options.families, options.kinds):
        with tempfile.TemporaryDirectory() as folder:
            results = list(study(name, kind, range(options.first, options.first + options.cases), Path(folder)))
        errors = [result.error for result in results if result.answer.certified]
        print(
            f"{name:14} {kind:10} {len(errors)} of {len(results)} certified; {sum(e > 1 for e in errors)} miss;"
            f" the worst is off by {max(errors, default=0):.2g} half-widths",
            flush=True,
        )


if __name__ == "__main__":
    main()
