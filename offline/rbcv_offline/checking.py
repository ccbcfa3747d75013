"""spec -> its inputs' laws, and one run of its full model. Nothing is built."""

from collections.abc import Mapping

import numpy as np

from rbcv_core.answering.bounded import require_within
from rbcv_core.answering.marginals import Marginals
from rbcv_core.contract.inputs import Correlation
from rbcv_core.contract.marginals import Check
from rbcv_core.contract.variables import Output
from rbcv_core.errors import EvaluationError
from rbcv_core.models.base import Bounded, Model
from rbcv_core.records import Floats
from rbcv_core.variables.expressions import parse_scalar
from rbcv_core.variables.space import Space
from rbcv_offline.inference.synthetic import check_inference
from rbcv_offline.kinds.reduced import FullModel
from rbcv_offline.spec.reading import LoadedSpec


def check_spec(loaded: LoadedSpec, parameters: Mapping[str, float | list[float]]) -> Check:
    spec, notes = loaded.spec, list(loaded.notes)
    spec.space.scope  # noqa: B018 (parsing the definitions checks them)
    model = spec.model.full_model(loaded, notes)
    space, outputs = model.space, spec.described_outputs(model.widths)
    if spec.inference:
        check_inference(model, spec.inference)
    row = space.pack(space.typical_parameters | space.respelt(parameters, "parameters"))
    marginals = Marginals(space, row).summaries
    try:
        centre, failure = _centre(model, outputs, row), None
    except EvaluationError as error:
        centre, failure = {}, str(error)
    return Check(
        name=spec.name,
        kind=spec.model.kind,
        parameters=space.unpack(row),
        random=space.inputs,
        marginals=marginals,
        correlations=[_evaluated(correlation, space, row) for correlation in space.correlations],
        outputs=outputs,
        centre=centre,
        failure=failure,
        unknowns=model.system.unknowns if isinstance(model, FullModel) else None,
        notes=notes,
    )


def _centre(model: Model, outputs: Mapping[str, Output], row: Floats) -> dict[str, float | list[float]]:
    draws, centre = np.zeros((1, model.space.dimension)), {}
    with np.errstate(all="ignore"):
        values, bounds = model.bounded_table(tuple(model.by_label), row, draws, 0)
    for name, entries in model.output_entries.items():
        columns = [model.by_label[label].column for label in entries]
        if limits := outputs[name].bounds:
            require_within(limits, Bounded(values[:, columns], bounds[:, columns]), model, entries, row, draws)
        centre[name] = values[0, columns].squeeze().tolist()
    return centre


def _evaluated(correlation: Correlation, space: Space, row: Floats) -> Correlation:
    values = space.parameter_values(row)

    def number(given: object) -> object:
        if isinstance(given, list):
            return list(map(number, given))
        return (
            parse_scalar(given, space.scope, "correlations").evaluate(values).item()
            if isinstance(given, str)
            else given
        )

    stated = correlation.model_dump(exclude={"inputs"}, exclude_none=True)
    return correlation.model_copy(update={key: number(given) for key, given in stated.items()})
