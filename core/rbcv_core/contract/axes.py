"""The axes of a surface, and their text form."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from rbcv_core.errors import QueryError, shown
from rbcv_core.text import number_or_text
from rbcv_core.validation import Count, Number, Strict, invalid

MAX_SURFACE_POINTS = 100_000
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
