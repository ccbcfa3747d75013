"""Integrands: what the greedy, the bank and the estimator see of a query."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from rbcv_core.models.base import Bounded, Entries, Model
from rbcv_core.models.domain import Part
from rbcv_core.records import Flags, Floats, Integers
from rbcv_core.sampling.landscape import Landscape
from rbcv_core.variables.operations import Switch

_BATCH_ROWS = 4096  # in one call to the model, which bounds its work arrays


class Integrand(Protocol):
    """A function of standard normal points (draws, dimension), with values of shape (draws, cases, components)."""

    @property
    def model(self) -> Model: ...

    @property
    def dimension(self) -> int: ...

    @property
    def cases(self) -> int: ...

    @property
    def evaluations(self) -> int:
        """Runs of the model for each draw, at one point."""

    @property
    def readable(self) -> bool:
        """Whether `landscapes` shows all of its jumps, kinks, poles and steep terms."""

    @property
    def featureless(self) -> bool:
        """Whether it is readable, and has no landscape."""

    @property
    def analytic(self) -> bool:
        """Whether it is read to have no switch at all, so that it is constant if it is so on a sample."""

    @property
    def weighted(self) -> bool:
        """Whether its first component is an importance weight, which multiplies the others."""

    def landscapes(self) -> Iterator[Landscape]: ...

    def only(self, cases: Sequence[int]) -> Self:
        """The same function of the same points, for fewer of its entries."""

    def cost(self, size: int, *, bounded: bool) -> float: ...

    def approximate(self, points: Floats, size: int) -> Floats: ...

    def evaluate(self, points: Floats, size: int) -> Bounded: ...


class OutputIntegrand:
    """Entries of a model at rows of parameters, as a function of the inputs in `columns`: by default, those they use.

    The cases are the first row's entries, then the second's, and so on.
    """

    evaluations, weighted = 1, False

    def __init__(self, model: Model, entries: Entries, parameters: Floats, columns: Integers | None = None) -> None:
        self.model, self.entries, self.parameters = (
            model,
            entries,
            parameters if parameters.ndim == 2 else parameters[None],
        )
        self.columns = model.columns(entries) if columns is None else columns
        self.dimension, self.cases = len(self.columns), len(self.parameters) * len(entries)
        self._features = features = model.features(entries)
        self.readable = features is not None
        self.featureless, self.analytic = self.readable and not features, features is not None and features.analytic

    def landscapes(self) -> Iterator[Landscape]:
        space = self.model.space
        if features := self._features:
            (row,), names = self.parameters[:, None], features.names
            yield Landscape(features, lambda at: space.values(row, space.scatter(at, self.columns), names))

    @cached_property
    def switches(self) -> list[Switch]:
        groups = self._features.groups if self._features else []
        return list(dict.fromkeys(switch for group in groups for switch in group.switches))

    def margins(self, points: Floats) -> Floats:
        """Those of the `switches`, side by side, at one row of parameters. They take no run."""
        margins = [switch.margin for switch in self.switches]
        if not margins:
            return np.zeros((len(points), 1))
        with np.errstate(all="ignore"):
            values = self.model.space.values(*self._samples(points), frozenset().union(*(m.names for m in margins)))
            return np.hstack([np.broadcast_to(m.evaluate(values), (len(points), m.width)) for m in margins])

    @property
    def smoothed_spread(self) -> Floats | None:
        """For each case, what smoothing has already taken off its spread; None if it is not smoothed."""
        return None

    @cached_property
    def constant(self) -> Flags:
        """The cases that are read to have the same true value at every draw."""
        return np.concatenate([self.model.constant(self.entries, row) for row in self.parameters[:, None]])

    def without_inputs(self) -> Self:
        """With every input at its median."""
        return type(self)(self.model, self.entries, self.parameters, self.columns[:0])

    def undefined_parts(self) -> list[Part]:
        """For each row. Of a black box, they are known only after it has been sampled."""
        return [self.model.domain.part(self.entries, row) for row in self.parameters[:, None]]

    def fails(self, points: Floats) -> Flags:
        return self.model.fails(self.entries, *self._samples(points))

    def only(self, cases: Sequence[int]) -> Self:
        return type(self)(self.model, tuple(self.entries[case] for case in cases), self.parameters, self.columns)

    def cost(self, size: int, *, bounded: bool) -> float:
        return self.model.cost(self.entries, size, bounded=bounded)

    def approximate(self, points: Floats, size: int) -> Floats:
        return self.model.table(self.entries, *self._samples(points), size).reshape(len(points), self.cases, 1)

    def evaluate(self, points: Floats, size: int) -> Bounded:
        values, bounds = self.model.bounded_table(self.entries, *self._samples(points), size)
        return Bounded(values.reshape(len(points), self.cases, 1), bounds.reshape(len(points), self.cases, 1))

    def _samples(self, points: Floats) -> tuple[Floats, Floats]:
        """Each draw with each row."""
        draws, rows = self.model.space.scatter(points, self.columns), len(self.parameters)
        if draws is points and rows == 1:
            return self.parameters, draws
        draws = np.repeat(draws, rows, axis=0)
        draws.flags.writeable = points.flags.writeable  # `Space.values` remembers its work on read-only draws.
        return np.tile(self.parameters, (len(points), 1)) if rows > 1 else self.parameters, draws


def whole_spread(integrand: Integrand, spread: Floats) -> Floats:
    """The scale against which a residual is judged: that of the output, however little of it smoothing has left."""
    taken = integrand.smoothed_spread if isinstance(integrand, OutputIntegrand) else None
    return spread if taken is None else np.asarray(np.hypot(spread, taken))


def in_batches(function: Callable[[Floats], Floats], points: Floats, rows: int = _BATCH_ROWS) -> Floats:
    """Apply a function of points piece by piece."""
    if len(points) <= rows:
        return function(points)
    return np.concatenate([function(points[start : start + rows]) for start in range(0, len(points), rows)])
