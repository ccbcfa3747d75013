"""A model's parameters and random inputs, laid out as the columns of two arrays.

`parameters` has shape (samples or 1, parameter entries). `draws` has shape (samples, input entries) and
holds standard normal numbers, which each input's law transforms.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from rbcv_core.contract.variables import Parameter, RandomInput
from rbcv_core.errors import EvaluationError, QueryError, SpecError, unknown
from rbcv_core.records import Floats, Integers, Record
from rbcv_core.variables.expressions import Expression, parse
from rbcv_core.variables.laws import LAWS

_MOST_KEPT = 64  # inputs at recurring draws, of at most a few megabytes each


def _slices(variables: Mapping[str, Parameter | RandomInput]) -> dict[str, slice]:
    slices, start = {}, 0
    for name, variable in variables.items():
        slices[name] = slice(start, start + variable.size)
        start += variable.size
    return slices


class Space(Record):
    parameters: dict[str, Parameter]
    inputs: dict[str, RandomInput]

    @cached_property
    def parameter_columns(self) -> dict[str, slice]:
        return _slices(self.parameters)

    @cached_property
    def input_columns(self) -> dict[str, slice]:
        return _slices(self.inputs)

    @cached_property
    def parameter_count(self) -> int:
        return sum(parameter.size for parameter in self.parameters.values())

    @cached_property
    def dimension(self) -> int:
        return sum(variable.size for variable in self.inputs.values())

    @cached_property
    def widths(self) -> dict[str, int]:
        return {name: variable.size for name, variable in (self.parameters | self.inputs).items()}

    def columns_of(self, names: Collection[str]) -> Integers:
        """The columns of `draws` that the inputs among `names` use."""
        spans = [span for name, span in self.input_columns.items() if name in names]
        return np.array([i for span in spans for i in range(span.start, span.stop)], dtype=np.int64)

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

    @cached_property
    def prior_parameters(self) -> frozenset[str]:
        """The parameters on which some input's law depends."""
        return frozenset().union(*(argument.names for law in self.law_arguments.values() for argument in law))

    def scatter(self, points: Floats, columns: Integers) -> Floats:
        """Draws that hold `points` in `columns`, and every other input at its median."""
        if len(columns) == self.dimension:
            return points
        draws = np.zeros((len(points), self.dimension))
        draws[:, columns] = points
        return draws

    def pack(self, given: Mapping[str, float | list[float]], field: str = "parameters") -> Floats:
        """A query's parameters as one row, checked and with defaults filled in."""
        for name in given:
            if name not in self.parameters:
                key = f"{field}.{name[:80]}"
                message = unknown("parameter", name, self.parameters)
                raise QueryError(f"{key}: {message}", key, given[name], ", ".join(self.parameters))
        row = np.empty((1, self.parameter_count))
        for name, parameter in self.parameters.items():
            value = given.get(name, parameter.default)
            complaint = f"is required: {parameter.allowed}" if value is None else parameter.complaint(value)
            if complaint:
                raise QueryError(f"{field}.{name}: {complaint}", f"{field}.{name}", value, parameter.allowed)
            row[0, self.parameter_columns[name]] = value
        return row

    def unpack(self, row: Floats) -> dict[str, float | list[float]]:
        """The inverse of `pack`."""
        flat, columns = row.ravel().tolist(), self.parameter_columns.items()
        return {name: flat[span.start] if span.stop - span.start == 1 else flat[span] for name, span in columns}

    @cached_property
    def _ranges(self) -> tuple[Any, Floats, Floats]:
        """For each parameter entry: whether its scale is logarithmic, its min and its max."""
        entries = [p for p in self.parameters.values() for _ in range(p.size)]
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

    @cached_property
    def law_arguments(self) -> dict[str, list[Expression]]:
        """Each input's arguments, in its law's order. Raises `SpecError` for a bad one."""
        parsed: dict[str, list[Expression]] = {}
        for name, variable in self.inputs.items():
            law = LAWS[variable.law]
            given = {**law.defaults, **variable.arguments}
            for key in given.keys() - set(law.arguments):
                raise SpecError(f"random.{name}.{key}: {unknown(variable.law + ' argument', key, law.arguments)}")
            parsed[name] = []
            for key in law.arguments:
                if key not in given:
                    raise SpecError(f"random.{name}.{key}: is required by the {variable.law} law")
                argument = parse(given[key], self.widths, f"random.{name}.{key}")
                for other in argument.names & self.inputs.keys():
                    raise SpecError(
                        f"random.{name}.{key}: may use only parameters, and {other!r} is a random input. "
                        "Inputs are independent: combine them in the model's expressions"
                    )
                if argument.width not in (1, variable.size):
                    raise SpecError(f"random.{name}.{key}: has {argument.width} entries, but size is {variable.size}")
                parsed[name].append(argument)
            constant = not any(argument.names for argument in parsed[name])
            if constant and not np.all(law.holds(*[argument.evaluate({}) for argument in parsed[name]])):
                raise SpecError(f"random.{name}: the {variable.law} law needs {law.requirement}")
        return parsed

    @cached_property
    def _varying(self) -> frozenset[str]:
        """The inputs whose law depends on a parameter."""
        return frozenset(name for name, law in self.law_arguments.items() if any(argument.names for argument in law))

    @cached_property
    def _transformed(self) -> dict[tuple[str, bytes, int], tuple[bytes, Floats]]:
        """Inputs at read-only draws, which queries reuse: the draws' bytes and the input, by name, start and length."""
        return {}

    def values(self, parameters: Floats, draws: Floats, names: Collection[str] | None = None) -> dict[str, Floats]:
        """Every parameter, and the inputs among `names` (default: all), by name."""
        values = {name: parameters[:, span] for name, span in self.parameter_columns.items()}
        content = None if draws.flags.writeable else draws.tobytes()
        for name in self.inputs if names is None else filter(names.__contains__, self.inputs):
            if content is None or name in self._varying:
                values[name] = self._transform(name, values, parameters, draws)
                continue
            known = self._transformed.get(key := (name, content[:64], len(content)))
            if known is None or known[0] != content:
                known = content, self._transform(name, values, parameters, draws)
                if len(self._transformed) >= _MOST_KEPT:
                    self._transformed.clear()
                self._transformed[key] = known
            values[name] = known[1]
        return values

    def _transform(self, name: str, values: dict[str, Floats], parameters: Floats, draws: Floats) -> Floats:
        law = LAWS[self.inputs[name].law]
        arguments = [expression.evaluate(values) for expression in self.law_arguments[name]]
        if name in self._varying and np.count_nonzero(valid := law.holds(*arguments)) < valid.size:
            raise EvaluationError(
                f"random.{name}: the {self.inputs[name].law} law needs {law.requirement}, "
                f"which fails at {self.unpack(parameters[int(np.argmin(valid.all(axis=1)))])}"
            )
        return law.transform(draws[:, self.input_columns[name]], *arguments)

    def describe(self, parameters: Floats, draws: Floats, sample: int) -> str:
        """One sample's parameters and inputs, for an error message."""
        row = parameters[[sample % len(parameters)]]
        with np.errstate(all="ignore"):
            values = self.values(row, draws[[sample]])
        parts = []
        for name, value in values.items():
            text = ", ".join(map(repr, value[0, :20].tolist())) + ", ..." * (value.shape[1] > 20)
            parts.append(f"{name} = {text}" if value.shape[1] == 1 else f"{name} = [{text}]")
        return ", ".join(parts)
