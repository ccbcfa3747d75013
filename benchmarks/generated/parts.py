"""Terms of a formula, each with its mean in closed form.

Below, t is a normal variable with mean 0 and standard deviation s, and Q is the standard normal's upper tail.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import fixed_quad
from scipy.stats import chi2, norm

from benchmarks.generated.drafts import Direction, Draft, rounded

MOST_OTHER_INPUTS = 8  # that a part adds to z


class Part(NamedTuple):
    text: str
    mean: float
    breaks: tuple[float, ...] = ()  # the values of t at which it is not smooth


def sized(draft: Draft, part: Part) -> Part:
    text, value = draft.factor(part.mean)
    return Part(f"{text} * {part.text}", value * part.mean, part.breaks)


def exceeds(draft: Draft, value: str, threshold: str) -> str:
    """The indicator of value > threshold, in one of its spellings."""
    spellings = ("({0} > {1})", "({1} <= {0})", "({0} - {1} > 0)", "where({0} > {1}, 1, 0)", "where({0} < {1}, 0, 1)")
    return str(draft.pick(*spellings, "(1 - ({0} <= {1}))").format(value, threshold))


def excess(draft: Draft, value: str, threshold: str) -> str:
    """max(value - threshold, 0), in one of its spellings."""
    spellings = (
        "max({0} - {1}, 0)",
        "(max({0}, {1}) - {1})",
        "(-min({1} - {0}, 0))",
        "where({0} > {1}, {0} - {1}, 0)",
        "({0} - {1}) * ({0} > {1})",
        "(abs({0} - {1}) + ({0} - {1})) / 2",
    )
    return str(draft.pick(*spellings).format(value, threshold))


def smooth(draft: Draft, t: Direction) -> Part:
    """A function of a t, whose standard deviation b is about 1."""
    a, phase = rounded(draft.uniform(0.2, 1.5) / t.std), draft.uniform(0, 3)
    b, at = a * t.std, f"{draft.number(a, a / 2, 1.2 * a, share=0.6)} * {t.text}"
    text, mean = draft.pick(
        (f"({phase} + {at})", phase),
        (f"({phase} + 0.01 * {at})", phase),
        (f"({at})**2", b**2),
        (f"sin({at} + {phase})", math.sin(phase) * math.exp(-(b**2) / 2)),
        (f"exp({at} / 3)", math.exp(b**2 / 18)),
        (f"exp(-({at})**2)", 1 / math.sqrt(1 + 2 * b**2)),
        (f"(1 + tanh({at}))", 1.0),
    )
    return Part(text, mean)


def _tail(draft: Draft, t: Direction) -> tuple[str, str, float, tuple[float, ...]]:
    """The texts of t or |t| and of a threshold c; c / s; and where the two meet, once for each tail."""
    sides = 2 if draft.chance(0.25) else 1
    c = rounded(t.std * norm.isf(draft.probability() / sides))
    return f"abs({t.text})" if sides == 2 else t.text, draft.threshold(c, t.std), c / t.std, (c, -c)[:sides]


def jump(draft: Draft, t: Direction) -> Part:
    """P(t > s k) = Q(k)."""
    value, threshold, k, breaks = _tail(draft, t)
    return Part(exceeds(draft, value, threshold), len(breaks) * norm.sf(k), breaks)


def kink(draft: Draft, t: Direction) -> Part:
    """E max(t - s k, 0) = s (pdf(k) - k Q(k))."""
    value, threshold, k, breaks = _tail(draft, t)
    return Part(excess(draft, value, threshold), len(breaks) * t.std * (norm.pdf(k) - k * norm.sf(k)), breaks)


def exponential(draft: Draft, t: Direction) -> Part:
    """E exp(a t) = exp((a s)^2 / 2). The statistic comes from around t / s = moment * a s, which is at most 4."""
    a = rounded(2 / 3 * norm.isf(draft.probability()) / draft.moment / t.std)
    return Part(f"exp({draft.number(a, a / 10, a)} * {t.text})", math.exp((a * t.std) ** 2 / 2))


def window(draft: Draft) -> Part:
    """P(|t - m| < h). Both are binary fractions, so that every spelling has the same ends."""
    t, probability = draft.direction(), draft.probability()
    m = round(64 * t.std * draft.uniform(0, 1) * norm.isf(probability)) / 64
    h = 2.0 ** math.floor(math.log2(probability / 2 / norm.pdf(m, scale=t.std)))
    spellings = ("(abs({t} - {m}) < {h})", "({low} < {t} < {high})", "({t} > {low}) * ({t} < {high})")
    text = draft.pick(*spellings, "(({t} > {low}) - ({t} > {high}))").format(t=t.text, m=m, h=h, low=m - h, high=m + h)
    # The difference of two values of Q would cancel.
    return Part(text, fixed_quad(norm(scale=t.std).pdf, m - h, m + h, n=20)[0])


def intersection(draft: Draft) -> Part:
    """Events in separate entries of z are independent."""
    entries, probability = draft.rng.permutation(len(draft.stds))[: draft.count(2, 8)], draft.probability()
    directions = [draft.direction_in(group) for group in np.array_split(entries, min(len(entries), draft.pick(2, 3)))]
    sides = [(t, rounded(t.std * norm.isf(probability ** (1 / len(directions))))) for t in directions]
    product = " * ".join(exceeds(draft, t.text, draft.threshold(c, t.std)) for t, c in sides)
    least = f"(min({', '.join(f'{t.text} - {c}' for t, c in sides)}, 1) > 0)"
    return Part(draft.pick(product, product, least), math.prod(norm.sf(c / t.std) for t, c in sides))


def union(draft: Draft) -> Part:
    """P(max z > c) = 1 - prod (1 - Q(c / s_i))."""
    widest = float(draft.stds.max())
    c = rounded(widest * norm.isf(draft.probability() / np.sum(draft.stds == widest)))
    value, sides = draft.pick(("max(z)", 1), ("(-min(z))", 1), ("max(abs(z))", 2))
    mean = -math.expm1(np.log1p(-sides * norm.sf(c / draft.stds)).sum())
    return Part(exceeds(draft, value, draft.threshold(c, widest)), mean)


def sphere(draft: Draft) -> Part:
    """Outside or inside a sphere. z must be standard: its squared length is then chi-square."""
    law = chi2(len(draft.stds))
    value, power = draft.pick(("sum(z**2)", 1), ("sum(z * z)", 1), ("sqrt(sum(z**2))", 2))
    if draft.chance(0.25):
        c = rounded(law.ppf(draft.probability()) ** (1 / power))
        return Part(exceeds(draft, repr(c), value), law.cdf(c**power))
    c = rounded(law.isf(draft.probability()) ** (1 / power))
    return Part(exceeds(draft, value, draft.threshold(c, c / 10)), law.sf(c**power))


def uniform(draft: Draft) -> Part:
    """A corner of the unit n-cube: for d <= 1, P(sum < d) = d^n / n!, whose integral is E max(d - sum, 0)."""
    n = draft.count(1, MOST_OTHER_INPUTS)
    u = draft.add_input("uniform", min=0, max=1, size=n)
    d = min(rounded((draft.probability() * math.factorial(n)) ** (1 / n)), 1.0)
    depth, total = draft.number(d, d / 1e3, d, "log"), draft.pick(f"sum({u})", f"sum(1 - {u})")
    if draft.chance(0.5):
        return Part(exceeds(draft, depth, total), d**n / math.factorial(n))
    return Part(excess(draft, depth, total), d ** (n + 1) / math.factorial(n + 1))


def lognormal(draft: Draft) -> Part:
    """A product x of lognormals is exp(t): E max(x - c, 0) = exp(s^2 / 2) Q(k - s) - c Q(k), with k = log(c) / s."""
    n, sigma = draft.count(1, 3), draft.uniform(0.1, 0.6)
    x, s = draft.add_input("lognormal", sigma=sigma, size=n), sigma * math.sqrt(n)
    c = rounded(math.exp(s * norm.isf(draft.probability())))
    value, threshold, k = " * ".join(f"{x}[{i}]" for i in range(n)), draft.threshold(c, c), math.log(c) / s
    if draft.chance(0.5):
        return Part(exceeds(draft, value, threshold), norm.sf(k))
    return Part(excess(draft, value, threshold), math.exp(s**2 / 2) * norm.sf(k - s) - c * norm.sf(k))


RIDGES = (jump, kink, exponential)  # functions of one direction
SHAPES = (window, intersection, union, sphere, uniform, lognormal)


def draw(draft: Draft, kind: Callable[..., Part]) -> Part:
    return kind(draft) if kind in SHAPES else kind(draft, draft.direction())
