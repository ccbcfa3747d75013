"""Interval arithmetic: a range that holds an expression's value at any parameters and any draw."""

from typing import TYPE_CHECKING

import numpy as np

from rbcv_core.records import Floats
from rbcv_core.variables.graph import Expression, walk
from rbcv_core.variables.intervals import Enclosure, at_corners, between
from rbcv_core.variables.operations import operation_of

if TYPE_CHECKING:
    from rbcv_core.variables.space import Space

__all__ = ["Encloser", "Enclosure", "at_corners", "between"]


class Encloser:
    """Encloses expressions over one space, and remembers their parts."""

    def __init__(self, space: "Space", parameters: Floats | None = None) -> None:
        """At the given rows of parameters; by default, over their whole ranges."""
        self.space, self.parameters = space, parameters
        self._known: dict[Expression | str, Enclosure] = {}

    def __call__(self, expression: Expression) -> Enclosure:
        known = self._known
        if expression not in known:
            with np.errstate(all="ignore"):
                for node in walk([expression], lambda node: [each for each in node.operands if each not in known]):
                    known[node] = self._enclose(node)
        return known[expression]

    def _enclose(self, expression: Expression) -> Enclosure:
        if not expression.names:
            return Enclosure(expression.evaluate({}), expression.evaluate({}))
        if not expression.operands:
            (name,) = expression.names
            if name not in self._known:
                self._known[name] = self._variable(name)
            return self._known[name]
        operands = [self._known[operand] for operand in expression.operands]
        return operation_of(expression).enclose(expression.function, operands)

    def _variable(self, name: str) -> Enclosure:
        space = self.space
        if (parameter := space.parameters.get(name)) is None:
            return space.input_range(name, self)
        if self.parameters is None:
            return between(parameter.min, parameter.max, parameter.size)
        value = self.parameters[:, space.parameter_columns[name]]
        return Enclosure(value.min(axis=0, keepdims=True), value.max(axis=0, keepdims=True))
