"""Models that strain an interval, with their exact answers."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import simpson
from scipy.stats import norm

Known = Callable[[Mapping[str, Any]], float | None]


class HardCase(NamedTuple):
    spec: Any
    requests: list[dict[str, Any]]
    known: Known | None
    smooth: bool  # No answer may be uncertified.


def _formula(
    name: str, expression: str, parameters: dict[str, Any], random: dict[str, Any], *, lines: bool = False
) -> dict[str, Any]:
    """Without `lines`, a kink or a jump is sampled directly, as it is wherever smoothing does not pay."""
    model = {"kind": "formula", "outputs": {name: expression}}
    return {"name": name, "parameters": parameters, "random": random, "model": model, "bank": {"smooth": lines}}


def _curved_kink(request: Mapping[str, Any]) -> float:
    """E max(w - a, 0) = pdf(a) - a sf(a), by Gauss-Hermite quadrature over a = t - 0.2 v^2."""
    v, weights = np.polynomial.hermite_e.hermegauss(200)
    a = request["parameters"]["t"] - 0.2 * v**2
    return float(weights @ (norm.pdf(a) - a * norm.sf(a)) / weights.sum())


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


def _by_quadrature(log_prior: Callable[[Any], Any], observed: Callable[[Any], Any], ends: tuple[float, float]) -> Known:
    """The posterior mean of a scalar, by Simpson's rule on a fine grid."""

    def known(request: Mapping[str, Any]) -> float:
        group, x = request["observations"][0], np.linspace(*ends, 2_000_001)
        log = log_prior(x) - sum((observed(x) - value) ** 2 for value in group["values"]) / (
            2 * group["noise_std"] ** 2
        )
        weights = np.exp(log - log.max())
        return float(simpson(weights * x, x=x) / simpson(weights, x=x))

    return known


def _given(value: float, noise: float) -> dict[str, Any]:
    return {"target": "theta", "observations": [{"values": [value], "noise_std": noise}]}


def _fin_given(parameters: dict[str, float], values: list[float], noise: float) -> dict[str, Any]:
    group = {"output": "tip", "values": values, "noise_std": noise, "at": {"k2": 2, "biot": 0.5}}
    return {"parameters": parameters, "target": "root", "observations": [group]}


def _failing_joint() -> dict[str, Any]:
    """Unit flux through a bar. With chance p, an eighth of it conducts 1,000 times less. Linear elements are exact."""
    regions = {
        "bar": {"rectangles": [{"x": [0, 1], "y": [0, 1]}], "conductivity": "k"},
        "joint": {"rectangles": [{"x": [0.5, 0.625], "y": [0, 1]}], "conductivity": "k * where(u < p, 1e-3, 1)"},
    }
    ends = {"left": {"segments": [{"x": 0}], "dirichlet": 0}, "right": {"segments": [{"x": 1}], "flux": 1}}
    model = {"kind": "diffusion", "mesh": {"step": 0.125}, "regions": regions, "boundaries": ends}
    return {
        "name": "joint",
        "parameters": {"p": {"min": 1e-5, "max": 2e-4, "scale": "log"}},
        "random": {"k": {"law": "uniform", "min": 0.9, "max": 1.1}, "u": {"law": "uniform", "min": 0, "max": 1}},
        "model": model | {"outputs": {"end": {"boundary": "right"}}},
    }


_INFERRED = {"inference": {"targets": ["theta"], "bank": {"training": 48, "held_out": 16}}}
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
    "curved-kink": HardCase(
        _formula(
            "curved-kink",
            "max(w + 0.2 * v**2 - t, 0)",
            {"t": {"min": 0, "max": 2}},
            _NORMAL | {"v": {"law": "normal"}},
            lines=True,
        ),
        _at({"t": 0.3}, {"t": 1.85}),
        _curved_kink,
        False,
    ),
    "spike": HardCase(
        _formula("spike", "w + 1000 * (w > t)", _THRESHOLD, _NORMAL),
        _at({"t": 3.7}),
        lambda request: 1000 * norm.sf(request["parameters"]["t"]),
        False,
    ),
    "joint": HardCase(
        _failing_joint(),
        _at({"p": 1e-4}, {"p": 3e-5}),
        lambda request: 5 * math.log(1.1 / 0.9) * (1 + 999 / 8 * request["parameters"]["p"]),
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
    "fin-bayes": HardCase(
        "fin-bayes",
        [
            _fin_given({"k2": 3, "biot": 0.43, "prior_std": 0.0316}, [0.01125058, 0.01123485, 0.01124316], 1e-5),
            _fin_given({"k2": 9.7, "biot": 0.11, "prior_std": 1}, [0.01110449, 0.01119003, 0.01111905], 1e-4),
        ],
        None,
        True,
    ),
    "bounded": HardCase(
        _formula("bounded", "theta", {}, {"theta": {"law": "uniform", "min": 0, "max": 1}}) | _INFERRED,
        [_given(0.98, 0.05), _given(1.2, 0.02)],
        _by_quadrature(np.zeros_like, lambda x: x, (0, 1)),
        False,
    ),
    "two-modes": HardCase(
        _formula("two-modes", "theta**2", {}, {"theta": {"law": "normal", "mean": 0.8}}) | _INFERRED,
        [_given(1, 0.2), _given(9, 0.01)],
        _by_quadrature(lambda x: -((x - 0.8) ** 2) / 2, np.square, (-6, 6)),
        False,
    ),
}
