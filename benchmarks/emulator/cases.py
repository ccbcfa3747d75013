"""Models to emulate, with exact statistics by Gauss quadrature on a grid of all their inputs."""

import functools
import math
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import rbcv
from rbcv_core.records import Floats

WELL = Path(__file__).parents[2] / "examples" / "borehole-emulator" / "well.toml"
_NUMPY = {name: getattr(np, name) for name in ("exp", "log", "sin", "where", "pi")} | {"max": np.maximum}
_STEP = 1e-5  # of a range, for a central difference

Point = dict[str, float]


@functools.cache
def _gauss(count: int, *, normal: bool) -> tuple[Floats, Floats]:
    nodes, weights = (np.polynomial.hermite_e.hermegauss if normal else np.polynomial.legendre.leggauss)(count)
    return nodes, weights / weights.sum()


class Case(NamedTuple):
    expression: str
    parameters: dict[str, dict[str, Any]]
    random: dict[str, dict[str, Any]]
    split: str = ""  # where the output is not smooth in the uniform inputs, as a formula in the parameters
    nodes: int = 12  # for a piece of a uniform input; a normal one has three times as many

    @contextmanager
    def built(self, runs: int, seed: int) -> Iterator["rbcv.LoadedModel"]:
        spec = {"name": "case", "parameters": self.parameters, "random": self.random, "emulator": {"runs": runs}}
        model = {"kind": "formula", "outputs": {"y": self.expression}}
        with tempfile.TemporaryDirectory() as store:
            yield rbcv.build(spec | {"model": model}, store, seed=seed, jobs=1)

    def point(self, unit: Floats) -> Point:
        ranges = zip(self.parameters.items(), unit.tolist(), strict=True)
        return {name: (1 - share) * p["min"] + share * p["max"] for (name, p), share in ranges}

    def values(self, variables: dict[str, Any]) -> Floats:
        return np.asarray(eval(self.expression, _NUMPY | variables))

    def _rule(self, law: dict[str, Any], point: Point) -> tuple[Floats, Floats]:
        if law["law"] != "uniform":
            nodes, weights = _gauss(3 * self.nodes, normal=True)
            return nodes if law["law"] == "normal" else np.exp(law["mu"] + law["sigma"] * nodes), weights
        nodes, weights = _gauss(self.nodes, normal=False)
        ends = np.array([law["min"], *([eval(self.split, dict(point))] if self.split else []), law["max"]])
        lengths = np.diff(ends)[:, None]
        return (ends[:-1, None] + lengths * (nodes + 1) / 2).ravel(), (lengths * weights).ravel() / lengths.sum()

    def grid(self, point: Point) -> tuple[dict[str, Floats], Floats]:
        """The inputs, each along an axis of its own, and the weights."""
        nodes, weights = zip(*(self._rule(law, point) for law in self.random.values()), strict=True)
        return dict(zip(self.random, np.ix_(*nodes), strict=True)), np.asarray(math.prod(np.ix_(*weights)))

    def mean(self, point: Point) -> float:
        inputs, weights = self.grid(point)
        return float((weights * self.values(point | inputs)).sum())

    def gradient(self, point: Point) -> list[float]:
        steps = {name: _STEP * (p["max"] - p["min"]) for name, p in self.parameters.items()}
        return [
            (self.mean(point | {name: point[name] + step}) - self.mean(point | {name: point[name] - step})) / (2 * step)
            for name, step in steps.items()
        ]

    def spread(self, point: Point) -> tuple[float, list[float]]:
        """The standard deviation; and each input's first and total Sobol index."""
        inputs, weights = self.grid(point)
        weighted, axes = weights * (self.values(point | inputs) - self.mean(point)), set(range(weights.ndim))

        def explained(unknown: set[int]) -> float:
            """The variance of the mean over these inputs."""
            return float((weighted.sum(tuple(unknown)) ** 2 / weights.sum(tuple(unknown))).sum())

        whole = explained(set())
        pairs = [(explained(axes - {i}) / whole, 1 - explained({i}) / whole) for i in sorted(axes)]
        return math.sqrt(whole), [index for pair in pairs for index in pair]


_well = tomllib.loads(WELL.read_text(encoding="utf-8"))
_FLOW = "2 * pi * Tu * (Hu - Hl) / (log(r / rw) * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw))"
_TWO = {"p": {"min": 0.2, "max": 0.8}, "q": {"min": 1, "max": 2}}
_EIGHT = {name: {"min": 1, "max": 2} for name in "abcdefgh"}
_INPUTS: dict[str, dict[str, Any]] = {"u": {"law": "uniform", "min": 0, "max": 1}, "x": {"law": "normal"}}

CASES = {
    "borehole": Case(_FLOW, _well["parameters"], _well["random"], nodes=4),
    "kink": Case("q * max(u - p, 0) * exp(0.2 * x) + 0.1 * x + 1", _TWO, _INPUTS, "p"),
    "moving jump": Case("where(u > p, q, 0) + exp(0.2 * q * x)", _TWO, _INPUTS, "p"),
    "jump in a parameter": Case("where(p > 0.55, 1, 0) + q * u + exp(0.3 * p * x)", _TWO, _INPUTS),
    "rare jump": Case("where(u > 0.96 + p / 30, 3, 0) + q * u + exp(0.3 * p * x)", _TWO, _INPUTS, "0.96 + p / 30"),
    "lognormal": Case("q * exp((p + 0.4) * x) * (1 + u)", _TWO, _INPUTS),
    "eight parameters": Case("a * b * exp(0.2 * c * x) / (d + e * u) + f * sin(g * u + h)", _EIGHT, _INPUTS),
}
