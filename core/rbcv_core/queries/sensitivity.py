"""Which inputs matter: their shares of an output's variance."""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from rbcv_core.contract.answers import Finite, Interval, Source
from rbcv_core.contract.display import band_csv
from rbcv_core.contract.names import Promise
from rbcv_core.contract.requests import Options, Parameters
from rbcv_core.contract.variables import MAX_GROUPS
from rbcv_core.errors import QueryError
from rbcv_core.queries.kind import QueryKind
from rbcv_core.validation import invalid

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer

_ORDERS = ("first", "total")


def _listed(names: Any) -> Any:
    """A query string or a command gives them as one text, with commas."""
    return names.split(",", MAX_GROUPS) if isinstance(names, str) else names


Names = Annotated[
    list[Annotated[str, Field(max_length=10_000)]],
    Field(min_length=1, max_length=MAX_GROUPS, fail_fast=True),
    BeforeValidator(_listed),
]


class SensitivityRequest(Options):
    output: str | None = None
    """A scalar output, or an entry of an array such as `curve[3]`. Default: the model's first output."""
    parameters: Parameters = Field(default_factory=dict)
    """A value for each parameter that has no default. A vector takes one number for all its entries."""
    inputs: Names | None = None
    """Random inputs, entries such as `z[0]`, or groups such as `a+b`. Default: every input."""
    by_entry: StrictBool = False
    """Give each entry of a vector its own indices."""
    simultaneous: StrictBool = False
    """Widen the intervals so that all hold at once."""

    @model_validator(mode="after")
    def _not_proved(self) -> Self:
        if self.guarantee == "proved":
            raise invalid("a Sobol index has no proved interval. Choose from: calibrated", "guarantee")
        return self


class SobolIndex(Finite):
    estimate: float
    interval: Interval
    certified: bool


class SobolIndices(Finite):
    first: SobolIndex
    """The share of the variance that these inputs cause alone."""
    total: SobolIndex
    """The share that they cause alone or together with others."""


class Sensitivity(Source):
    output: str
    parameters: dict[str, float | list[float]]
    indices: dict[str, SobolIndices]
    """By input, entry or group. Inputs that depend on each other are one group, such as `L+I`."""
    certified: bool
    """Every index is certified. If not, `warnings` says why."""
    converged: bool
    """Every index meets the tolerance, which is `abs_tol` = 0.001 unless the request gives one."""
    simultaneous: bool
    guarantee: Promise = "calibrated"
    unseen_probability: float | None = None
    """As in an answer."""
    left_out_probability: float | None = None
    """As in an answer."""
    samples: int
    """Model runs, which the indices share."""
    warnings: list[str]
    """The first of each kind, with the index where it arose."""

    def to_csv(self) -> str:
        """One row for each index."""
        places = [(name, order) for name in self.indices for order in _ORDERS]
        found = [getattr(self.indices[name], order) for name, order in places]
        rows = [(one.estimate, one.interval.lower, one.interval.upper, one.certified) for one in found]
        return band_csv(
            ["input", "index"], places, zip(*rows, strict=True), ("estimate", "lower", "upper", "certified")
        )


def answer(model: "Answerer", request: SensitivityRequest) -> Sensitivity:
    """The first-order and total Sobol index of each random input, entry or dependent group, with intervals."""
    import numpy as np

    from rbcv_core.answering.bands import band_fields
    from rbcv_core.variables.groups import input_groups

    row, output = model.space.pack(request.parameters), model.bundle.model.output_named(request.output)
    groups = input_groups(model.space, row, request.inputs, by_entry=request.by_entry)
    if not groups:
        raise QueryError("inputs: the model has no random inputs", "inputs")
    options = request.jointly(2 * len(groups)) if request.simultaneous else request
    found, names = model.sobol_indices(row, output, np.array(list(groups.values())), options), list(groups)
    band = band_fields(found, (-1,), lambda _, case: f"the {_ORDERS[case % 2]} index of {names[case // 2]}")
    certified, columns = band.pop("certified"), [band.pop(name) for name in ("estimate", "lower", "upper")]
    each = [
        SobolIndex(
            estimate=value, interval=Interval(lower=low, upper=high, confidence=request.confidence), certified=ok
        )
        for value, low, high, ok in zip(*columns, certified, strict=True)
    ]
    return Sensitivity(
        **model.source,
        output=output,
        parameters=model.space.unpack(row),
        indices={name: SobolIndices(first=each[2 * i], total=each[2 * i + 1]) for i, name in enumerate(names)},
        certified=all(certified),
        converged=all(band.pop("converged")),
        simultaneous=request.simultaneous,
        guarantee=model.promise(request),
        **band,
    )


def example(model: "Answerer") -> dict[str, Any] | None:
    return {"parameters": model.space.typical_parameters} if model.space.dimension else None


KIND = QueryKind("sensitivity", SensitivityRequest, Sensitivity, answer, example, get=True, searches=lambda _: True)
