"""The law of each random input, at chosen parameters."""

from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from rbcv_core.contract.answers import Source
from rbcv_core.contract.marginals import InputDensity, InputSummary
from rbcv_core.contract.requests import Options, Parameters
from rbcv_core.queries.kind import QueryKind
from rbcv_core.validation import invalid

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer

MOST_DENSITIES = 12  # More plots make a page slow.


class InputsRequest(Options):
    """Of the options it takes only `version`: its figures have no interval."""

    parameters: Parameters = Field(default_factory=dict)
    """One that is left out takes its default, or else the middle of its range."""
    input: str | None = None
    """An input, or an entry such as `z[3]`. Default: all."""

    @model_validator(mode="after")
    def _no_interval(self) -> Self:
        for key in sorted(self.model_fields_set & Options.model_fields.keys() - {"version"}):
            raise invalid("does not apply: the inputs' figures have no interval, and take no samples", key)
        return self


class Inputs(Source):
    parameters: dict[str, float | list[float]]
    marginals: dict[str, InputSummary]
    """By input. A vector whose entries differ has one for each: `z[0]`, `z[1]`."""
    densities: dict[str, InputDensity]
    """Of the first twelve of `marginals`."""


def answer(model: "Answerer", request: InputsRequest) -> Inputs:
    """Each random input's mean, standard deviation, range and density. The model is not run."""
    from rbcv_core.answering.marginals import Marginals

    row = model.space.pack(model.space.typical_parameters | model.space.respelt(request.parameters, "parameters"))
    laws = Marginals(model.space, row, request.input)
    found = laws.summaries
    densities = {label: laws.density(label) for label in list(found)[:MOST_DENSITIES]}
    return Inputs(**model.source, parameters=model.space.unpack(row), marginals=found, densities=densities)


def example(model: "Answerer") -> dict[str, Any]:
    return {"parameters": model.space.typical_parameters}


KIND = QueryKind("inputs", InputsRequest, Inputs, answer, example, get=True)
