"""A model's parameters and random inputs, laid out as the columns of two arrays.

`parameters` has shape (samples or 1, parameter entries). `draws` has shape (samples, input entries) and
holds standard normal numbers, which `Space` transforms into the inputs. A parameter whose min is its max is a constant:
it has no column, so no design, table or search spends anything on it.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from pydantic import Field

from rbcv_core.contract.inputs import RandomInput
from rbcv_core.contract.variables import Argument, Parameter
from rbcv_core.errors import QueryError, unknown
from rbcv_core.records import Floats, Integers, Record
from rbcv_core.variables.expressions import Scope, with_definitions
from rbcv_core.variables.graph import constant
from rbcv_core.variables.spelling import as_declared

Value = TypeVar("Value")


def _slices(variables: Mapping[str, Parameter | RandomInput]) -> dict[str, slice]:
    slices, start = {}, 0
    for name, variable in variables.items():
        slices[name] = slice(start, start + variable.size)
        start += variable.size
    return slices


class Layout(Record):
    parameters: dict[str, Parameter]
    inputs: dict[str, RandomInput]
    definitions: dict[str, Argument] = Field(default_factory=dict)

    @cached_property
    def parameter_columns(self) -> dict[str, slice]:
        return _slices({name: parameter for name, parameter in self.parameters.items() if not parameter.constant})

    @cached_property
    def constants(self) -> dict[str, Floats]:
        """The other parameters' values, each of shape (1, size)."""
        return {name: np.full((1, p.size), p.min) for name, p in self.parameters.items() if p.constant}

    def parameter_values(self, rows: Floats) -> dict[str, Floats]:
        """Every parameter, by name."""
        values = {name: rows[:, span] for name, span in self.parameter_columns.items()}
        for name, value in self.constants.items():
            values[name] = value.repeat(len(rows), axis=0)
        return values

    @cached_property
    def input_columns(self) -> dict[str, slice]:
        return _slices(self.inputs)

    @cached_property
    def parameter_count(self) -> int:
        return sum(self.parameters[name].size for name in self.parameter_columns)

    @cached_property
    def dimension(self) -> int:
        return sum(variable.size for variable in self.inputs.values())

    @cached_property
    def widths(self) -> dict[str, int]:
        return {name: variable.size for name, variable in (self.parameters | self.inputs).items()}

    @cached_property
    def scope(self) -> Scope:
        """What an expression over this model may name."""
        constants = {name: constant(value) for name, value in self.constants.items()}
        return with_definitions({**self.widths, **constants}, self.definitions)

    @cached_property
    def typical_parameters(self) -> dict[str, float | list[float]]:
        """Each parameter's default, or else the middle of its range."""
        middle = self.unpack(self.from_unit(np.full((1, self.parameter_count), 0.5)))
        for name, parameter in self.parameters.items():
            rounded = float(f"{np.ravel(middle[name])[0]:.2g}")
            if parameter.default is not None:
                middle[name] = parameter.default
            elif not parameter.complaint(rounded):
                middle[name] = rounded
        return middle

    def scatter(self, points: Floats, columns: Integers) -> Floats:
        """Draws that hold `points` in `columns`, and every other input at its median."""
        if len(columns) == self.dimension:
            return points
        draws = np.zeros((len(points), self.dimension))
        draws[:, columns] = points
        return draws

    def pack(self, given: Mapping[str, float | list[float]], field: str = "parameters") -> Floats:
        """A query's parameters as one row, checked and with defaults filled in."""
        if not given.keys() <= self.parameters.keys():
            given = self.respelt(given, field)
        row = np.empty((1, self.parameter_count))
        for name, parameter in self.parameters.items():
            value = given.get(name, parameter.min if parameter.constant else parameter.default)
            complaint = f"is required: {parameter.allowed}" if value is None else parameter.complaint(value)
            if complaint:
                raise QueryError(f"{field}.{name}: {complaint}", f"{field}.{name}", value, parameter.allowed)
            if not parameter.constant:
                row[0, self.parameter_columns[name]] = value
        return row

    def respelt(self, given: Mapping[str, Value], field: str) -> dict[str, Value]:
        """With the parameters' names as the spec spells them. Refuses any other name."""
        found: dict[str, Value] = {}
        for name, value in given.items():
            declared, key = (
                name if name in self.parameters else as_declared(name, self.parameters),
                f"{field}.{name[:80]}",
            )
            if declared not in self.parameters:
                message = unknown("parameter", name, self.parameters)
                raise QueryError(
                    f"{key}: {message}", key, value if field != "axes" else name, ", ".join(self.parameters)
                )
            if declared in found:
                raise QueryError(f"{key}: is given twice, in two spellings", key, name)
            found[declared] = value
        return found

    def unpack(self, row: Floats) -> dict[str, float | list[float]]:
        """The inverse of `pack`."""
        flat, columns = row.ravel().tolist(), self.parameter_columns.items()
        found = {name: flat[span.start] if span.stop - span.start == 1 else flat[span] for name, span in columns}
        if not self.constants:
            return found
        return {name: found.get(name, [p.min] * p.size if p.size > 1 else p.min) for name, p in self.parameters.items()}

    @cached_property
    def _ranges(self) -> tuple[Any, Floats, Floats]:
        """For each parameter entry: whether its scale is logarithmic, its min and its max."""
        entries = [p for p in self.parameters.values() if not p.constant for _ in range(p.size)]
        ends = np.array([(p.min, p.max) for p in entries]).reshape(-1, 2)
        return np.array([p.scale == "log" for p in entries], dtype=bool), ends[:, 0], ends[:, 1]

    @cached_property
    def _scaled_ranges(self) -> tuple[Floats, Floats]:
        """The start and the length of each range, on its own scale."""
        logarithmic, low, high = self._ranges
        start, end = (np.log(ends, out=ends.copy(), where=logarithmic) for ends in (low, high))
        return start, end - start

    def from_unit(self, unit: Floats) -> Floats:
        """Map the unit cube onto the parameter ranges, each on its own scale."""
        (logarithmic, low, high), (start, length) = self._ranges, self._scaled_ranges
        rows = start + length * unit
        np.exp(rows, out=rows, where=logarithmic)
        return np.where(unit <= 0, low, np.where(unit >= 1, high, rows.clip(low, high)))

    def to_unit(self, rows: Floats) -> Floats:
        """The inverse of `from_unit`."""
        start, length = self._scaled_ranges
        return np.asarray((np.log(rows, out=rows.copy(), where=self._ranges[0]) - start) / length)
