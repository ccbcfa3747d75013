"""Lays out a response surface's points, and gathers their outcomes."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from rbcv_core.contract.answers import Estimate
from rbcv_core.contract.surfaces import Axis, SurfaceRequest
from rbcv_core.contract.variables import Parameter
from rbcv_core.errors import QueryError, unknown
from rbcv_core.records import Floats
from rbcv_core.variables.space import Space

_MOST_NUMBERS = 1 << 23
_MOST_WARNINGS = 10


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
    def __init__(self, space: Space, request: SurfaceRequest) -> None:
        for name in request.axes.keys() - space.parameters.keys():
            field = f"axes.{name[:80]}"
            raise QueryError(
                f"{field}: {unknown('parameter', name, space.parameters)}", field, name, ", ".join(space.parameters)
            )
        if request.points * space.parameter_count > _MOST_NUMBERS:
            limit = _MOST_NUMBERS // space.parameter_count
            raise QueryError(f"axes: with this model's parameters a surface may have {limit} points", "axes")
        self.space = space
        self.axes = {name: _values(name, axis, space.parameters[name]) for name, axis in request.axes.items()}
        first = space.pack(request.parameters | {name: values[0] for name, values in self.axes.items()})
        self.fixed = {name: value for name, value in space.unpack(first).items() if name not in self.axes}
        self.rows: Floats = np.repeat(first, request.points, axis=0)
        for name, values in zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True):
            self.rows[:, space.parameter_columns[name]] = values.reshape(-1, 1)

    def gathered(self, points: Iterable[Estimate]) -> dict[str, Any]:
        """The fields of a `Surface` that depend on the points, which come in the order of `rows`."""
        table, warnings = np.empty((len(self.rows), 6)), dict[str, str]()
        largest: dict[str, float] = {}
        for index, point in enumerate(points):
            ends = point.interval.lower, point.interval.upper
            table[index] = point.estimate, *ends, point.certified, point.converged, point.samples
            for field in ("unseen_probability", "left_out_probability"):
                if (probability := getattr(point, field)) is not None:
                    largest[field] = max(probability, largest.get(field, 0.0))
            for warning in point.warnings:
                if len(warnings) < _MOST_WARNINGS and (kind := re.sub(r"[0-9][0-9.e+-]*", "", warning)) not in warnings:
                    place = ", ".join(
                        f"{name} = {self.rows[index, self.space.parameter_columns[name].start]:g}" for name in self.axes
                    )
                    warnings[kind] = f"at {place}: {warning}"
        estimate, lower, upper, certified, converged, samples = table.T.reshape(6, *map(len, self.axes.values()))
        return {
            "axes": self.axes,
            "parameters": self.fixed,
            "estimate": estimate.tolist(),
            "lower": lower.tolist(),
            "upper": upper.tolist(),
            "certified": certified.astype(bool).tolist(),
            "converged": converged.astype(bool).tolist(),
            "samples": int(samples.sum()),
            "warnings": list(warnings.values()),
            **largest,
        }
