"""The rules of interval arithmetic. Each gives a range that holds `function` of any values in the operands' ranges."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rbcv_core.records import Flags, Floats


class Enclosure(NamedTuple):
    """Each end has shape (1, width)."""

    low: Floats
    high: Floats

    @property
    def holds_zero(self) -> Flags:
        return (self.low <= 0) & (self.high >= 0)


Function = Callable[..., Floats]
Rule = Callable[[Function, Sequence[Enclosure]], Enclosure]


def between(low: float, high: float, width: int) -> Enclosure:
    return Enclosure(np.full((1, width), low), np.full((1, width), high))


def _widened(known: Enclosure, where: Flags, size: float | Floats) -> Enclosure:
    return Enclosure(np.where(where, -size, known.low), np.where(where, size, known.high))


def at_corners(function: Function, operands: Sequence[Enclosure]) -> Enclosure:
    """Exact for a function that is monotone in each operand on each side of zero. Unbounded where it is not finite.

    If an entry of the result depends on several entries of an operand, it must rise with all of them.
    """
    corners = itertools.product(*((low, high, np.clip(0.0, low, high)) for low, high in operands))
    values = np.array(np.broadcast_arrays(*(function(*corner) for corner in corners)))
    return _widened(Enclosure(values.min(axis=0), values.max(axis=0)), ~np.isfinite(values).all(axis=0), np.inf)


def rising(function: Function, operands: Sequence[Enclosure]) -> Enclosure:
    """For a function that is defined everywhere, and rises with every entry of any number of operands."""
    low, high = (function(*ends) for ends in zip(*operands, strict=True))
    return _widened(Enclosure(low, high), np.isnan(low) | np.isnan(high), np.inf)


def within(low: float, high: float) -> Rule:
    return lambda _, operands: between(low, high, max(operand.low.shape[1] for operand in operands))


def _passes(angle: Enclosure, phase: float, period: float) -> Flags:
    """Whether the range may hold phase + k period, for a whole k. The slack is for round-off."""
    low, high = ((end - phase) / period for end in angle)
    slack = 1e-12 * (1 + np.maximum(np.abs(low), np.abs(high)))
    return np.asarray(~(np.ceil(low - slack) > high + slack))


def wave(crest: float) -> Rule:
    """For cos(x - crest)."""

    def rule(function: Function, operands: Sequence[Enclosure]) -> Enclosure:
        low, high = at_corners(function, operands)
        trough, peak = (_passes(operands[0], phase, math.tau) for phase in (crest + math.pi, crest))
        return Enclosure(np.where(trough, -1.0, low.clip(-1, 1)), np.where(peak, 1.0, high.clip(-1, 1)))

    return rule


def tangent(function: Function, operands: Sequence[Enclosure]) -> Enclosure:
    return _widened(at_corners(function, operands), _passes(operands[0], math.pi / 2, math.pi), np.inf)


def angle(function: Function, operands: Sequence[Enclosure]) -> Enclosure:
    """For atan2(y, x), which jumps where y = 0 and x <= 0."""
    y, x = operands
    return _widened(at_corners(function, operands), y.holds_zero & (x.low <= 0), math.pi)


def power(function: Function, operands: Sequence[Enclosure]) -> Enclosure:
    """A negative base changes the sign with each step of the exponent."""
    base, exponent = operands
    return _widened(at_corners(function, operands), (base.low < 0) & (exponent.low < exponent.high), np.inf)


def product(_: Function, operands: Sequence[Enclosure]) -> Enclosure:
    """Of a vector's entries, half of them at a time."""
    ends = np.array(operands[0])
    while (width := ends.shape[2]) > 1:
        ends = np.concatenate([ends, np.ones((2, 1, width % 2))], axis=2)
        ends = np.array(at_corners(np.multiply, [Enclosure(*ends[:, :, start::2]) for start in (0, 1)]))
    return Enclosure(*ends)
