"""A posterior query, checked and condensed."""

import math
import re

import numpy as np
from scipy import special

from rbcv_core.contract.requests import MmseRequest, ObservationGroup
from rbcv_core.errors import QueryError, unknown
from rbcv_core.inference.kernel_table import KernelTable
from rbcv_core.models.base import Model
from rbcv_core.records import Array, Floats, Record
from rbcv_core.variables.space import Space

SURPRISE = 1e-4  # Data less likely than this under the model get a warning.
_MOST_ENTRIES = 1000  # of a vector target
_LEAST_NOISE = 1e-13  # of the values' size: a few hundred units of their last digit
_LARGEST_SCATTER = 1e100  # Its square must not overflow.


class Measurement(Record):
    """All values of one output at one setting. Under Gaussian noise their weighted mean says all."""

    output: str
    parameters: Array  # (1, entries)
    mean: float
    std: float


class KernelMeasurement(Record):
    parameters: Array
    values: Array
    bandwidth: float
    cutoff: float


class Data(Record):
    parameters: Array  # (1, entries): the query's own, which set the prior and the target
    measurements: list[Measurement]
    kernels: list[KernelMeasurement]


class TargetName(Record):
    """An output, or one entry of a random input."""

    name: str
    entry: int | None = None

    def label(self, space: Space) -> str:
        return self.name if self.entry is None or space.inputs[self.name].size == 1 else f"{self.name}[{self.entry}]"


def read_targets(model: Model, text: str | None, field: str = "target") -> list[TargetName]:
    """One for each entry. An output wins over an input of the same name."""
    inputs, name = model.space.inputs, next(iter(model.widths)) if text is None else text
    if name in model.widths:
        return [TargetName(name=name)]
    if name in inputs and inputs[name].size <= _MOST_ENTRIES:
        return [TargetName(name=name, entry=entry) for entry in range(inputs[name].size)]
    match = re.fullmatch(r"(\w+)(?:\[([0-9]{1,6})\])?", name)
    if match and match[1] in inputs:
        if match[2] is None or int(match[2]) >= inputs[match[1]].size:
            allowed = f"{match[1]}[0] to {match[1]}[{inputs[match[1]].size - 1}]"
            raise QueryError(f"{field}: choose an entry from {allowed}, got {name!r}", field, name, allowed)
        return [TargetName(name=match[1], entry=int(match[2]))]
    known = list(dict.fromkeys([*model.widths, *inputs]))
    raise QueryError(f"{field}: {unknown('target', name, known)}", field, name, ", ".join(known))


def read_data(model: Model, table: KernelTable | None, request: MmseRequest) -> tuple[Data, list[str]]:
    """The data, and warnings about values that scatter more than their noise explains."""
    space = model.space
    row = space.pack(request.parameters)
    merged: dict[tuple[str, bytes], tuple[str, Floats, list[Floats], list[Floats]]] = {}
    kernels = []
    for index, group in enumerate(request.observations):
        field = f"observations[{index}]"
        output = model.output_named(group.output, f"{field}.output")
        at = _settings(space, request, group, row, field)
        values = np.array(group.values, dtype=np.float64)
        if group.noise_std is not None:
            _, _, all_values, noises = merged.setdefault((output, at.tobytes()), (field, at, [], []))
            all_values.append(values)
            noises.append(np.broadcast_to(group.noise_std, len(values)))
        elif table is None or table.output != output:
            message = f"is required, because the model has no simulated likelihood for {output!r}"
            raise QueryError(f"{field}.noise_std: {message}", f"{field}.noise_std", None, "a positive number")
        else:
            bandwidth, cutoff = group.bandwidth or table.bandwidth, group.cutoff or table.cutoff
            kernels.append(KernelMeasurement(parameters=at, values=values, bandwidth=bandwidth, cutoff=cutoff))

    measurements, warnings = [], []
    for (output, _), (field, at, all_values, noises) in merged.items():
        values, noise = np.concatenate(all_values), np.concatenate(noises)
        mean, std = _weighted_mean(values, noise, field)
        measurements.append(Measurement(output=output, parameters=at, mean=mean, std=std))
        warnings += _scatter_warnings((values - mean) / noise, field)
    return Data(parameters=row, measurements=measurements, kernels=kernels), warnings


def _weighted_mean(values: Floats, noise: Floats, field: str) -> tuple[float, float]:
    """sum(p values) / sum(p) for the precisions p = noise^-2, and its standard deviation sum(p)^-1/2."""
    precisions = (noise.min() / noise) ** 2
    mean = float(values[0] + precisions @ (values - values[0]) / precisions.sum())
    std = float(noise.min() / math.sqrt(precisions.sum()))
    if std < _LEAST_NOISE * abs(mean):
        message = "is below the precision of the values themselves"
        raise QueryError(f"{field}.noise_std: {message}", f"{field}.noise_std", float(noise.min()), "more noise")
    return mean, std


def _scatter_warnings(deviations: Floats, field: str) -> list[str]:
    """The squares of n values' deviations from their mean, in units of the noise, add up to chi-squared in n - 1."""
    freedom, scatter = len(deviations) - 1, math.hypot(*deviations.tolist())
    if not freedom or special.chdtrc(freedom, min(scatter, _LARGEST_SCATTER) ** 2) >= SURPRISE:
        return []
    factor = scatter / math.sqrt(freedom)
    return [f"the data contradict the model: {field} scatters {factor:.2g} times more than noise_std"]


def _settings(space: Space, request: MmseRequest, group: ObservationGroup, row: Floats, field: str) -> Floats:
    if not group.at:
        return row
    at = space.pack(request.parameters | group.at, f"{field}.at")
    for name in group.at.keys() & space.prior_parameters:
        if (at != row)[0, space.parameter_columns[name]].any():
            key = f"{field}.at.{name}"
            message = "sets the prior, which all observations share; give it under parameters only"
            raise QueryError(f"{key}: {message}", key, group.at[name], "the value under parameters")
    return at
