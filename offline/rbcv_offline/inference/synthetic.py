"""Makes posterior queries whose observations come from the model itself."""

import math
from typing import Any

import numpy as np

from rbcv_core.contract.posteriors import MAX_VALUES, MmseRequest, ObservationGroup
from rbcv_core.contract.requests import read_request
from rbcv_core.errors import QueryError, SpecError, unknown
from rbcv_core.inference.question import read_targets
from rbcv_core.models.base import Model
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Stream
from rbcv_core.variables.space import Space
from rbcv_offline.context import BuildContext
from rbcv_offline.spec.inference import InferenceSettings, ObservationTemplate

_RELATIVE_NOISE = [0.1, 3.0]  # of the output's standard deviation, where the spec names no noise
_TARGET_ENTRIES = 8  # of one vector or array, to train for
_PRIOR_DRAWS = 16  # from which an output's standard deviation is judged


def check_inference(model: Model, settings: InferenceSettings) -> None:
    """Refuse names that the model does not have, before any training."""
    space = model.space
    try:
        for index, target in enumerate(settings.targets):
            if target not in model.widths:  # An array may be too large for one query, but not to train for.
                read_targets(model, target, f"inference.targets[{index}]")
        for index, template in enumerate(settings.observations):
            model.entries_named(template.output, f"inference.observations[{index}].output")
            space.pack(space.typical_parameters | template.at, f"inference.observations[{index}].at")
        if settings.likelihood:
            model.output_named(settings.likelihood.output or next(iter(model.widths)), "inference.likelihood.output")
    except QueryError as error:
        raise SpecError(str(error)) from None
    scalars = [name for name, variable in space.inputs.items() if variable.size == 1]
    if settings.likelihood and settings.likelihood.unknown not in scalars:
        complaint = unknown("scalar random input", settings.likelihood.unknown, scalars)
        raise SpecError(f"inference.likelihood.unknown: {complaint}")
    if settings.likelihood:
        _check_unknown(space, settings.likelihood.unknown)
    if not space.dimension:
        raise SpecError("inference: the model has no random inputs, so there is nothing to infer")


def _check_unknown(space: Space, name: str) -> None:
    """The table is interpolated in the unknown's own draw, with all other draws fresh."""
    key = "inference.likelihood.unknown"
    if name in space.discrete:
        raise SpecError(f"{key}: {name} is discrete, and a simulated likelihood needs a continuous unknown")
    if len(space.columns_of([name])) > 1:
        raise SpecError(
            f"{key}: {name} depends on an earlier input, which each observation would draw afresh. "
            "Its law may name no input, and it must be declared before those with which it is correlated"
        )


def _targets(model: Model, settings: InferenceSettings) -> list[str]:
    names = settings.targets or ([settings.likelihood.unknown] if settings.likelihood else model.widths)
    return [label for name in names for label in _trained_entries(model, name)]


def _trained_entries(model: Model, name: str) -> list[str]:
    """An input's first entries, which are its leading modes. An array's are spread back from its end: a curve's start
    is often a constant."""
    if entries := model.output_entries.get(name):
        return list(entries[:: -math.ceil(len(entries) / _TARGET_ENTRIES)])
    return [target.label(model.space) for target in read_targets(model, name)[:_TARGET_ENTRIES]]


def _between(value: float | list[float], share: float) -> float:
    return value[0] * math.pow(value[1] / value[0], share) if isinstance(value, list) else value


def synthetic_request(
    model: Model, settings: InferenceSettings, row: Floats, size: int, generator: np.random.Generator, index: int
) -> MmseRequest:
    """Query 0 has the first target and the first template, at the middle of its ranges; later ones vary."""
    space, targets = model.space, _targets(model, settings)
    parameters, truth = space.unpack(row), generator.standard_normal((1, space.dimension))
    kernel = settings.likelihood
    usual = kernel.output if kernel else None
    repeats: int | list[float] = [1, 10] if len(model.entries_named(usual)) == 1 else 1
    templates = settings.observations or [ObservationTemplate(output=usual, count=repeats)]
    chosen = generator.random(len(templates)) < (0.4 if index else 0.0)
    chosen[generator.integers(len(templates)) if index else 0] = True
    groups = []
    for template in (template for template, used in zip(templates, chosen, strict=True) if used):
        entries, at = model.entries_named(template.output), space.pack(parameters | template.at)
        output = entries[0] if len(entries) == 1 else model.by_label[entries[0]].output
        shares = generator.random(2) if index else (0.5, 0.5)
        count = max(1, min(round(_between(template.count, shares[0])), MAX_VALUES // (len(entries) * len(templates))))
        noise = None
        if kernel and template.noise_std is None and output == model.output_named(kernel.output):
            draws, column = generator.standard_normal((count, space.dimension)), space.input_columns[kernel.unknown]
            draws[:, column] = truth[:, column]
            values = model.approximate(output, at, draws, size)
        else:
            noise = _between(template.noise_std or _RELATIVE_NOISE, shares[1])
            if template.noise_std is None:
                prior = model.table(entries, at, generator.standard_normal((_PRIOR_DRAWS, space.dimension)), size)
                noise *= math.sqrt(prior.var(axis=0).mean()) or 1
            noise = float(f"{noise:.2g}")
            errors = noise * generator.standard_normal((count, len(entries)))
            values = (model.table(entries, at, truth, size) + errors).ravel()
        digits = 3 - math.floor(math.log10(noise or (kernel.cutoff if kernel else 1)))
        group: dict[str, Any] = {
            "values": [round(value, digits) for value in values.tolist()],
            "noise_std": noise,
            "at": template.at,
        }
        groups.append(read_request(ObservationGroup, group | {"output": output}))
    return MmseRequest(parameters=parameters, target=targets[index % len(targets)], observations=groups)


def example_request(model: Model, settings: InferenceSettings, size: int, context: BuildContext) -> MmseRequest:
    row = model.space.pack(model.space.typical_parameters)
    return synthetic_request(model, settings, row, size, context.key(Stream.TRAINING, 3).generator(), 0)
