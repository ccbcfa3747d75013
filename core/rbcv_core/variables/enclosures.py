"""Interval arithmetic: a range that holds an expression's value at any parameters and any draw."""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbcv_core.records import Floats
from rbcv_core.variables.expressions import Expression

if TYPE_CHECKING:
    from rbcv_core.variables.space import Space

# The operations that are not monotone on each side of zero.
_RANGES = {"sin": (-1.0, 1.0), "cos": (-1.0, 1.0), "==": (0.0, 1.0), "!=": (0.0, 1.0)}


class Enclosure(NamedTuple):
    """Each end has shape (1, width)."""

    low: Floats
    high: Floats


def at_corners(function: Callable[..., Floats], operands: Sequence[Enclosure]) -> Enclosure:
    """Exact for a function that is monotone in each operand on each side of zero. Unbounded where it is not finite."""
    corners = itertools.product(*((low, high, np.clip(0.0, low, high)) for low, high in operands))
    values = np.array(np.broadcast_arrays(*(function(*corner) for corner in corners)))
    finite = np.isfinite(values).all(axis=0)
    return Enclosure(np.where(finite, values.min(axis=0), -np.inf), np.where(finite, values.max(axis=0), np.inf))


class Encloser:
    """Encloses expressions over one space, and remembers their parts."""

    def __init__(self, space: "Space", parameters: Floats | None = None) -> None:
        """At the given rows of parameters; by default, over their whole ranges."""
        self.space, self.parameters = space, parameters
        self._known: dict[Expression | str, Enclosure] = {}

    def __call__(self, expression: Expression) -> Enclosure:
        if expression not in self._known:
            with np.errstate(all="ignore"):
                self._known[expression] = self._enclose(expression)
        return self._known[expression]

    def _enclose(self, expression: Expression) -> Enclosure:
        if not expression.names:
            return Enclosure(expression.evaluate({}), expression.evaluate({}))
        if not expression.operands:
            (name,) = expression.names
            if name not in self._known:
                self._known[name] = self._variable(name)
            return self._known[name]
        if expression.operation in _RANGES:
            return between(*_RANGES[expression.operation], expression.width)
        return at_corners(expression.function, [self(operand) for operand in expression.operands])

    def _variable(self, name: str) -> Enclosure:
        space = self.space
        if (parameter := space.parameters.get(name)) is None:
            return space.input_range(name, self)
        if self.parameters is None:
            return between(parameter.min, parameter.max, parameter.size)
        value = self.parameters[:, space.parameter_columns[name]]
        return Enclosure(value.min(axis=0, keepdims=True), value.max(axis=0, keepdims=True))


def between(low: float, high: float, width: int) -> Enclosure:
    return Enclosure(np.full((1, width), low), np.full((1, width), high))
