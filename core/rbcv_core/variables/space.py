"""The joint law of a model's inputs: a map from standard normal draws to their values."""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
from pydantic import Field

from rbcv_core.contract.inputs import Correlation
from rbcv_core.errors import EvaluationError, SpecError, unknown
from rbcv_core.records import Floats, Integers
from rbcv_core.variables.enclosures import Enclosure, at_corners, between
from rbcv_core.variables.expressions import Expression, parse
from rbcv_core.variables.laws import FARTHEST, LAWS
from rbcv_core.variables.layout import Layout

_MOST_KEPT = 64  # inputs at recurring draws, of at most a few megabytes each


class Space(Layout):
    correlations: list[Correlation] = Field(default_factory=list)

    def columns_of(self, names: Collection[str]) -> Integers:
        """The columns of `draws` that the inputs among `names` use."""
        spans = [span for name, span in self.input_columns.items() if name in names]
        return np.array([i for span in spans for i in range(span.start, span.stop)], dtype=np.int64)

    @cached_property
    def prior_parameters(self) -> frozenset[str]:
        """The parameters on which some input's law depends."""
        return frozenset().union(*(argument.names for law in self.law_arguments.values() for argument in law))

    def input_range(self, name: str, enclose: Callable[[Expression], Enclosure]) -> Enclosure:
        """Holds the input at any draw, given what holds its law's arguments."""
        draws = between(-FARTHEST, FARTHEST, self.widths[name])
        return at_corners(LAWS[self.inputs[name].law].transform, [draws, *map(enclose, self.law_arguments[name])])

    def steep(self, name: str) -> bool:
        """Whether the input can grow faster than any power of its draw, or be nearly always zero."""
        return LAWS[self.inputs[name].law].steep

    def steps(self, name: str) -> list[Expression]:
        """Margins that change sign where the input's law jumps."""
        return []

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
                argument = parse(given[key], self.scope, f"random.{name}.{key}")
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
