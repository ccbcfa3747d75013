"""Models that strain an interval, with their exact answers."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from scipy.stats import norm


class HardCase(NamedTuple):
    spec: Any
    requests: list[dict[str, Any]]
    known: Callable[[Mapping[str, Any]], float | None] | None
    smooth: bool  # No answer may be uncertified.


def _formula(name: str, expression: str, parameters: dict[str, Any], random: dict[str, Any]) -> dict[str, Any]:
    model = {"kind": "formula", "outputs": {name: expression}}
    return {"name": name, "parameters": parameters, "random": random, "model": model}


def _at(*points: dict[str, float], statistics: tuple[str, ...] = ("mean",)) -> list[dict[str, Any]]:
    return [{"parameters": point, "statistic": statistic} for point in points for statistic in statistics]


def black_scholes(strike: float, vol: float) -> float:
    d = (math.log(100 / strike) + 0.05 + vol**2 / 2) / vol
    return float(100 * norm.cdf(d) - strike * math.exp(-0.05) * norm.cdf(d - vol))


def _lognormal(request: Mapping[str, Any]) -> float:
    square = request["parameters"]["s"] ** 2
    return math.exp(square / 2) if request["statistic"] == "mean" else math.exp(square) * math.expm1(square)


def _ishigami(request: Mapping[str, Any]) -> float:
    a, b = request["parameters"]["a"], request["parameters"]["b"]
    return a / 2 if request["statistic"] == "mean" else a**2 / 8 + b * math.pi**4 / 5 + b**2 * math.pi**8 / 18 + 0.5


_BOTH = ("mean", "variance")
_NORMAL = {"w": {"law": "normal"}}
_TEN_NORMALS = {"w": {"law": "normal", "size": 10}}
_SIGMA = {"s": {"min": 0.1, "max": 1.5}}
_CHANCE = {"p": {"min": 1e-4, "max": 0.3, "scale": "log"}}
_THRESHOLD = {"t": {"min": 0.5, "max": 3.72}}

CASES = {
    "fin": HardCase("fin", _at({"k2": 2, "biot": 0.5}, {"k2": 8, "biot": 0.13}, statistics=_BOTH), None, True),
    "call": HardCase(
        _formula(
            "call",
            "exp(-0.05) * max(100 * exp(0.05 - vol**2 / 2 + vol * w) - strike, 0)",
            {"strike": {"min": 80, "max": 160}, "vol": {"min": 0.1, "max": 0.5, "scale": "log"}},
            _NORMAL,
        ),
        _at({"strike": 120, "vol": 0.1}, {"strike": 160, "vol": 0.1}),
        lambda request: black_scholes(**request["parameters"]),
        False,
    ),
    "lognormal": HardCase(
        _formula("lognormal", "x", _SIGMA, {"x": {"law": "lognormal", "sigma": "s"}}),
        _at({"s": 0.7}, {"s": 1.45}, {"s": 1.5}) + _at({"s": 1.45}, statistics=("variance",)),
        _lognormal,
        True,
    ),
    "lognormal-10d": HardCase(
        _formula("lognormal-10d", "exp(s * sum(w) / sqrt(10))", _SIGMA, _TEN_NORMALS),
        _at({"s": 0.7}, {"s": 1.45}),
        _lognormal,
        False,
    ),
    "indicator": HardCase(
        _formula("indicator", "u < p", _CHANCE, {"u": {"law": "uniform", "min": 0, "max": 1}}),
        _at({"p": 0.3}, {"p": 0.2501}, {"p": 0.01}, {"p": 1e-4}),
        lambda request: request["parameters"]["p"],
        False,
    ),
    "indicator-10d": HardCase(
        _formula("indicator-10d", "sum(w) > t * sqrt(10)", _THRESHOLD, _TEN_NORMALS),
        _at({"t": 0.52}, {"t": 3.09}, {"t": 3.72}),
        lambda request: norm.sf(request["parameters"]["t"]),
        False,
    ),
    "spike": HardCase(
        _formula("spike", "w + 1000 * (w > t)", _THRESHOLD, _NORMAL),
        _at({"t": 3.7}),
        lambda request: 1000 * norm.sf(request["parameters"]["t"]),
        False,
    ),
    "ishigami": HardCase(
        _formula(
            "ishigami",
            "sin(x[0]) + a * sin(x[1])**2 + b * x[2]**4 * sin(x[0])",
            {"a": {"min": 1, "max": 10}, "b": {"min": 0.01, "max": 0.2}},
            {"x": {"law": "uniform", "min": "-pi", "max": "pi", "size": 3}},
        ),
        _at({"a": 7, "b": 0.1}, statistics=_BOTH),
        _ishigami,
        True,
    ),
}
