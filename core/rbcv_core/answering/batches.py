"""Evaluates the first round of many queries in two calls to the model."""

from collections.abc import Iterator

import numpy as np

from rbcv_core.estimation.bank import Bank
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.models.base import Bounded, Model
from rbcv_core.records import Floats

_NUMBERS = 1 << 16  # of draws in one batch, which then stays in the processor's cache


class _Prefetched(OutputIntegrand):
    """Knows its values at the first round's draws."""

    def __init__(self, plain: OutputIntegrand, row: Floats, bank: Bank, coarse: Floats, fine: Bounded) -> None:
        vars(self).update(vars(plain), parameters=row[None])
        self._draws, self._coarse, self._fine = bank.first_draws, coarse, fine

    def approximate(self, points: Floats, size: int) -> Floats:
        return self._coarse if points is self._draws.coarse else super().approximate(points, size)

    def evaluate(self, points: Floats, size: int) -> Bounded:
        return self._fine if points is self._draws.fine else super().evaluate(points, size)


class Batches:
    """For one output's bank."""

    def __init__(self, model: Model, output: str, bank: Bank) -> None:
        self.model, self.output, self.bank = model, output, bank
        self._plain = OutputIntegrand(model, output, np.empty(0))
        first = [model.space.scatter(points, self._plain.columns) for points in bank.first_draws[:2]]
        self._queries = max(1, _NUMBERS // max(first[0].size, 1))
        self._coarse, self._fine = (np.tile(draws, (self._queries, 1)) for draws in first)
        self._coarse.flags.writeable = self._fine.flags.writeable = False

    def integrands(self, rows: Floats) -> Iterator[OutputIntegrand]:
        model, plan, count = self.model, self.bank.first, self._queries
        whole = len(rows) - len(rows) % count
        for start in range(0, whole, count):
            batch = rows[start : start + count]
            coarse_rows, fine_rows = (np.repeat(batch, len(draws) // count, 0) for draws in (self._coarse, self._fine))
            coarse = model.approximate(self.output, coarse_rows, self._coarse, plan.unbounded_size).reshape(
                count, -1, 1
            )
            values, bounds = (
                a.reshape(count, -1, 1) for a in model.evaluate(self.output, fine_rows, self._fine, plan.fine)
            )
            for i, row in enumerate(batch):
                yield _Prefetched(self._plain, row, self.bank, coarse[i], Bounded(values[i], bounds[i]))
        yield from (OutputIntegrand(model, self.output, row) for row in rows[whole:])
