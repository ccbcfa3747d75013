"""Lays out a response surface's points."""

import math
from collections.abc import Mapping

import numpy as np

from rbcv_core.contract.axes import Axis
from rbcv_core.contract.variables import Parameter
from rbcv_core.errors import QueryError
from rbcv_core.records import Floats
from rbcv_core.variables.space import Space

_MOST_NUMBERS = 1 << 23  # of all points' parameters: 64 MiB


def _values(name: str, axis: Axis, parameter: Parameter) -> list[float]:
    low, high = (parameter.min if axis.min is None else axis.min), (parameter.max if axis.max is None else axis.max)
    given = {"values": axis.values} if axis.values else {"min": [low], "max": [high]}
    for key, values in given.items():
        for value in values:
            if complaint := parameter.complaint(value):
                raise QueryError(f"axes.{name}.{key}: {complaint}", f"axes.{name}.{key}", value, parameter.allowed)
    if axis.values:
        return axis.values
    logarithmic = (axis.scale or parameter.scale) == "log"
    if logarithmic and min(low, high) <= 0:
        raise QueryError(f"axes.{name}.scale: a log axis needs a positive range", f"axes.{name}.scale", "log", "linear")
    spaced = (np.geomspace if logarithmic else np.linspace)(low, high, len(axis))
    return list(spaced.clip(min(low, high), max(low, high)).tolist())


class Grid:
    """`rows` holds the parameters of each point; the last axis varies fastest."""

    def __init__(self, space: Space, axes: Mapping[str, Axis], parameters: dict[str, float | list[float]]) -> None:
        self.shape = tuple(map(len, axes.values()))
        axes, parameters = space.respelt(axes, "axes"), space.respelt(parameters, "parameters")
        for name in axes.keys() & space.constants.keys():
            varying = ", ".join(space.parameter_columns)
            raise QueryError(
                f"axes.{name}: is {space.parameters[name].allowed}, so it cannot be an axis",
                f"axes.{name}",
                name,
                varying,
            )
        if math.prod(self.shape) * space.parameter_count > _MOST_NUMBERS:
            limit = _MOST_NUMBERS // space.parameter_count
            raise QueryError(f"axes: with this model's parameters a surface may have {limit} points", "axes")
        self.space = space
        self.axes = {name: _values(name, axis, space.parameters[name]) for name, axis in axes.items()}
        first = space.pack(parameters | {name: values[0] for name, values in self.axes.items()})
        self.fixed = {name: value for name, value in space.unpack(first).items() if name not in self.axes}
        self.rows: Floats = np.repeat(first, math.prod(self.shape), axis=0)
        for name, values in zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True):
            self.rows[:, space.parameter_columns[name]] = values.reshape(-1, 1)

    def describe(self, point: int) -> str:
        columns = self.space.parameter_columns
        return ", ".join(f"{name} = {self.rows[point, columns[name].start]:g}" for name in self.axes)
