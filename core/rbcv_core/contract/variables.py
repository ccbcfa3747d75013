"""How a spec declares, and the catalogue describes, parameters and outputs."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rbcv_core.validation import Count, Number, Strict, invalid

MAX_DIMENSION = 20_000  # Sobol points exist for 21,201 dimensions.
MAX_GROUPS = 256  # of inputs, whose Sobol indices one request asks for
MAX_ENTRIES = 10_000  # of all outputs together

Size = Annotated[Count, Field(le=MAX_DIMENSION)]
Argument = Number | str | Annotated[list[Number], Field(min_length=1)]


def entry_labels(name: str, size: int) -> tuple[str, ...]:
    """How requests and answers name each entry of an output."""
    return (name,) if size == 1 else tuple(f"{name}[{index}]" for index in range(size))


class Described(Strict):
    unit: str = ""
    """A label for tables and plots. Nothing is converted."""
    description: str = ""
    """What it means, for the catalogue and the dashboard."""


class Output(Described):
    """What an output of any kind of model may state."""

    bounds: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = Field(
        default=None,
        exclude_if=lambda bounds: bounds is None,  # An older client refuses the key.
    )
    """[low, high]: the output lies between them at all parameters and inputs. Proved intervals need them."""
    size: Annotated[Count, Field(le=MAX_ENTRIES)] = Field(default=1, exclude_if=lambda size: size == 1)
    """The number of entries of an array output. They are named `curve[0]`, `curve[1]` and so on."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.bounds and not 0 < self.bounds[1] - self.bounds[0] < math.inf:
            raise invalid(f"must be [low, high] with low < high and a finite difference, got {self.bounds}", "bounds")
        return self


class Parameter(Described):
    """A setting that a query chooses."""

    min: Number
    """The least value that a query may choose."""
    max: Number
    """The greatest. If it equals `min`, the parameter is a constant, which a query may leave out."""
    scale: Literal["linear", "log"] = "linear"
    """How training values, surface axes and sliders are spaced."""
    default: Number | list[Number] | None = None
    """The value for a query that leaves the parameter out."""
    size: Size = 1
    """The number of entries. A query gives all of them, or one number for all."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.min <= self.max:
            raise invalid(f"must be above min ({self.min:g}), or equal to it for a constant, got {self.max:g}", "max")
        if self.scale == "log" and self.min <= 0:
            raise invalid(f"must be positive on a log scale, got {self.min:g}", "min")
        if self.default is not None and (complaint := self.complaint(self.default)):
            raise invalid(complaint, "default")
        return self

    @property
    def constant(self) -> bool:
        return self.min == self.max

    @property
    def allowed(self) -> str:
        if self.constant:
            return f"the constant {self.min!r}"
        count = "a number" if self.size == 1 else f"one number or {self.size} numbers"
        return f"{count} from {self.min:.15g} to {self.max:.15g}"

    def complaint(self, value: float | list[float]) -> str:
        """Why `value` is not allowed; empty if it is."""
        entries = value if isinstance(value, list) else [value]
        if len(entries) not in (1, self.size):
            return f"must be {self.allowed}, got {len(entries)} numbers"
        for entry in entries:
            if not self.min <= entry <= self.max:
                return f"must be {self.allowed}, got {entry!r}"
        return ""
