"""Gives many entries at many settings from one run of the model for each distinct setting."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rbcv_core.models.base import Bounded, Entries, Model
from rbcv_core.records import Floats

_ROWS = 1 << 14  # in one call to the model


class Wanted(NamedTuple):
    parameters: Floats  # (1, p): the setting
    entries: Entries


def _key(parameters: Floats) -> bytes:
    return (parameters + 0.0).tobytes()  # The sum turns -0 into 0.


class Runs:
    """The columns of its tables are the `wanted` entries, one after another. `count` is the runs that a draw takes."""

    def __init__(self, model: Model, wanted: Iterable[Wanted]) -> None:
        self.model, self.wanted = model, list(wanted)
        keys = [_key(parameters) for parameters, _ in self.wanted]
        found: dict[bytes, tuple[Floats, set[str]]] = {}
        for key, (parameters, entries) in zip(keys, self.wanted, strict=True):
            found.setdefault(key, (parameters, set()))[1].update(entries)
        # In the model's own order, in which it gives a whole array at once.
        self.settings = [
            Wanted(parameters, tuple(sorted(entries, key=lambda label: model.by_label[label].column)))
            for parameters, entries in found.values()
        ]
        self.count, self._keys = len(found), set(found)

        # Settings with the same entries share their calls.
        alike: dict[Entries, list[bytes]] = {}
        for key, setting in zip(found, self.settings, strict=True):
            alike.setdefault(setting.entries, []).append(key)
        self.batches = {entries: np.concatenate([found[key][0] for key in rows]) for entries, rows in alike.items()}
        counter = itertools.count()
        place = {key: dict(zip(entries, counter, strict=False)) for entries, rows in alike.items() for key in rows}
        order = [place[key][label] for key, (_, entries) in zip(keys, self.wanted, strict=True) for label in entries]
        self._order = None if order == list(range(len(order))) else np.array(order)

    def extended(self, parameters: Floats, entry: str) -> "Runs | None":
        """With one more column, if that takes no further run."""
        if _key(parameters) not in self._keys:
            return None
        return Runs(self.model, [*self.wanted, Wanted(parameters, (entry,))])

    def cost(self, size: int, *, bounded: bool) -> float:
        batches = self.batches.items()
        return sum(len(rows) * self.model.cost(entries, size, bounded=bounded) for entries, rows in batches)

    def table(self, draws: Floats, size: int) -> Floats:
        """Shape (draws, wanted entries)."""
        if self.count == 1:  # The usual case, in a search's many small calls.
            ((parameters, entries),) = self.settings
            return self.as_wanted(self.model.table(entries, parameters, draws, size))
        return self._gathered(lambda e, p, g: (self.model.table(e, p, g, size),), draws, 1)[0]

    def bounded_table(self, draws: Floats, size: int) -> Bounded:
        return Bounded(*self._gathered(lambda e, p, g: self.model.bounded_table(e, p, g, size), draws, 2))

    def _gathered(
        self, function: Callable[[Entries, Floats, Floats], tuple[Floats, ...]], draws: Floats, tables: int
    ) -> list[Floats]:
        """`function` gives so many `tables`, each (samples, entries)."""
        parts, step = list[tuple[Floats, ...]](), max(1, _ROWS // max(len(draws), 1))
        for entries, settings in self.batches.items():
            for start in range(0, len(settings), step):
                if len(rows := settings[start : start + step]) == 1:
                    parts.append(function(entries, rows, draws))
                    continue
                found = function(entries, np.tile(rows, (len(draws), 1)), np.repeat(draws, len(rows), axis=0))
                parts.append(tuple(table.reshape(len(draws), len(rows) * len(entries)) for table in found))
        if not parts:
            return [np.empty((len(draws), 0))] * tables
        joined = parts[0] if len(parts) == 1 else [np.hstack(columns) for columns in zip(*parts, strict=True)]
        return [self.as_wanted(table) for table in joined]

    def as_wanted(self, table: Floats) -> Floats:
        """From a last axis that runs over the `batches`, within each over its settings, and then over its entries."""
        return table if self._order is None else table[..., self._order]
