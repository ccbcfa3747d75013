"""The scalar functions of an affine system A(theta) u = f(theta)."""

import itertools
from typing import NamedTuple

import numpy as np

from rbcv_core.records import Floats, Record
from rbcv_core.variables.expressions import Expression, Values, parse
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


class _Stack:
    """Expressions side by side, as the columns of one array."""

    def __init__(self, expressions: list[Expression]) -> None:
        self.expressions = expressions
        ends = list(itertools.accumulate((expression.width for expression in expressions), initial=0))
        self._width = ends[-1]
        self._parts = [
            (slice(*span), e.evaluate) for span, e in zip(itertools.pairwise(ends), expressions, strict=True)
        ]

    def __call__(self, values: Values, count: int) -> Floats:
        theta = np.empty((count, self._width))
        for columns, evaluate in self._parts:
            theta[:, columns] = evaluate(values)
        return theta


class CoefficientFunction:
    """`Coefficients`, compiled."""

    def __init__(self, coefficients: Coefficients, space: Space) -> None:
        self.space = space
        self.operator = _Stack([parse(source, space.widths) for source in coefficients.operator])
        self.load = _Stack([parse(source, space.widths) for source in coefficients.load])
        self.factors = {name: parse(source, space.widths) for name, source in coefficients.factors.items()}
        self.offsets = {name: parse(source, space.widths) for name, source in coefficients.offsets.items()}
        self.expressions = [
            *self.operator.expressions,
            *self.load.expressions,
            *self.factors.values(),
            *self.offsets.values(),
        ]
        self.names = frozenset().union(*(expression.names for expression in self.expressions))
        self.columns = space.columns_of(self.names)

    def __call__(self, output: str, parameters: Floats, draws: Floats) -> Thetas:
        with np.errstate(all="ignore"):
            values = self.space.values(parameters, draws, self.names)
            return Thetas(
                self.operator(values, len(draws)),
                self.load(values, len(draws)),
                self.factors[output].evaluate(values).ravel(),
                self.offsets[output].evaluate(values).ravel(),
            )
