"""Probabilities, quantiles and CVaR of outputs whose whole law is known.

A law is given by its `value(g)`: the quantile at the level Phi(g), which never falls as g rises. So a quantile is one
call, a probability is a bisection in g, and a CVaR is a quadrature in g.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats import norm

from benchmarks.generated.drafts import Case, Draft, rounded
from benchmarks.generated.parts import exceeds
from benchmarks.generated.reference import gauss_legendre

RAREST = 1e-8
REACH, PANELS = 12, 48  # of g; 6 standard deviations past the rarest level
ACCURACY = 1e-9  # of an exact answer, relative to its size
MOST_INPUTS = 50
THRIFTY_SHARE = 0.4  # of the cases ask for a `rel_tol` of 0.1


class Law(NamedTuple):
    text: str
    value: Callable[[Any], Any]
    breaks: tuple[float, ...] = ()  # the g at which `value` jumps or bends


def crossing(rising: Callable[[Any], Any], target: Any, reach: float = REACH) -> Any:
    """The x beyond which rising(x) > target, by bisection."""
    low, high = np.full(np.shape(target), -reach), np.full(np.shape(target), reach)
    for _ in range(64):
        middle = (low + high) / 2
        over = rising(middle) > target
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return high


def _of_scipy(text: str, law: Any) -> Law:
    return Law(text, lambda g: np.where(g > 0, law.isf(special.ndtr(-g)), law.ppf(special.ndtr(g))))


def _of_log_cdf(text: str, log_cdf: Callable[[Any], Any]) -> Law:
    return Law(text, lambda g: crossing(log_cdf, special.log_ndtr(g), reach=1e3))


def plane(draft: Draft) -> Law:
    draft.add_normals(draft.count(1, MOST_INPUTS), standard=draft.chance(0.7))
    t = draft.direction()
    return Law(t.text, lambda g: t.std * g)


def opposite(draft: Draft) -> Law:
    """|t| has two regions in its upper tail, and a thin slab in its lower."""
    t = plane(draft)
    square = _of_scipy("", stats.chi2(1, scale=t.value(1) ** 2))
    return Law(f"abs({t.text})", lambda g: np.sqrt(square.value(g)))


def series(draft: Draft) -> Law:
    """The largest of independent terms has a region for each in its upper tail, and one corner in its lower."""
    draft.add_normals(size := draft.count(2, 20), standard=True)
    if draft.chance(0.3):
        return _of_log_cdf("max(z)", lambda y: size * special.log_ndtr(y))
    groups = np.array_split(draft.rng.permutation(size), min(size, draft.count(2, 5)))
    terms = [(draft.direction_in(group), draft.log_uniform(0.1, 3), draft.uniform(2, 4)) for group in groups]
    terms = [(t, a, rounded(a * t.std * index)) for t, a, index in terms]
    return _of_log_cdf(
        f"max({', '.join(f'{a} * {t.text} - {c}' for t, a, c in terms)})",
        lambda y: sum(special.log_ndtr((y + c) / (a * t.std)) for t, a, c in terms),
    )


def curved(draft: Draft) -> Law:
    """A sphere; or a saddle, whose likeliest points form a ring, and whose law is Laplace's."""
    draft.add_normals(size := draft.count(2, 20), standard=True)
    if size >= 4 and draft.chance(0.5):
        return _of_scipy("(z[0] * z[1] + z[2] * z[3])", stats.laplace())
    return _of_scipy("sum(z**2)", stats.chi2(size))


def skewed(draft: Draft) -> Law:
    """Inputs that are not normal: sums, weakest links, and heavy or bounded tails."""
    n, shape = draft.count(1, 12), draft.uniform(0.7, 4)
    text, name, arguments, law = draft.pick(
        ("sum({})", "gamma", {"shape": shape, "size": n}, stats.gamma(n * shape)),
        ("min({})", "weibull", {"shape": shape, "size": n}, stats.weibull_min(shape, scale=n ** (-1 / shape))),
        ("max({})", "gumbel", {"size": n}, stats.gumbel_r(math.log(n))),
        ("max({})", "uniform", {"min": 0, "max": 1, "size": n}, stats.powerlaw(n)),
        ("{}", "student_t", {"dof": n + 4}, stats.t(n + 4)),
        ("{}", "lognormal", {"sigma": shape / 4}, stats.lognorm(shape / 4)),
    )
    return _of_scipy(text.format(draft.add_input(name, **arguments)), law)


def count(draft: Draft) -> Law:
    """A sum of Poisson inputs is Poisson."""
    n, mean = draft.count(1, 5), draft.log_uniform(0.3, 20)
    law, counts = stats.poisson(n * mean), np.arange(400)
    steps = np.where(counts < n * mean, norm.ppf(law.cdf(counts)), norm.isf(law.sf(counts)))
    text = f"sum({draft.add_input('poisson', mean=mean, size=n)})"
    return Law(text, lambda g: np.searchsorted(steps, g).astype(float), tuple(steps))


def switch(draft: Draft) -> Law:
    """A rare switch shifts a normal."""
    t, p = plane(draft), draft.log_uniform(1e-6, 0.1)
    std = t.value(1)
    shift = rounded(std * draft.uniform(1, 4))

    def log_cdf(y: Any) -> Any:
        return np.logaddexp(
            math.log1p(-p) + special.log_ndtr(y / std), math.log(p) + special.log_ndtr((y - shift) / std)
        )

    return _of_log_cdf(f"({t.text} + {shift} * {draft.add_input('bernoulli', p=p)})", log_cdf)


def _near(draft: Draft, index: float) -> tuple[Law, float, float]:
    """A continuous law; a value c near its value at g = index; and the g of c."""
    law = draft.pick(plane, plane, series, curved)(draft)
    c = rounded(float(law.value(index + draft.uniform(-1, 1))))
    return law, c, float(crossing(law.value, c))


def atom(draft: Draft, index: float) -> Law:
    """Flat below or above a value near the asked one."""
    law, c, at = _near(draft, index)
    name, clip = draft.pick(("max", np.maximum), ("min", np.minimum))
    return Law(f"{name}({law.text}, {c})", lambda g: clip(law.value(g), c), (at,))


def gap(draft: Draft, index: float) -> Law:
    """A jump near the asked value, with or without a slope that leads to it."""
    (law, c, at), size, slope = _near(draft, index), draft.log_uniform(0.1, 100), draft.pick(0, 1, 1)
    text = f"{size} * {exceeds(draft, law.text, repr(c))}" + f" + {law.text}" * slope
    return Law(f"({text})", lambda g: size * (g > at) + slope * law.value(g), (at,))


PLAIN, SHAPED = (plane, opposite, series, curved, skewed, count, switch), (atom, gap)
KINDS = PLAIN + SHAPED


def draw(draft: Draft, kind: Callable[..., Law]) -> tuple[Law, float]:
    """A law, in half the cases mirrored, and the g at which it is asked. Most ask about the unmirrored upper tail."""
    index = float(norm.isf(draft.log_uniform(max(draft.rarest, RAREST), 0.5))) * draft.pick(1, 1, -1)
    law = kind(draft, index) if kind in SHAPED else kind(draft)
    if draft.chance(0.5):
        return law, index
    return Law(f"-{law.text}", lambda g: -law.value(-g), tuple(-at for at in law.breaks)), -index


def probability(draft: Draft, law: Law, index: float) -> tuple[dict[str, Any], float]:
    """Mostly of the rarer side. Both inequalities are strict, which matters where the threshold is an atom."""
    threshold, upper = float(f"{float(law.value(index)):.12g}"), (index > 0) == draft.chance(0.85)
    if upper:
        return {"above": threshold}, float(norm.sf(crossing(law.value, threshold)))
    return {"below": threshold}, float(norm.sf(crossing(lambda g: -law.value(-g), -threshold)))


def quantile(draft: Draft, law: Law, index: float) -> tuple[dict[str, Any], float]:
    level = float(norm.cdf(index))
    return {"level": level}, float(law.value(norm.ppf(level)))


def cvar(draft: Draft, law: Law, index: float) -> tuple[dict[str, Any], float]:
    level, upper = float(norm.cdf(index)), (index > 0) == draft.chance(0.85)
    ends = (norm.ppf(level), REACH) if upper else (-REACH, norm.ppf(level))
    nodes, weights = gauss_legendre(*ends, PANELS, law.breaks)
    exact = np.average(law.value(nodes), weights=weights * norm.pdf(nodes))
    return {"level": level, "tail": "upper" if upper else "lower"}, float(exact)


STATISTICS = (probability, quantile, cvar)


def options(draft: Draft, statistic: str) -> dict[str, Any]:
    request = {"parameters": draft.asked, "statistic": statistic}
    return request | ({"rel_tol": 0.1} if draft.chance(THRIFTY_SHARE) else {})


def risk(kind: Callable[..., Law], draft: Draft) -> Case:
    (law, index), statistic = draw(draft, kind), draft.pick(*STATISTICS)
    levels, exact = statistic(draft, law, index)
    spec = draft.spec(y=law.text) | {"bank": {"max_controls": 0}}  # Controls serve only means.
    # Bisection ends at +-REACH, which leaves a probability of 0 at about 1e-33.
    accuracy = (
        ACCURACY * (min(exact, 1 - exact) if statistic is probability else abs(exact)) + 1e-15 * abs(exact) + 1e-30
    )
    return Case(spec, "expectation", options(draft, statistic.__name__) | levels, exact, accuracy)
