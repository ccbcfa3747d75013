"""What the caller knows about the model and asks of the file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from rbcv_core.contract.variables import entry_labels
from rbcv_core.errors import shown
from rbcv_core.readers.headers import NOISE, OUTPUT, VALUE, Names, indexed
from rbcv_core.readers.limits import refusal
from rbcv_core.readers.table import Cell, listing


@dataclass(frozen=True)
class Request:
    outputs: Sequence[str]
    arrays: Mapping[str, int]  # the sizes of the outputs that are arrays
    parameters: Sequence[str]
    output: str | None
    column: str | None
    decimal: str | None

    @cached_property
    def measurable(self) -> dict[str, str]:
        """The output of each name that values may have: an output's own, or an entry's."""
        entries = {label: name for name, size in self.arrays.items() for label in entry_labels(name, size)}
        return {name: name for name in self.outputs} | entries

    def wants(self, name: str) -> bool:
        return self.output in (None, name, self.measurable.get(name, name))

    def entry_fault(self, cell: Cell) -> str | None:
        """Why a name such as `curve(3)` or `curve[99]` is no entry's. Its index must not pass for an array's unit."""
        stem = indexed(cell)
        if stem is None or any(name != self.measurable[name] for name in self.output_names.match(cell)[0]):
            return None
        for name in self.output_names.match(stem)[0]:
            if name in self.arrays:
                last = f"{name}[{self.arrays[name] - 1}]"
                return f"{shown(cell)} is no entry of {name!r}. Write {name}[0] to {last}, or {name} for whole readings"
        return None

    @cached_property
    def value_headers(self) -> set[str]:
        return {*self.measurable, VALUE, *([self.column] if self.column else [])}

    @cached_property
    def names(self) -> Names:
        """Every header that means something."""
        return Names([*self.measurable, *self.parameters, NOISE, OUTPUT, VALUE, *filter(None, [self.column])])

    @cached_property
    def output_names(self) -> Names:
        return Names(self.measurable)

    def owner(self) -> str:
        """The output of values that the file does not name."""
        if self.output is not None:
            return self.output
        if len(self.outputs) == 1:
            return self.outputs[0]
        raise refusal(f"the file does not say which output it measures. Set `output` to one of {listing(self.outputs)}")
