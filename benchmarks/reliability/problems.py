"""Structural reliability problems, each of which fails where its formula is below zero.

The laws, formulas and `published` figures are those of the black-box reliability challenge,
as otbenchmark 0.2.1 collects them. Some of those figures are off by several percent, so `exact` recomputes each: it
integrates one input in closed form, and the others by quadrature. Below, Q is the standard normal's upper tail.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

Q, ROOT2 = stats.norm.sf, math.sqrt(2)
REACH = 10  # of the midpoint rule, in standard deviations
FINE = 200_000  # cells, whose edges lie on every jump below
MOST_HERMITE = 60  # nodes; more are for kinks, which the midpoint rule takes better


class Problem(NamedTuple):
    random: dict[str, Any]
    formula: str
    published: float | None
    exact: Callable[[], float]

    @property
    def dimension(self) -> int:
        return sum(law.get("size", 1) for law in self.random.values())


def normal(mean: float = 0, std: float = 1, **more: int) -> dict[str, Any]:
    return {"law": "normal", "mean": mean, "std": std, **more}


def lognormal(mean: float, std: float) -> dict[str, Any]:
    return {"law": "lognormal", "mean": mean, "std": std}


def uniform(low: float, high: float) -> dict[str, Any]:
    return {"law": "uniform", "min": low, "max": high}


def numbered(*laws: dict[str, Any]) -> dict[str, Any]:
    return {f"x{i}": law for i, law in enumerate(laws, 1)}


def frozen(law: dict[str, Any]) -> Any:
    """scipy's version of one entry's law."""
    match law:
        case {"law": "normal", "mean": mean, "std": std}:
            return stats.norm(mean, std)
        case {"law": "lognormal", "mean": mean, "std": std}:
            spread = 1 + (std / mean) ** 2
            return stats.lognorm(math.sqrt(math.log(spread)), scale=mean / math.sqrt(spread))
        case {"law": "gumbel", "mean": mean, "std": std}:
            scale = std * math.sqrt(6) / math.pi
            return stats.gumbel_r(mean - np.euler_gamma * scale, scale)
        case {"law": "uniform", "min": low, "max": high}:
            return stats.uniform(low, high - low)
        case {"law": "exponential", "rate": rate}:
            return stats.expon(scale=1 / rate)
    raise ValueError(f"no scipy law is listed for {law}")


def mean_of(function: Callable[..., Any], *axes: tuple[Any, int]) -> float:
    """E function(x, ...) by a product rule. An axis is a scipy law and a count of nodes; by default, a fine normal."""
    points, weights = [], np.ones(())
    for axis, (law, count) in enumerate(axes or [(stats.norm, FINE)]):
        if count <= MOST_HERMITE:
            g, masses = np.polynomial.hermite_e.hermegauss(count)
        else:
            g = REACH * (2 * (np.arange(count) + 0.5) / count - 1)
            masses = stats.norm.pdf(g)
        shape = (-1, *[1] * axis)
        points.append(np.where(g > 0, law.isf(Q(g)), law.ppf(Q(-g))).reshape(shape))
        weights = weights * (masses / masses.sum()).reshape(shape)
    return float(np.sum(weights * function(*points)))


def _over(random: dict[str, Any], function: Callable[..., Any], **counts: int) -> Callable[[], float]:
    return lambda: mean_of(function, *((frozen(random[name]), count) for name, count in counts.items()))


def _along(function: Callable[[Any], Any]) -> Callable[[], float]:
    return functools.partial(mean_of, function)


_TWO = numbered(normal(), normal())
_RP8 = numbered(*[lognormal(120, 12)] * 4, lognormal(50, 10), lognormal(40, 8))
_RP14 = numbered(
    uniform(70, 80), normal(39, 0.1), {"law": "gumbel", "mean": 1500, "std": 350}, normal(400, 0.1), normal(25e4, 35e3)
)
_RP28 = numbered(normal(78064, 11710), normal(0.0104, 0.00156))
_RP38 = numbered(*(normal(mean, mean / 10) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)))
_RP53 = numbered(normal(1.5), normal(2.5))
_RP60 = numbered(*(lognormal(mean, mean / 10) for mean in (2200, 2100, 2300, 2000)), lognormal(1200, 480))
_RP91 = numbered(normal(0.07433, 0.005), normal(0.1, 0.01), normal(13, 60), normal(4751, 48), normal(-684, 11))
_BEAM = {"R": lognormal(3e6, 3e5), "F": normal(750, 50)}


def _rp8(x1: Any, x2: Any, x3: Any, x4: Any, x6: Any) -> Any:
    return frozen(_RP8["x5"]).sf((x1 + 2 * x2 + 2 * x3 + x4) / 5 - x6)


def _rp14(x1: Any, x2: Any, x4: Any, x5: Any) -> Any:
    room = (x1 * math.pi * x2**3 / 32) ** 2 - x5**2
    return frozen(_RP14["x3"]).sf(4 * np.sqrt(room.clip(0)) / x4)


def _rp35(x1: Any) -> Any:
    curve = 2 + np.exp(-0.1 * x1**2) + (0.2 * x1) ** 4
    return np.where(x1 > 0, Q(np.minimum(curve, 4.5 / x1)), Q(curve) + Q(-4.5 / x1))


def _rp38(x2: Any, x3: Any, x4: Any, x5: Any, x6: Any, x7: Any) -> Any:
    ratio = (x4**2 - 4 * x5 * x6 * x7**2 + x4 * (x6 + 4 * x5 + 2 * x6 * x7)) / (x4 * x5 * (x4 + x6 + 2 * x6 * x7))
    return frozen(_RP38["x1"]).sf(15.59e4 * 2 * x3**3 / (x2**3 * ratio))


def _rp55() -> float:
    """d = |x1 - x2| has P(d > t) = (1 - t / 2)^2. It fails between a quartic's two real roots, and beyond a limit."""
    roots = np.roots([0.6, 0, 0, -1 / ROOT2, 0.2])
    beyond = (1 - np.array([*np.sort(roots[roots.imag == 0].real), 5 / ROOT2 - 2.2]) / 2) ** 2
    return float(beyond @ [1, -1, 1])


def _rp57(x1: Any) -> Any:
    """A wedge and a disc, which do not meet."""
    chord = np.sqrt((4 - (x1 + 3) ** 2).clip(0))
    return (Q((2 - x1) / 8) - Q(np.cbrt(x1**2 - 3))).clip(0) + Q(3 - chord) - Q(3 + chord)


def _rp60(x5: Any) -> Any:
    """x1 < x5; or x4 and one of x2, x3 are below x5, and one of those three is below x5 / 2."""
    x1, x2, x3, x4 = (frozen(_RP60[f"x{i}"]) for i in range(1, 5))
    both, both_half = x2.sf(x5) * x3.sf(x5), x2.sf(x5 / 2) * x3.sf(x5 / 2)
    others = x4.cdf(x5) * (1 - both) - (x4.cdf(x5) - x4.cdf(x5 / 2)) * (both_half - both)
    return x1.cdf(x5) + x1.sf(x5) * others


def _rp91(x3: Any, x4: Any, x5: Any) -> Any:
    """The first branch fails only some 16 standard deviations out."""
    return frozen(_RP91["x1"]).cdf(np.maximum(np.sqrt(x3**2 + x4**2 - x3 * x4 + 3 * x5**2), abs(x4)) / 84000)


# rbcv's targets are stated for these eleven.
STANDARD = {
    "RP8": Problem(
        _RP8, "x1 + 2*x2 + 2*x3 + x4 - 5*x5 - 5*x6", 7.898e-4, _over(_RP8, _rp8, x1=6, x2=8, x3=8, x4=6, x6=100)
    ),
    "RP22": Problem(_TWO, "2.5 - (x1 + x2)/sqrt(2) + 0.1*(x1 - x2)**2", 4.207e-3, _along(lambda v: Q(2.5 + v**2 / 5))),
    "RP25": Problem(
        _TWO,
        "max(x1**2 - 8*x2 + 16, -16*x1 + x2 + 32)",
        4.149e-5,
        _along(lambda x1: (Q(x1**2 / 8 + 2) - Q(16 * x1 - 32)).clip(0)),
    ),
    "RP28": Problem(
        _RP28,
        "x1*x2 - 146.14",
        1.453e-7,
        _over(_RP28, lambda x1: Q((0.0104 * x1 - 146.14) / (0.00156 * abs(x1))), x1=FINE),
    ),
    "RP35": Problem(_TWO, "min(2 - x2 + exp(-0.1*x1**2) + (0.2*x1)**4, 4.5 - x1*x2)", 3.479e-3, _along(_rp35)),
    "RP54": Problem(
        {"x": {"law": "exponential", "rate": 1, "size": 20}},
        "sum(x) - 8.951",
        9.98e-4,
        lambda: stats.gamma.cdf(8.951, 20),
    ),
    "RP63": Problem(
        {"x1": normal(), "x": normal(size=99)},
        "0.1*sum(x**2) - 4.5 - x1",
        3.79e-4,
        _along(lambda x1: stats.chi2.cdf(45 + 10 * x1, 99)),
    ),
    "RP75": Problem(_TWO, "3 - x1*x2", 9.819e-3, _along(lambda x1: Q(3 / abs(x1)))),
    "RP107": Problem({"x": normal(size=10)}, "5*sqrt(10) - sum(x)", 2.92e-7, lambda: Q(5)),
    "four-branch": Problem(
        _TWO,
        "min(3 + 0.1*(x1 - x2)**2 - (x1 + x2)/sqrt(2), 3 + 0.1*(x1 - x2)**2 + (x1 + x2)/sqrt(2),"
        " x1 - x2 + 7/sqrt(2), x2 - x1 + 7/sqrt(2))",
        2.223e-3,
        _along(lambda v: np.where(abs(v) > 3.5, 1, 2 * Q(3 + v**2 / 5))),
    ),
    "axial-beam": Problem(
        _BEAM, "R - F/(pi/10000)", 0.0292, _over(_BEAM, lambda f: frozen(_BEAM["R"]).cdf(1e4 * f / math.pi), F=40)
    ),
}

# The rest of the challenge's problems there, and two of our own: a step with no slope anywhere, and a whole sphere.
FURTHER = {
    "RP14": Problem(
        _RP14,
        "x1 - 32/(pi*x2**3) * sqrt(x3**2 * x4**2/16 + x5**2)",
        7.7285e-4,
        _over(_RP14, _rp14, x1=40, x2=5, x4=3, x5=1000),
    ),
    "RP24": Problem(
        numbered(normal(10, 3), normal(10, 3)),
        "2.5 - 0.2357*(x1 - x2) + 0.00463*(x1 + x2 - 20)**4",
        2.86e-3,
        _along(lambda v: Q((2.5 + 0.00463 * (3 * ROOT2 * v) ** 4) / (0.2357 * 3 * ROOT2))),
    ),
    "RP31": Problem(_TWO, "2 - x2 + 256*x1**4", 3.227e-3, _along(lambda x1: Q(2 + 256 * x1**4))),
    "RP33": Problem(
        numbered(*[normal()] * 3),
        "min(-x1 - x2 - x3 + 3*sqrt(3), -x3 + 3)",
        2.57e-3,
        _along(lambda x3: np.where(x3 > 3, 1, Q((3 * math.sqrt(3) - x3) / ROOT2))),
    ),
    "RP38": Problem(
        _RP38,
        "15.59e4 - x1*x2**3/(2*x3**3)"
        " * (x4**2 - 4*x5*x6*x7**2 + x4*(x6 + 4*x5 + 2*x6*x7)) / (x4*x5*(x4 + x6 + 2*x6*x7))",
        8.1e-3,
        _over(_RP38, _rp38, x2=24, x3=160, x4=5, x5=8, x6=3, x7=2),
    ),
    "RP53": Problem(
        _RP53,
        "sin(5*x1/2) + 2 - (x1**2 + 4)*(x2 - 1)/20",
        0.0313,
        _over(_RP53, lambda x1: Q(20 * (np.sin(2.5 * x1) + 2) / (x1**2 + 4) - 1.5), x1=FINE),
    ),
    "RP55": Problem(
        numbered(uniform(-1, 1), uniform(-1, 1)),
        "min(0.2 + 0.6*(x1 - x2)**4 - (x1 - x2)/sqrt(2), 0.2 + 0.6*(x1 - x2)**4 + (x1 - x2)/sqrt(2),"
        " x1 - x2 + 5/sqrt(2) - 2.2, x2 - x1 + 5/sqrt(2) - 2.2)",
        0.56,
        _rp55,
    ),
    "RP57": Problem(
        _TWO, "min(max(-x1**2 + x2**3 + 3, 2 - x1 - 8*x2), (x1 + 3)**2 + (x2 + 3)**2 - 4)", 0.0284, _along(_rp57)
    ),
    "RP60": Problem(
        _RP60,
        "min(x1 - x5, max(min(x2, x3, x4) - x5/2, x4 - x5, min(x2, x3) - x5))",
        0.0456,
        _over(_RP60, _rp60, x5=2000),
    ),
    "RP77": Problem(
        numbered(normal(10, 0.5), normal(), normal(4)),
        "where(x3 <= 5, x1 - x2 - x3, x3 - x2)",
        2.87e-7,
        _along(lambda g: np.where(g <= 1, Q((6 - g) / math.sqrt(1.25)), Q(4 + g))),
    ),
    "RP89": Problem(
        _TWO, "min(-x1**2 - x2 + 8, -x1/5 - x2 + 6)", 5.43e-3, _along(lambda x1: Q(np.minimum(8 - x1**2, 6 - x1 / 5)))
    ),
    "RP91": Problem(
        _RP91,
        "min(0.847 + 0.96*x2 + 0.986*x3 - 0.216*x4 + 0.077*x2**2 + 0.11*x3**2 + 7/378*x4**2 - x3*x2 - 0.106*x2*x4"
        " - 0.11*x3*x4, 84000*x1/sqrt(x3**2 + x4**2 - x3*x4 + 3*x5**2) - 1, 84000*x1/abs(x4) - 1)",
        6.97e-4,
        _over(_RP91, _rp91, x3=20, x4=10, x5=6),
    ),
    "RP110": Problem(
        _TWO,
        "min(where(x1 <= 3.5, 0.85 - 0.1*x1, 4 - x1), where(x2 <= 2, 2.3 - x2, 0.5 - 0.1*x2))",
        3.19e-5,
        lambda: Q(4) + Q(5) - Q(4) * Q(5),
    ),
    "RP111": Problem(_TWO, "12.5 - abs(x1*x2)", 7.65e-7, _along(lambda x1: 2 * Q(12.5 / abs(x1)))),
    "step": Problem({"x": normal(size=10)}, "where(sum(x) > 4*sqrt(10), -1, 1)", None, lambda: Q(4)),
    "sphere": Problem({"x": normal(size=10)}, "45 - sum(x**2)", None, lambda: stats.chi2.sf(45, 10)),
}

PROBLEMS = STANDARD | FURTHER
