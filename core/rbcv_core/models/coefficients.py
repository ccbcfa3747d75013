"""The scalar functions of an affine system A(theta) u = f(theta)."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbcv_core.records import Floats, Record
from rbcv_core.variables.expressions import Expression, Values, parse
from rbcv_core.variables.space import Space


class Thetas(NamedTuple):
    """Coefficients at a batch of samples, each (samples, terms). Their transposes are contiguous, for the kernel."""

    operator: Floats
    load: Floats
    scalings: Floats  # what a `Scaling` picks from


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
        theta = np.empty((count, self._width), order="F")
        for columns, evaluate in self._parts:
            theta[:, columns] = evaluate(values)
        return theta


class Scaling:
    """The factors and offsets of some outputs, one for each entry of a table. Equal ones are evaluated once."""

    def __init__(self, coefficients: Coefficients, space: Space, outputs: Sequence[str]) -> None:
        factors, offsets = ([table[name] for name in outputs] for table in (coefficients.factors, coefficients.offsets))
        self.trivial = set(factors) <= {"1", "1.0"} and set(offsets) <= {"0", "0.0"}
        sources = [] if self.trivial else list(dict.fromkeys(factors + offsets))
        self.stack = _Stack([parse(source, space.scope) for source in sources])
        places = {source: place for place, source in enumerate(sources)}
        self._factors, self._offsets = (np.array([places.get(s, 0) for s in part]) for part in (factors, offsets))

    def values(self, functionals: Floats, thetas: Thetas) -> Floats:
        """factor * functional + offset, for `functionals` (samples, entries)."""
        if self.trivial:
            return functionals
        with np.errstate(all="ignore"):
            return functionals * thetas.scalings[:, self._factors] + thetas.scalings[:, self._offsets]

    def errors(self, errors: Floats, thetas: Thetas) -> Floats:
        """The errors of `values`, from those of the functionals. What is infinite stays so."""
        if self.trivial:
            return errors
        with np.errstate(all="ignore"):
            return np.where(np.isinf(errors), np.inf, errors * np.abs(thetas.scalings[:, self._factors]))


class CoefficientFunction:
    """`Coefficients`, compiled."""

    def __init__(self, coefficients: Coefficients, space: Space) -> None:
        self.space, self._coefficients = space, coefficients
        self.operator = _Stack([parse(source, space.scope) for source in coefficients.operator])
        self.load = _Stack([parse(source, space.scope) for source in coefficients.load])
        scalings = Scaling(coefficients, space, list(coefficients.factors)).stack
        self.expressions = [*self.operator.expressions, *self.load.expressions, *scalings.expressions]
        self.names = frozenset().union(*(expression.names for expression in self.expressions))
        self.columns = space.columns_of(self.names)

    def __call__(self, output: str, parameters: Floats, draws: Floats) -> Thetas:
        """`at`, for one output."""
        return self.at(parameters, draws, Scaling(self._coefficients, self.space, [output]))

    def at(self, parameters: Floats, draws: Floats, scaling: Scaling | None = None) -> Thetas:
        count = len(draws)
        with np.errstate(all="ignore"):
            # With the samples innermost, numpy's loops are long ones.
            values = {n: np.asfortranarray(v) for n, v in self.space.values(parameters, draws, self.names).items()}
            scalings = scaling.stack(values, count) if scaling else np.empty((count, 0))
            return Thetas(self.operator(values, count), self.load(values, count), scalings)
