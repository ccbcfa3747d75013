"""A model whose outputs are expressions."""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from rbcv_core.models.base import Entries, Model
from rbcv_core.records import Flags, Floats, Integers
from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.expressions import Expression, entry_of, parse
from rbcv_core.variables.features import Features, read_features
from rbcv_core.variables.limits import Constancy, read_limits

_KEPT_SELECTIONS = 256


class FormulaModel(Model):
    kind: Literal["formula"] = "formula"
    outputs: dict[str, str]

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        return {name: parse(text, self.space.scope, f"model.outputs.{name}") for name, text in self.outputs.items()}

    @cached_property
    def widths(self) -> dict[str, int]:
        return {name: expression.width for name, expression in self.expressions.items()}

    @cached_property
    def _selection(self) -> Callable[[Entries], "_Selection"]:
        return functools.lru_cache(_KEPT_SELECTIONS)(functools.partial(_Selection, self))

    def features(self, entries: Entries) -> Features:
        return self._selection(entries).features

    def limits(self, entries: Entries, row: Floats | None = None) -> list[Expression]:
        selection = self._selection(entries)
        return selection.limits if row is None else read_limits(selection.parts, self.space, row)

    def constant(self, entries: Entries, row: Floats) -> Flags:
        constant, parts = Constancy(self.space, row), self._selection(entries).parts
        return np.array([constant(part) or constant(entry_of(part, i)) for part in parts for i in range(part.width)])

    def formulas(self, entries: Entries) -> list[Expression]:
        return self._selection(entries).parts

    def enclosure(self, entries: Entries, row: Floats) -> tuple[Floats, Floats]:
        enclose, parts = Encloser(self.space, row), self._selection(entries).parts
        ends = [[np.broadcast_to(end[0], part.width) for end in enclose(part)] for part in parts]
        low, high = np.hstack(ends)
        return low, high

    def columns(self, entries: Entries) -> Integers:
        """An entry has its whole output's, so that one bank serves both."""
        outputs = {self.by_label[label].output for label in entries}
        return self.space.columns_of(frozenset().union(*(self.expressions[name].names for name in outputs)))

    def table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Floats:
        table = self.attempt(entries, parameters, draws)
        if np.count_nonzero(finite := np.isfinite(table)) < finite.size:
            # An infinity counts only where it may be the logarithm of 0. Elsewhere it is an overflow, and an error.
            limited = ~finite.min(axis=1) & self.domain.at_a_limit(entries, parameters, draws)
            moved = self.domain.moved(entries, parameters, draws, np.isnan(table).max(axis=1) | limited)
            table = self.attempt(entries, parameters, moved)
        return self.finite(table, entries, parameters, draws)

    def attempt(self, entries: Entries, parameters: Floats, draws: Floats) -> Floats:
        selection, table, start = self._selection(entries), np.empty((len(draws), len(entries))), 0
        with np.errstate(all="ignore"):
            values = self.space.values(parameters, draws, selection.names)
            for part in selection.parts:
                table[:, start : start + part.width] = part.evaluate(values)
                start += part.width
        return table


def input_formula(model: Model, name: str) -> Model:
    """The model whose one output is the input `name`."""
    if name not in (known := model.input_formulas):
        known[name] = FormulaModel(space=model.space, outputs={name: name}, max_undefined=model.max_undefined)
    return known[name]


class _Selection:
    """Expressions that give some entries side by side: whole outputs where possible, else single entries."""

    def __init__(self, model: FormulaModel, entries: Entries) -> None:
        self.space, self.parts, start = model.space, list[Expression](), 0
        while start < len(entries):
            output, place, _ = model.by_label[entries[start]]
            whole, labels = model.expressions[output], model.output_entries[output]
            self.parts.append(whole if entries[start : start + len(labels)] == labels else entry_of(whole, place))
            start += self.parts[-1].width
        self.names = frozenset().union(*(part.names for part in self.parts))

    @cached_property
    def features(self) -> Features:
        return read_features(self.parts, self.space)

    @cached_property
    def limits(self) -> list[Expression]:
        return read_limits(self.parts, self.space)
