"""Integrands: what the greedy, the bank and the estimator see of a query."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from rbcv_core.models.base import Bounded, Model
from rbcv_core.records import Floats
from rbcv_core.sampling.landscape import Landscape


class Integrand(Protocol):
    """A function of standard normal points (samples, dimension), with values of shape (samples, components)."""

    @property
    def model(self) -> Model: ...

    @property
    def dimension(self) -> int: ...

    @property
    def evaluations(self) -> int:
        """Model evaluations for each point."""

    @property
    def sizes(self) -> dict[int, float]:
        """As `Model.sizes`."""

    @property
    def readable(self) -> bool:
        """Whether `landscapes` shows all of its jumps, kinks, poles and steep terms."""

    def landscapes(self) -> Iterator[Landscape]: ...

    def cost(self, size: int, *, bounded: bool) -> float: ...

    def approximate(self, points: Floats, size: int) -> Floats: ...

    def evaluate(self, points: Floats, size: int) -> Bounded: ...


class OutputIntegrand:
    """One output at one parameter value, as a function of the inputs on which it depends."""

    evaluations = 1

    def __init__(self, model: Model, output: str, parameters: Floats) -> None:
        self.model = model
        self.output = output
        self.parameters = parameters.reshape(1, -1)
        self.columns = model.columns((output,))
        self.dimension = len(self.columns)

    @property
    def sizes(self) -> dict[int, float]:
        return self.model.sizes

    @property
    def readable(self) -> bool:
        return self.model.features((self.output,)) is not None

    def landscapes(self) -> Iterator[Landscape]:
        space = self.model.space
        if features := self.model.features((self.output,)):
            names = features.names
            yield Landscape(features, lambda at: space.values(self.parameters, space.scatter(at, self.columns), names))

    def cost(self, size: int, *, bounded: bool) -> float:
        return self.model.cost((self.output,), size, bounded=bounded)

    def approximate(self, points: Floats, size: int) -> Floats:
        draws = self.model.space.scatter(points, self.columns)
        return self.model.approximate(self.output, self.parameters, draws, size)[:, None]

    def evaluate(self, points: Floats, size: int) -> Bounded:
        draws = self.model.space.scatter(points, self.columns)
        values, bounds = self.model.evaluate(self.output, self.parameters, draws, size)
        return Bounded(values[:, None], bounds[:, None])


def in_batches(function: Callable[[Floats], Floats], points: Floats, rows: int = 4096) -> Floats:
    """Apply a function of points piece by piece, which bounds its work arrays."""
    if len(points) <= rows:
        return function(points)
    return np.concatenate([function(points[start : start + rows]) for start in range(0, len(points), rows)])
