"""The table of operations. A row says all that the parser, the enclosures and the reader of features need.

A function that is a short formula in others, such as `clip` or `dot`, has no row: the parser writes it out.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from rbcv_core.records import Floats
from rbcv_core.variables import intervals
from rbcv_core.variables.graph import JOIN, PICK, Expression, apply, constant, part_of, side_by_side
from rbcv_core.variables.intervals import Enclosure, Function, Rule

_GENTLE = 10.0  # A step whose argument varies by at most so many of its levels is too wide for a sample to miss.
_TINY = 1e-300
_MULTIPLIED = range(2, 9)  # Each factor adds half a unit of round-off in the last place.


class Switch(NamedTuple):
    """The model has a jump or a kink where an entry of `margin` passes from above zero to at most zero."""

    margin: Expression
    jumps: bool
    holds_above: bool = True  # whether the condition, as it was written, is true above zero


Enclose = Callable[[Expression], Enclosure]
Switches = Callable[..., list[Switch]]
Parts = Callable[..., list[Expression]]


@dataclass(frozen=True)
class Operation:
    """`switches`, `exponents` and `denominators` take an `Enclose`, and then the operands."""

    function: Function
    arity: int = 1
    shape: Literal["entrywise", "total", "running"] = "entrywise"  # The last two take one vector.
    enclose: Rule = intervals.at_corners
    # A "sum" is linear, and so is a "move", which also leaves each entry's size as it is. A "product" is linear in
    # each operand, a "quotient" in the first, and a "power" in none. A "test" gives 1 or 0.
    algebra: Literal["", "sum", "move", "product", "quotient", "power", "test"] = ""
    switches: Switches | None = None
    exponents: Parts | None = None  # It, or its distance from a limit, grows as exp of these.
    denominators: Parts | None = None  # It has a pole where one of these is zero.
    factors: int = 0  # It is zero only where one of so many first operands is.
    bounded: bool = False  # however large its operands are
    gate: bool = False  # It can turn a factor off.
    conditional: bool = False  # It jumps wherever its first operand leaves zero.


def call(name: str, *operands: Expression) -> Expression:
    row = OPERATIONS[name]
    if row.shape == "entrywise":
        return apply(name, row.function, *operands)
    (vector,) = operands
    if vector.width == 1:
        return vector
    return apply(name, row.function, vector, width=1 if row.shape == "total" else vector.width)


def operation_of(node: Expression) -> Operation:
    """One without a row must be monotone, as `at_corners` assumes."""
    return OPERATIONS.get(node.operation, _MONOTONE)


def _test(compare: Callable[[Floats, Floats], Any], switch: Callable[..., Switch], **more: Any) -> Operation:
    def function(a: Floats, b: Floats) -> Floats:
        # A comparison with NaN is plain false, which would hide a failed evaluation.
        return np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))

    return Operation(
        function, 2, algebra="test", switches=lambda _, a, b: [switch(a, b)], bounded=True, gate=True, **more
    )


def _equality(compare: Callable[[Floats, Floats], Any], *, unequal: bool) -> Operation:
    return _test(
        compare, lambda a, b: Switch(call("abs", call("-", a, b)), True, unequal), enclose=intervals.within(0, 1)
    )


def _where(condition: Floats, then: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


def _power(base: Floats, exponent: Floats) -> Any:
    """A small whole power is multiplied out: the library's function is far slower, most of all for a negative base."""
    if exponent.size != 1 or (count := exponent.item()) not in _MULTIPLIED:
        return np.power(base, exponent)
    return functools.reduce(np.multiply, [base] * int(count))


def _total(combine: np.ufunc, **more: Any) -> Operation:
    return Operation(functools.partial(combine.reduce, axis=1, keepdims=True), shape="total", **more)


def _extreme(combine: np.ufunc) -> Operation:
    def switches(_: Enclose, a: Expression, b: Expression) -> list[Switch]:
        return [Switch(call("-", a, b), False, combine is np.maximum)]

    return Operation(combine, 2, enclose=intervals.rising, switches=switches, gate=True)


def _extreme_entry(combine: np.ufunc) -> Operation:
    def switches(_: Enclose, vector: Expression) -> list[Switch]:
        """Each entry, against those before it."""
        earlier = apply("running", lambda x: combine.accumulate(x, axis=1)[:, :-1], vector, width=vector.width - 1)
        return [Switch(call("-", part_of(vector, slice(1, None)), earlier), False, combine is np.maximum)]

    return _total(combine, enclose=intervals.rising, switches=switches, gate=True)


def _layer(level: float, enclose: Enclose, x: Expression) -> list[Switch]:
    """A steep sigmoid is a step, with a thin layer in which it rises. Beyond `level` it is within 4% of its limit."""
    low, high = enclose(x)
    if (high - low).max() <= _GENTLE * level:
        return []
    return [Switch(x, False), Switch(call("-", call("abs", x), constant(level)), False)]


def _sigmoid(function: Function, level: float, tail: tuple[float, int] | None = None) -> Operation:
    """With `tail` = (c, p), it nears its limits as exp(-c |x|^p)."""

    def exponents(_: Enclose, x: Expression) -> list[Expression]:
        return [call("*", constant(-tail[0]), call("**", call("abs", x), constant(tail[1])))] if tail else []

    switches = functools.partial(_layer, level)
    return Operation(function, switches=switches, exponents=exponents if tail else None, bounded=True)


_ATAN = _sigmoid(np.arctan, 16.0)


def _angle_switches(enclose: Enclose, y: Expression, x: Expression) -> list[Switch]:
    """Right of the origin it is atan(y / x). Left of it lies the cut, and a small y makes a step at x = 0."""
    if enclose(x).low.min() > 0 and _ATAN.switches:
        return _ATAN.switches(enclose, call("/", y, x))
    return [Switch(y, True), Switch(call("negative", y), True), Switch(x, False)]


def _stripes(x: Floats, start: Floats) -> Floats:
    """Positive exactly where floor(x) - start is 0 or 1 modulo 4, by the distance from the nearest edge."""
    distance = np.abs(1 - np.abs((x - start + 1) % 4 - 2))
    return np.asarray(np.where((np.floor(x) - start) % 4 < 2, np.maximum(distance, _TINY), -distance))


def _floor_switches(enclose: Enclose, x: Expression) -> list[Switch]:
    """Two margins serve for any number of steps: one changes sign at the even numbers, the other at the odd ones.

    So wherever a query's parameters put the usual values, the next step on either side is a rare side of one of them.
    """
    low, high = enclose(x)
    crossed = [start for start in (0, 1) if ((np.floor(low) - start) // 2 != (np.floor(high) - start) // 2).any()]
    return [Switch(call("floor stripes", x, constant(start)), True) for start in crossed]


def _both_signs(_: Enclose, x: Expression) -> list[Expression]:
    return [x, call("negative", x)]


def _negative_power(enclose: Enclose, base: Expression, exponent: Expression) -> list[Expression]:
    return [base] if enclose(exponent).low.min() < 0 else []


_MONOTONE = Operation(np.positive)

# The parser offers those whose key is a name and whose algebra is not "move" as functions.
OPERATIONS: dict[str, Operation] = {
    "+": Operation(np.add, 2, algebra="sum"),
    "-": Operation(np.subtract, 2, algebra="sum"),
    "*": Operation(np.multiply, 2, algebra="product", factors=2),
    "/": Operation(np.divide, 2, algebra="quotient", denominators=lambda _, __, b: [b], factors=1),
    "**": Operation(_power, 2, enclose=intervals.power, algebra="power", denominators=_negative_power, factors=1),
    "negative": Operation(np.negative, algebra="move", factors=1),
    PICK: Operation(np.positive, enclose=intervals.rising, algebra="move"),
    JOIN: Operation(side_by_side, enclose=intervals.rising, algebra="sum"),
    # a >= b is the opposite of b > a, which matters where the two can be equal.
    "<": _test(np.less, lambda a, b: Switch(call("-", b, a), True, True)),
    "<=": _test(np.less_equal, lambda a, b: Switch(call("-", a, b), True, False)),
    ">": _test(np.greater, lambda a, b: Switch(call("-", a, b), True, True)),
    ">=": _test(np.greater_equal, lambda a, b: Switch(call("-", b, a), True, False)),
    "==": _equality(np.equal, unequal=False),
    "!=": _equality(np.not_equal, unequal=True),
    "exp": Operation(np.exp, exponents=lambda _, x: [x]),
    "expm1": Operation(np.expm1, exponents=lambda _, x: [x], factors=1),
    "log": Operation(np.log),
    "log2": Operation(np.log2),
    "log10": Operation(np.log10),
    "log1p": Operation(np.log1p, factors=1),
    "sqrt": Operation(np.sqrt, factors=1),
    "sin": Operation(np.sin, enclose=intervals.wave(math.pi / 2), bounded=True),
    "cos": Operation(np.cos, enclose=intervals.wave(0.0), bounded=True),
    "tan": Operation(np.tan, enclose=intervals.tangent, denominators=lambda _, x: [call("cos", x)]),
    "asin": Operation(np.arcsin, bounded=True),
    "acos": Operation(np.arccos, bounded=True),
    "atan": _ATAN,
    "atan2": Operation(np.arctan2, 2, enclose=intervals.angle, switches=_angle_switches, bounded=True),
    "sinh": Operation(np.sinh, exponents=_both_signs, factors=1),
    "cosh": Operation(np.cosh, exponents=_both_signs),
    "tanh": _sigmoid(np.tanh, 2.0, (2.0, 1)),
    "erf": _sigmoid(special.erf, 1.5, (1.0, 2)),
    "erfc": _sigmoid(special.erfc, 1.5, (1.0, 2)),
    "normal_cdf": _sigmoid(special.ndtr, 2.0, (0.5, 2)),
    "abs": Operation(np.abs, switches=lambda _, x: [Switch(x, False)], factors=1),
    "sign": Operation(
        np.sign, switches=lambda *of: [Switch(side, True) for side in _both_signs(*of)], bounded=True, gate=True
    ),
    "floor": Operation(np.floor, enclose=intervals.rising, switches=_floor_switches, gate=True),
    "floor stripes": Operation(_stripes, 2, enclose=intervals.within(-1, 1)),
    "where": Operation(_where, 3, gate=True, conditional=True),
    "min": _extreme(np.minimum),
    "max": _extreme(np.maximum),
    "min entry": _extreme_entry(np.minimum),
    "max entry": _extreme_entry(np.maximum),
    "sum": _total(np.add, enclose=intervals.rising, algebra="sum"),
    "prod": _total(np.multiply, enclose=intervals.product, algebra="power", factors=1),
    "cumsum": Operation(functools.partial(np.cumsum, axis=1), shape="running", enclose=intervals.rising, algebra="sum"),
}
