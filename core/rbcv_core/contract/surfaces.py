"""Response surfaces: the request, the reply, and their text forms."""

import csv
import io
import itertools
import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from rbcv_core.contract.answers import Source
from rbcv_core.contract.requests import Groups, Guarantee, OutputOptions, Parameters, few_keys
from rbcv_core.errors import QueryError, shown
from rbcv_core.text import number_or_text
from rbcv_core.validation import Count, Number, Strict, invalid

MAX_SURFACE_POINTS = 100_000
MAX_AXES = 16
DEFAULT_COUNT = 20


class Axis(Strict):
    """Either listed `values`, or `count` values from `min` to `max`. Defaults come from the parameter."""

    count: Annotated[Count, Field(le=MAX_SURFACE_POINTS)] | None = None
    min: Number | None = None
    max: Number | None = None
    scale: Literal["linear", "log"] | None = None
    values: Annotated[list[Number], Field(min_length=1, max_length=MAX_SURFACE_POINTS, fail_fast=True)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_values(cls, data: Any) -> Any:
        return {"values": data} if isinstance(data, list) else data

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.values and (self.count, self.min, self.max, self.scale) != (None,) * 4:
            raise invalid("cannot be combined with count, min, max or scale", "values")
        return self

    def __len__(self) -> int:
        return len(self.values) if self.values else self.count or DEFAULT_COUNT


class SurfaceRequest(OutputOptions):
    axes: Annotated[dict[str, Axis], Field(min_length=1, max_length=MAX_AXES), BeforeValidator(few_keys)]
    """By parameter. The reply's arrays are nested in this order."""
    parameters: Parameters = Field(default_factory=dict)
    """The parameters that are not axes."""
    simultaneous: StrictBool = False
    """Widen the intervals into a band that holds at all points at once."""
    observations: Groups | None = None
    """With observations, the surface is of the posterior mean of `target`."""
    target: str | None = None

    @property
    def points(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.points > MAX_SURFACE_POINTS:
            raise invalid(f"they make {self.points} points, and the limit is {MAX_SURFACE_POINTS}", "axes")
        if self.observations is None and self.target is not None:
            raise invalid("needs observations; without them, name an output", "target")
        if self.observations is not None and (self.output is not None or self.statistic != "mean"):
            raise invalid("give a posterior mean, which takes a target but no output or statistic", "observations")
        if self.observations is not None:
            self.require_calibrated()
        return self


class Surface(Source):
    """`estimate`, `lower`, `upper`, `certified` and `converged` are nested arrays, in the order of `axes`."""

    output: str | None
    target: str | None
    """A posterior mean has a target in place of an output."""
    statistic: Literal["mean", "variance", "std", "posterior_mean"]
    axes: dict[str, list[float]]
    parameters: dict[str, float | list[float]]
    confidence: float
    simultaneous: bool
    guarantee: Guarantee = "calibrated"
    unseen_probability: float | None = None
    """As in an answer: the largest over the points."""
    left_out_probability: float | None = None
    """As in an answer: the largest over the points."""
    estimate: list[Any]
    lower: list[Any]
    upper: list[Any]
    certified: list[Any]
    converged: list[Any]
    samples: int
    """Model evaluations, over all points."""
    warnings: list[str]
    """The first of each kind, with where it arose."""

    def to_csv(self) -> str:
        """One row for each point; the last axis varies fastest."""
        names = ["estimate", "lower", "upper", "certified", "converged"]
        columns = [getattr(self, name) for name in names]
        for _ in range(len(self.axes) - 1):
            columns = [list(itertools.chain.from_iterable(column)) for column in columns]
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow([*(f"axes.{axis}" if axis in names else axis for axis in self.axes), *names])
        for point, *cells in zip(itertools.product(*self.axes.values()), *columns, strict=True):
            writer.writerow([*point, *(str(cell).lower() for cell in cells)])
        return text.getvalue()


def read_axes(texts: list[str]) -> dict[str, dict[str, Any]]:
    """From `NAME`, `NAME:COUNT`, `NAME:MIN:MAX:COUNT`, each with an optional `:log` or `:linear`; or `NAME:1,2,5`."""
    axes: dict[str, dict[str, Any]] = {}
    for text in texts:
        name, *parts = text.split(":")
        axis: dict[str, Any] = {"scale": parts.pop()} if parts and parts[-1] in ("linear", "log") else {}
        if len(parts) == 1 and "," in parts[0]:
            axis["values"] = [number_or_text(value) for value in parts[0].removesuffix(",").split(",")]
        elif len(parts) in (0, 1, 3):
            axis |= zip(("count", "max", "min"), map(number_or_text, reversed(parts)), strict=False)
        else:
            allowed = "NAME:COUNT, NAME:MIN:MAX:COUNT[:log] or NAME:1,2,5"
            raise QueryError(f"axis: write it as {allowed}, got {shown(text)}", "axis", text, allowed)
        if name in axes:
            raise QueryError(f"axis: {shown(name)} is given twice", "axis", text)
        axes[name] = axis
    return axes
