"""One statistic of every entry of an array output, from runs that the entries share."""

from typing import TYPE_CHECKING, Any

import pydantic

from rbcv_core.contract.answers import Levels, Source
from rbcv_core.contract.display import BAND_COLUMNS, band_csv
from rbcv_core.contract.names import Promise, StatisticName
from rbcv_core.contract.requests import OutputOptions, Parameters
from rbcv_core.errors import QueryError
from rbcv_core.queries.kind import QueryKind

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer


class FieldRequest(OutputOptions):
    output: str | None = None
    """An array output. Default: the model's first."""
    parameters: Parameters = pydantic.Field(default_factory=dict)
    """A value for each parameter that has no default. A vector takes one number for all its entries."""
    simultaneous: pydantic.StrictBool = False
    """Widen the intervals into a band that holds at all entries at once."""


class Field(Levels, Source):
    """`estimate`, `lower`, `upper`, `certified` and `converged` have one item for each entry of the output."""

    output: str
    statistic: StatisticName
    parameters: dict[str, float | list[float]]
    confidence: float
    simultaneous: bool
    guarantee: Promise = "calibrated"
    unseen_probability: float | None = None
    """As in an answer: the largest over the entries."""
    left_out_probability: float | None = None
    """As in an answer: the largest over the entries."""
    coordinates: list[Any] | None = None
    """The time or place of each entry; null if the model gives none."""
    estimate: list[float]
    lower: list[float]
    upper: list[float]
    certified: list[bool]
    converged: list[bool]
    samples: int
    """Model runs, which the entries share."""
    warnings: list[str]
    """The first of each kind, with the entry where it arose."""

    def to_csv(self) -> str:
        """One row for each entry."""
        return band_csv(["entry"], zip(range(len(self.estimate))), (getattr(self, name) for name in BAND_COLUMNS))


def _first_array(model: "Answerer") -> str:
    """If there is none, the first output: a scalar is an array of one entry."""
    widths = model.bundle.model.widths
    return max(widths, key=lambda name: widths[name] > 1)


def answer(model: "Answerer", request: FieldRequest) -> Field:
    """A statistic of every entry of an array output, with an interval at each, or one band for all."""
    from rbcv_core.answering.bands import band_fields

    row = model.space.pack(request.parameters)
    output = _first_array(model) if request.output is None else request.output
    entries = model.bundle.model.entries_named(output)
    if output != (whole := model.bundle.model.by_label[entries[0]].output):
        message = f"output: a field takes a whole output, such as {whole!r}; for one entry, ask for an expectation"
        raise QueryError(message, "output", output, ", ".join(model.bundle.outputs))
    found = model.estimates(row, entries, request.jointly(len(entries)) if request.simultaneous else request)
    return Field(
        **model.source,
        output=output,
        statistic=request.statistic,
        **request.levels,
        parameters=model.space.unpack(row),
        confidence=request.confidence,
        simultaneous=request.simultaneous,
        guarantee=model.promise(request),
        **band_fields(found, (len(entries),), lambda _, entry: entries[entry]),
    )


def example(model: "Answerer") -> dict[str, Any]:
    return {"parameters": model.space.typical_parameters, "output": _first_array(model)}


def warm_up(model: "Answerer") -> list[FieldRequest]:
    arrays = [name for name, width in model.bundle.model.widths.items() if width > 1]
    return [FieldRequest(parameters=model.space.typical_parameters, output=name) for name in arrays]


KIND = QueryKind("field", FieldRequest, Field, answer, example, get=True, warm_up=warm_up)
