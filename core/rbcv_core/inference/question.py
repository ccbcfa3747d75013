"""A posterior query, checked and condensed."""

import math
import re
from typing import Any

import numpy as np
from pydantic import Field
from scipy import special

from rbcv_core.contract.posteriors import MmseRequest, ObservationGroup
from rbcv_core.errors import QueryError, unknown
from rbcv_core.inference.kernel_table import KernelTable
from rbcv_core.models.base import Model
from rbcv_core.records import Array, Floats, Record
from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.space import Space
from rbcv_core.variables.spelling import as_declared

SURPRISE = 1e-4  # Data less likely than this under the model get a warning.
MOST_ENTRIES = 1000  # of a vector target
_LEAST_NOISE = 1e-13  # of the values' size: a few hundred units of their last digit
_LARGEST_SCATTER, _SMALLEST_NOISE = 1e100, 1e-100  # Their squares must stay in range.


class Measurement(Record):
    """All values of one output at one setting. Under Gaussian noise their weighted mean says all."""

    output: str  # or one entry of it
    parameters: Array  # (1, entries)
    mean: float | list[float]  # for an array, one for each entry
    std: float | list[float]


class KernelMeasurement(Record):
    parameters: Array
    values: Array
    bandwidth: float
    cutoff: float


class TargetName(Record):
    """The label of an output's entry; or a random input, with its `entry`."""

    name: str
    entry: int | None = None

    def label(self, space: Space) -> str:
        return self.name if self.entry is None or space.inputs[self.name].size == 1 else f"{self.name}[{self.entry}]"


class Readings(Record):
    """Values of one output at one setting, under Student's noise or noise of an unknown scale."""

    output: str
    parameters: Array
    values: Array  # (readings, entries); under Gaussian noise, only their mean
    scales: Array  # likewise: of their errors, in units of `unknown`
    unknown: TargetName | None  # the input that is the noise's scale
    dof: float | None = None  # None for Gaussian noise
    count: int  # of the values that were given
    scatter: float = 0.0  # their squared deviations from a mean that stands for them


class Data(Record):
    parameters: Array  # (1, entries): the query's own, which set the prior and the target
    measurements: list[Measurement]
    kernels: list[KernelMeasurement]
    readings: list[Readings] = Field(default_factory=list)
    log_constant: float = 0.0  # what the log-likelihood of all readings has beyond that of `Posterior`


def read_targets(model: Model, text: str | None, field: str = "target") -> list[TargetName]:
    """One for each entry. An output wins over an input of the same name."""
    inputs, name = model.space.inputs, next(iter(model.widths)) if text is None else text
    if name.partition("[")[0].rstrip() in model.widths and not _only_an_input(model, name):
        if len(entries := model.entries_named(name, field)) > MOST_ENTRIES:
            allowed = f"{entries[0]} to {entries[-1]}"
            message = f"{name!r} has over {MOST_ENTRIES} entries: choose one from {allowed}"
            raise QueryError(f"{field}: {message}", field, name, allowed)
        return [TargetName(name=label) for label in entries]
    if name in inputs and inputs[name].size <= MOST_ENTRIES:
        return [TargetName(name=name, entry=entry) for entry in range(inputs[name].size)]
    match = re.fullmatch(r"(\w+)(?:\[([0-9]{1,6})\])?", name)
    if match and match[1] in inputs:
        if match[2] is None or int(match[2]) >= inputs[match[1]].size:
            allowed = f"{match[1]}[0] to {match[1]}[{inputs[match[1]].size - 1}]"
            raise QueryError(f"{field}: choose an entry from {allowed}, got {name!r}", field, name, allowed)
        return [TargetName(name=match[1], entry=int(match[2]))]
    known = list(dict.fromkeys([*model.widths, *inputs]))
    raise QueryError(f"{field}: {unknown('target', name, known)}", field, name, ", ".join(known))


def _only_an_input(model: Model, name: str) -> bool:
    """Whether `name` is an entry of a vector input beside a scalar output of the same name."""
    stem, bracket, _ = name.partition("[")
    return bool(bracket) and stem in model.space.inputs and model.widths.get(stem) == 1


def read_data(model: Model, table: KernelTable | None, request: MmseRequest) -> tuple[Data, list[str]]:
    """The data, and warnings about values that scatter more than their noise explains."""
    space = model.space
    row = space.pack(request.parameters)
    merged: dict[tuple[str, bytes, TargetName | None, float | None], tuple[str, Floats, list[Floats], list[Floats]]]
    merged, kernels = {}, []
    for index, group in enumerate(request.observations):
        field = f"observations[{index}]"
        entries = model.entries_named(group.output, f"{field}.output")
        output = entries[0] if len(entries) == 1 else model.by_label[entries[0]].output
        at = _settings(space, request, group, row, field)
        values = np.array(group.values, dtype=np.float64)
        if (std := group.noise_std) is not None:
            std, name = _named_noise(space, std, at, f"{field}.noise_std") if isinstance(std, str) else (std, None)
            _, _, all_values, noises = merged.setdefault((output, at.tobytes(), name, group.dof), (field, at, [], []))
            all_values.append(_readings(values, output, len(entries), field))
            noises.append(_noise(std, all_values[-1], field))
        elif table is None or table.output != output:
            message = f"is required, because the model has no simulated likelihood for {output!r}"
            raise QueryError(f"{field}.noise_std: {message}", f"{field}.noise_std", None, "a positive number")
        else:
            bandwidth, cutoff = group.bandwidth or table.bandwidth, group.cutoff or table.cutoff
            kernels.append(KernelMeasurement(parameters=at, values=values, bandwidth=bandwidth, cutoff=cutoff))

    measurements, readings, warnings, constant = [], [], [], 0.0
    for (output, _, name, dof), (field, at, all_values, noises) in merged.items():
        values, noise = np.concatenate(all_values), np.concatenate(noises)
        constant += float(np.log(_peak_density(dof) / noise).sum())
        mean, spread = _weighted_mean(values, noise)
        if name is None and (too_fine := spread < _LEAST_NOISE * np.abs(mean)).any():
            message, key = "is below the precision of the values themselves", f"{field}.noise_std"
            raise QueryError(f"{key}: {message}", key, float(noise[:, too_fine].min()), "more noise")
        deviations = (values - mean) / noise
        scatter = float((deviations**2).sum())
        shared: dict[str, Any] = {"output": output, "parameters": at, "unknown": name, "count": values.size}
        if dof:
            readings.append(Readings(**shared, values=values, scales=noise, dof=dof))
        elif name:
            readings.append(Readings(**shared, values=mean[None], scales=spread[None], scatter=scatter))
        else:
            pick = 0 if len(mean) == 1 else slice(None)
            condensed = Measurement(output=output, parameters=at, mean=mean[pick].tolist(), std=spread[pick].tolist())
            measurements.append(condensed)
            warnings += _scatter_warnings(deviations, field)
            constant -= scatter / 2
    warnings += _equal_readings(space, readings)
    data = Data(parameters=row, measurements=measurements, kernels=kernels, readings=readings, log_constant=constant)
    return data, warnings


def _peak_density(dof: float | None) -> float:
    """Of Student's law with so many degrees of freedom, or of the standard normal law."""
    if dof is None:
        return 1 / math.sqrt(math.tau)
    return math.gamma((dof + 1) / 2) / math.gamma(dof / 2) / math.sqrt(dof * math.pi)


def _named_noise(space: Space, text: str, at: Floats, field: str) -> tuple[float, TargetName | None]:
    """The known factor of the noise's scale, and the random input that multiplies it."""
    match = re.fullmatch(r"(.+?)(?:\[([0-9]{1,6})\])?", text, re.DOTALL)
    assert match
    name, entry = as_declared(match[1], space.widths), int(match[2] or 0)
    if name not in space.widths:
        message = f"should be a number or a name: {unknown('random input or parameter', text, space.widths)}"
        raise QueryError(f"{field}: {message}", field, text, ", ".join(["a positive number", *space.widths]))
    if entry >= (size := space.widths[name]) or (size > 1 and match[2] is None):
        allowed = f"{name}[0] to {name}[{size - 1}]" if size > 1 else name
        raise QueryError(f"{field}: should name one number ({allowed}), got {text!r}", field, text, allowed)
    if name in space.parameters:
        if not (value := float(space.parameter_values(at)[name][0, entry])) >= _SMALLEST_NOISE:
            message = f"must be at least {_SMALLEST_NOISE:g}, but the parameter {text} is {value:g}"
            raise QueryError(f"{field}: {message}", field, text, "a positive parameter")
        return value, None
    space.values(at, np.zeros((1, space.dimension)), [name])  # A law that is invalid here says so itself.
    least = np.broadcast_to(space.input_range(name, Encloser(space, at)).low, (1, size))[0, entry]
    if not least > 0:
        message = (
            f"must be positive, but the input {text} can be zero or negative. "
            "Give it a law such as lognormal or log_uniform, or truncate it above 0"
        )
        raise QueryError(f"{field}: {message}", field, text, "a positive random input")
    return 1.0, TargetName(name=name, entry=entry)


def _readings(values: Floats, output: str, size: int, field: str) -> Floats:
    """Shape (readings, entries)."""
    if len(values) % size:
        allowed = f"a multiple of {size} numbers"
        message = (
            f"has {len(values)} numbers, but {output!r} has {size} entries. Give whole readings one after another, "
            f"or measure one entry, such as {output}[0]"
        )
        raise QueryError(f"{field}.values: {message}", f"{field}.values", len(values), allowed)
    return values.reshape(-1, size)


def _noise(noise_std: float | list[float], readings: Floats, field: str) -> Floats:
    """In the shape of `readings`, from one number, one for each entry of an array, or one for each value."""
    size = readings.shape[1]
    if not isinstance(noise_std, list):
        return np.full_like(readings, noise_std)
    if len(noise_std) != readings.size and not len(noise_std) == size > 1:
        allowed = f"one number, {f'one for each of the {size} entries, ' * (size > 1)}or one for each value"
        message = f"has {len(noise_std)} entries for {readings.size} values. Give {allowed}"
        raise QueryError(f"{field}.noise_std: {message}", f"{field}.noise_std", len(noise_std), allowed)
    return np.broadcast_to(np.reshape(noise_std, (-1, size)), readings.shape)


def _weighted_mean(values: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """For each column, sum(p values) / sum(p) with the precisions p = noise^-2, and its deviation sum(p)^-1/2."""
    least = noise.min(axis=0)
    precisions = (least / noise) ** 2
    total = precisions.sum(axis=0)
    return values[0] + (precisions * (values - values[0])).sum(axis=0) / total, least / np.sqrt(total)


def _scatter_warnings(deviations: Floats, field: str) -> list[str]:
    """The squares of n readings' deviations from their mean, in units of the noise, add up to chi-squared.

    It has n - 1 degrees of freedom for each entry.
    """
    freedom, scatter = deviations.size - deviations.shape[1], math.hypot(*deviations.ravel().tolist())
    if not freedom or special.chdtrc(freedom, min(scatter, _LARGEST_SCATTER) ** 2) >= SURPRISE:
        return []
    factor = scatter / math.sqrt(freedom)
    return [f"the data contradict the model: {field} scatters {factor:.2g} times more than noise_std"]


def _equal_readings(space: Space, readings: list[Readings]) -> list[str]:
    """If all repeats agree exactly, the likelihood grows without limit as the noise's scale shrinks."""
    repeats: dict[str, list[bool]] = {}
    for group in readings:
        if group.unknown and group.count > group.values.shape[1]:
            differ = bool(group.scatter or np.ptp(group.values, axis=0).any())
            repeats.setdefault(group.unknown.label(space), []).append(differ)
    return [
        f"repeated readings are exactly equal, which draws {name} towards 0; truncate its law at their resolution"
        for name, differ in repeats.items()
        if not any(differ)
    ]


def _settings(space: Space, request: MmseRequest, group: ObservationGroup, row: Floats, field: str) -> Floats:
    if not group.at:
        return row
    given = space.respelt(group.at, f"{field}.at")
    at = space.pack(space.respelt(request.parameters, "parameters") | given, f"{field}.at")
    for name in given.keys() & space.prior_parameters:
        if (at != row)[0, space.parameter_columns[name]].any():
            key = f"{field}.at.{name}"
            message = "sets the prior, which all observations share; give it under parameters only"
            raise QueryError(f"{key}: {message}", key, given[name], "the value under parameters")
    return at
