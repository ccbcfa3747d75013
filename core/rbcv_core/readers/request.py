"""What the caller knows about the model and asks of the file."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from rbcv_core.readers.headers import NOISE, OUTPUT, VALUE, Names
from rbcv_core.readers.limits import refusal
from rbcv_core.readers.table import listing


@dataclass(frozen=True)
class Request:
    outputs: Sequence[str]
    parameters: Sequence[str]
    output: str | None
    column: str | None
    decimal: str | None

    @cached_property
    def value_headers(self) -> set[str]:
        return {*self.outputs, VALUE, *([self.column] if self.column else [])}

    @cached_property
    def names(self) -> Names:
        """Every header that means something."""
        return Names([*self.outputs, *self.parameters, NOISE, OUTPUT, VALUE, *([self.column] if self.column else [])])

    @cached_property
    def output_names(self) -> Names:
        return Names(self.outputs)

    def owner(self) -> str:
        """The output of values that the file does not name."""
        if self.output is not None:
            return self.output
        if len(self.outputs) == 1:
            return self.outputs[0]
        raise refusal(f"the file does not say which output it measures. Set `output` to one of {listing(self.outputs)}")
