"""Probabilities, quantiles and CVaR for the coverage study. Each request carries its exact answer."""

import math
from typing import Any

import numpy as np
from scipy import integrate, stats
from scipy.stats import norm

from benchmarks.fin import POINT
from benchmarks.hard_cases import HardCase
from benchmarks.reliability.fin import TAILS

_THRIFTY = {"rel_tol": 0.1}
_NORMAL = {"law": "normal"}


def _case(formula: str, random: dict[str, Any], requests: list[dict[str, Any]], **more: Any) -> HardCase:
    model = {"kind": "formula", "outputs": {"y": formula}}
    spec = {"name": "risk", "random": random, "model": model, "bank": {"max_controls": 0}, **more}
    return HardCase(spec, requests, None, smooth=False)


def _above(threshold: float, exact: float, **more: Any) -> dict[str, Any]:
    return {"statistic": "probability", "above": float(threshold), "exact": float(exact), **more}


def _at_level(statistic: str, level: float, exact: float, **more: Any) -> dict[str, Any]:
    return {"statistic": statistic, "level": level, "exact": float(exact), **more}


def _plane() -> HardCase:
    z = norm.isf(1e-8)
    requests = [_above(0, 0.5), _above(z, 1e-8), _above(z, 1e-8, **_THRIFTY), _at_level("quantile", 1e-8, -z)]
    requests.append(_at_level("cvar", 0.99, norm.pdf(norm.isf(0.01)) / 0.01))
    return _case("sum(z) / 2", {"z": _NORMAL | {"size": 4}}, requests)


def _regions() -> HardCase:
    """The largest of three absolute values has six regions."""

    def beyond(y: float) -> float:
        return -math.expm1(3 * math.log1p(-2 * norm.sf(y)))

    tail = beyond(4.5)
    cvar = 4.5 + integrate.quad(beyond, 4.5, 12, epsabs=0)[0] / tail
    requests = [_above(4.5, tail), _above(4.5, tail, **_THRIFTY)]
    requests += [_at_level("quantile", 1 - tail, 4.5), _at_level("cvar", 1 - tail, cvar)]
    return _case("max(abs(z))", {"z": _NORMAL | {"size": 3}}, requests)


def _atoms() -> HardCase:
    law, level = stats.poisson(6), 0.9999
    quantile, counts = law.ppf(level), np.arange(100)
    cvar = quantile + (counts - quantile).clip(0) @ law.pmf(counts) / (1 - level)
    requests = [_above(20, law.sf(20)), _at_level("quantile", level, quantile), _at_level("cvar", level, cvar)]
    return _case("sum(n)", {"n": {"law": "poisson", "mean": 3, "size": 2}}, requests)


def _posterior() -> HardCase:
    """A standard normal, read once as 1 with a noise of 0.5."""
    law, data = norm(0.8, math.sqrt(0.2)), {"target": "w", "observations": [{"values": [1.0], "noise_std": 0.5}]}
    requests = [_above(law.isf(1e-5), 1e-5, **data), _at_level("quantile", 0.01, law.ppf(0.01), **data)]
    requests.append(_at_level("cvar", 0.99, law.expect(lb=law.ppf(0.99)) / 0.01, **data))
    return _case("w", {"w": _NORMAL}, requests)


def _banked() -> HardCase:
    """A sum of gamma inputs of one scale is a gamma. A bank's stored means are common to all its answers."""
    law, at = stats.gamma(3 * 27), {"parameters": {"p": 27}}
    requests = [_above(law.isf(tail), tail, **at) for tail in (0.5, 1e-2, 2e-6, 1 - 1e-4)]
    requests += [_at_level("quantile", level, law.ppf(level), **at) for level in (0.01, 0.9999)]
    small = {"training": 48, "held_out": 12, "replicate_samples": 256, "max_controls": 12}
    return _case(
        "sum(x)",
        {"x": {"law": "gamma", "shape": "p", "size": 3}},
        requests,
        parameters={"p": {"min": 20, "max": 40}},
        risk={"above": ["y"], "below": ["y"], **small},
    )


def _fin() -> HardCase:
    at = {"parameters": POINT, "output": "root"}
    requests = [_above(threshold, exact, **at) for threshold, (exact, _) in TAILS.items()]
    return HardCase("fin", [*requests, _at_level("quantile", 1 - TAILS[7.617][0], 7.617, **at)], None, smooth=True)


CASES = {
    "risk-plane": _plane(),
    "risk-regions": _regions(),
    "risk-atoms": _atoms(),
    "risk-posterior": _posterior(),
    "risk-bank": _banked(),
    "risk-fin": _fin(),
}
