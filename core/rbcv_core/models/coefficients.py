"""The scalar functions of an affine system A(theta) u = f(theta)."""

from typing import NamedTuple

import numpy as np

from rbcv_core.models.base import shape_of
from rbcv_core.records import Floats, Record
from rbcv_core.variables.expressions import Expression, parse
from rbcv_core.variables.space import Space


class Thetas(NamedTuple):
    """Coefficients at a batch of samples: (samples, terms), and (samples or 1,) for the output's."""

    operator: Floats
    load: Floats
    factor: Floats
    offset: Floats


class Coefficients(Record):
    """Expressions for the terms' coefficients. One that is a vector stands for that many terms.

    An output is factor * (vector . u) + offset.
    """

    operator: list[str]
    load: list[str]
    factors: dict[str, str]
    offsets: dict[str, str]


class CoefficientFunction:
    """`Coefficients`, compiled."""

    def __init__(self, coefficients: Coefficients, space: Space) -> None:
        self.space = space
        self.operator = [parse(source, space.widths) for source in coefficients.operator]
        self.load = [parse(source, space.widths) for source in coefficients.load]
        self.factors = {name: parse(source, space.widths) for name, source in coefficients.factors.items()}
        self.offsets = {name: parse(source, space.widths) for name, source in coefficients.offsets.items()}
        expressions = [*self.operator, *self.load, *self.factors.values(), *self.offsets.values()]
        self.names = frozenset().union(*(expression.names for expression in expressions))
        self.shape = shape_of(expressions, space.inputs)
        self.columns = space.columns_of(self.names)

    def __call__(self, output: str, parameters: Floats, draws: Floats) -> Thetas:
        def stacked(expressions: list[Expression]) -> Floats:
            theta, start = np.empty((len(draws), sum([e.width for e in expressions]))), 0
            for expression in expressions:
                theta[:, start : start + expression.width] = expression.evaluate(values)
                start += expression.width
            return theta

        with np.errstate(all="ignore"):
            values = self.space.values(parameters, draws, self.names)
            return Thetas(
                stacked(self.operator),
                stacked(self.load),
                self.factors[output].evaluate(values).ravel(),
                self.offsets[output].evaluate(values).ravel(),
            )
