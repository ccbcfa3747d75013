"""The distribution function of one scalar, under one band."""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from rbcv_core.contract.answers import EstimatedModelError, Source
from rbcv_core.contract.display import BAND_COLUMNS, band_csv
from rbcv_core.contract.names import Promise
from rbcv_core.contract.requests import Options, Parameters
from rbcv_core.queries.kind import QueryKind
from rbcv_core.validation import Count, Number, Positive, invalid

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer

MAX_THRESHOLDS = 1000
DEFAULT_COUNT = 41


def _listed(values: Any) -> Any:
    return [values] if type(values) in (int, float) else values


Thresholds = Annotated[
    list[Number], Field(min_length=1, max_length=MAX_THRESHOLDS, fail_fast=True), BeforeValidator(_listed)
]


class DistributionRequest(Options):
    rel_tol: Positive | None = None
    """The half-width to reach at each value, relative to the smaller of F and 1 - F."""
    output: str | None = None
    """A scalar output, or an entry of an array such as `curve[3]`. Default: the model's first output."""
    parameters: Parameters = Field(default_factory=dict)
    """A value for each parameter that has no default. A vector takes one number for all its entries."""
    values: Thresholds | None = None
    """Where to estimate the distribution function: up to 1000 values, in any order. The reply keeps that order."""
    count: Annotated[Count, Field(le=MAX_THRESHOLDS)] | None = None
    """Without `values`: how many to choose, ascending, from tail to tail. Default: 41. Atoms make them fewer."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.values is not None and self.count is not None:
            raise invalid("cannot be combined with values", "count")
        return self


class Distribution(Source):
    """F(v) = P(y <= v) at each of `values`. `lower` and `upper` hold at all of them at once."""

    output: str
    parameters: dict[str, float | list[float]]
    confidence: float
    guarantee: Promise = "calibrated"
    unseen_probability: float | None = None
    """As in an answer."""
    left_out_probability: float | None = None
    """As in an answer."""
    estimated_model_error: EstimatedModelError | None = None
    """How far the curve may move along `values`, in the output's units. Not in the band."""
    values: list[float]
    estimate: list[float]
    lower: list[float]
    upper: list[float]
    certified: list[bool]
    converged: list[bool]
    density: list[float]
    """To plot; not certified. An atom adds nothing to it."""
    samples: int
    """Model runs, which the values share."""
    warnings: list[str]
    """The first of each kind, with the value where it arose."""

    def to_csv(self) -> str:
        """One row for each value."""
        columns = (*BAND_COLUMNS, "density")
        return band_csv(["value"], zip(self.values), (getattr(self, name) for name in columns), columns)


def answer(model: "Answerer", request: DistributionRequest) -> Distribution:
    """The distribution function of an output, with one band for all its values, and a density to plot."""
    from rbcv_core.answering.bands import band_fields
    from rbcv_core.answering.model_errors import curve_error

    row, output = model.space.pack(request.parameters), model.bundle.model.output_named(request.output)
    distinct = sorted(set(request.values)) if request.values else None
    curve = model.distribution(row, output, distinct, request.count or DEFAULT_COUNT, request)
    values = curve.values.tolist()
    fields = band_fields(curve.estimates, (len(values),), lambda _, case: f"{values[case]:.6g}")
    fields |= {"values": values, "density": curve.density.tolist()}
    if request.values:
        places = curve.values.searchsorted(request.values).tolist()
        fields |= {name: [fields[name][place] for place in places] for name in (*BAND_COLUMNS, "values", "density")}
    return Distribution(
        **model.source,
        output=output,
        parameters=model.space.unpack(row),
        confidence=request.confidence,
        guarantee=model.promise(request),
        estimated_model_error=curve_error(model.bundle, row, output),
        **fields,
    )


def example(model: "Answerer") -> dict[str, Any]:
    return {"parameters": model.space.typical_parameters, "count": 9}


KIND = QueryKind("distribution", DistributionRequest, Distribution, answer, example, get=True, searches=lambda _: True)
