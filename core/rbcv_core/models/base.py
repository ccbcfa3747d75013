"""What every model offers."""

import re
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from rbcv_core.contract.variables import entry_labels
from rbcv_core.deadline import checkpoint
from rbcv_core.errors import EvaluationError, QueryError, unknown
from rbcv_core.models.domain import MAX_UNDEFINED, Domain
from rbcv_core.records import Flags, Floats, Integers, Record
from rbcv_core.variables.expressions import Expression
from rbcv_core.variables.features import Features
from rbcv_core.variables.space import Space
from rbcv_core.variables.spelling import as_declared


class Bounded(NamedTuple):
    """Values, and how far the truth can be from each. An infinite bound means that there is no proof."""

    values: Floats
    bounds: Floats


class Entry(NamedTuple):
    output: str
    place: int  # within the output
    column: int  # among all of the model's entries


Shape = Literal["smooth", "kinked", "jumping", "unknown"]


Entries = tuple[str, ...]
"""Labels of scalars that a model gives: an output's name, or `curve[3]` for an entry of an array output."""


class Model(Record):
    """A batch function of parameters (samples or 1, p) and standard normal draws (samples, d). A run gives all outputs.

    A surrogate comes in nested sizes. An exact model has the one size 0, and bounds of zero.
    """

    space: Space
    max_undefined: float = MAX_UNDEFINED  # the probability that answers may leave out
    undefined_at: list[list[float]] = Field(default_factory=list)  # draws at which the build met unread failures

    @property
    @abstractmethod
    def widths(self) -> Mapping[str, int]:
        """How many entries each output has."""

    @abstractmethod
    def table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Floats:
        """Shape (samples, entries), from one run for each sample and without the work of a bound."""

    def bounded_table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Bounded:
        values = self.table(entries, parameters, draws, size)
        return Bounded(values, np.zeros_like(values))

    @property
    def cheap(self) -> bool:
        """Whether runs take microseconds, so that a default budget may grow with a query's size."""
        return True

    @property
    def free_size(self) -> int | None:
        """A size that stands in for the others at no cost, so that a budget counts only their runs."""
        return None

    @property
    def why_unbounded(self) -> str:
        """What an infinite bound means, for a warning."""
        return "coercivity is not proved"

    def require_unchanged(self) -> None:
        """Raise `BundleError` if something outside the bundle is no longer as it was at the build."""

    @property
    def sizes(self) -> dict[int, float]:
        """Each size on offer, ascending, with its error bound relative to the other sizes'."""
        return {0: 0.0}

    def cost(self, entries: Entries, size: int, *, bounded: bool) -> float:
        """The work of one sample, relative to other sizes of this model."""
        return 1.0

    def features(self, entries: Entries) -> Features | None:
        """Where the entries jump, bend or grow steeply; None if the model cannot be read."""
        return None

    def limits(self, entries: Entries, row: Floats | None = None) -> list[Expression]:
        """Margins that are positive where the entries may be undefined: at a row of parameters, or at any."""
        return []

    def constant(self, entries: Entries, row: Floats) -> Flags:
        """Which entries are read to have the same true value at every draw, at one row of parameters."""
        return np.zeros(len(entries), dtype=bool)

    @cached_property
    def domain(self) -> Domain:
        return Domain(self)

    @cached_property
    def input_formulas(self) -> dict[str, "Model"]:
        """What `input_formula` has made, so that each finds its undefined part once."""
        return {}

    def attempt(self, entries: Entries, parameters: Floats, draws: Floats) -> Floats:
        """As `table` at the largest size, but with no stand-in and no error where there is no finite value."""
        return self.table(entries, parameters, draws, max(self.sizes))

    def fails(self, entries: Entries, parameters: Floats, draws: Floats) -> Flags:
        """At which samples some entry is undefined."""
        return np.asarray(~np.isfinite(self.attempt(entries, parameters, draws)).all(axis=1))

    def why_undefined(self, entries: Entries, parameters: Floats, draws: Floats) -> str:
        """For samples of which one has no value: what fails, and at which inputs."""
        return self._not_finite(self.attempt(entries, parameters, draws), entries, parameters, draws)

    def formulas(self, entries: Entries) -> list[Expression]:
        """Those that can be read: the entries' own, or their coefficients'."""
        return []

    def enclosure(self, entries: Entries, row: Floats) -> tuple[Floats, Floats]:
        """Values that the true entries are read to stay between, at one row of parameters."""
        return np.full(len(entries), -np.inf), np.full(len(entries), np.inf)

    def columns(self, entries: Entries) -> Integers:
        """The columns of the draws on which the entries can depend."""
        return np.arange(self.space.dimension)

    def shape(self, entries: Entries) -> Shape:
        if (features := self.features(entries)) is None:
            return "unknown"
        return "jumping" if features.jumps else "kinked" if features.groups else "smooth"

    def approximate(self, entry: str, parameters: Floats, draws: Floats, size: int) -> Floats:
        """One column of `table`."""
        return self.table((entry,), parameters, draws, size)[:, 0]

    def evaluate(self, entry: str, parameters: Floats, draws: Floats, size: int) -> Bounded:
        """One column of `bounded_table`."""
        values, bounds = self.bounded_table((entry,), parameters, draws, size)
        return Bounded(values[:, 0], bounds[:, 0])

    @cached_property
    def output_entries(self) -> dict[str, Entries]:
        """By output."""
        return {name: entry_labels(name, width) for name, width in self.widths.items()}

    @cached_property
    def by_label(self) -> dict[str, Entry]:
        """Every entry, output after output."""
        listed = ((label, name, i) for name, labels in self.output_entries.items() for i, label in enumerate(labels))
        return {label: Entry(name, index, column) for column, (label, name, index) in enumerate(listed)}

    def entries_named(self, name: str | None, field: str = "output") -> Entries:
        """Those of an output, by default the first; or the one entry that `name` picks."""
        if (name := next(iter(self.widths)) if name is None else name) in self.output_entries:
            return self.output_entries[name]
        match = re.fullmatch(r"(.+?)\s*\[\s*(-?[0-9]{1,9})\s*\]", name[:200])
        if (output := as_declared(match[1] if match else name, self.widths)) not in self.widths:
            complaint = unknown("output", output, self.widths)
            raise QueryError(f"{field}: {complaint}", field, name, ", ".join(self.widths))
        if not match:
            return self.output_entries[output]
        if not 0 <= int(match[2]) < self.widths[output]:
            allowed = f"{output}[0] to {output}[{self.widths[output] - 1}]"
            raise QueryError(f"{field}: choose an entry from {allowed}, got {name!r}", field, name, allowed)
        return (self.output_entries[output][int(match[2])],)

    def output_named(self, name: str | None, field: str = "output") -> str:
        """The label of the scalar that `name` picks; without a name, the model's first."""
        first, *others = self.entries_named(name, field)
        if others and name is not None:
            allowed = f"{first} to {others[-1]}"
            message = f"{name!r} is an array: choose an entry from {allowed}, or ask for a field"
            raise QueryError(f"{field}: {message}", field, name, allowed)
        return first

    def finite(self, values: Floats, entries: Entries, parameters: Floats, draws: Floats, hint: str = "") -> Floats:
        """Return `values`, (samples, entries), or raise at one that is not finite: dropping it would bias a mean."""
        checkpoint()  # Every batch of every model passes here.
        good = np.isfinite(values)
        if np.count_nonzero(good) == good.size:
            return values
        raise EvaluationError(
            f"{self._not_finite(values, entries, parameters, draws)}. "
            f"{hint}The model must be finite wherever its inputs can fall: "
            "narrow a range, or use a bounded law such as truncated_normal"
        )

    def _not_finite(self, values: Floats, entries: Entries, parameters: Floats, draws: Floats) -> str:
        sample, column = divmod(int(np.argmin(np.isfinite(values))), len(entries))
        value = values.reshape(len(values), -1)[sample, column]
        return f"output {entries[column]!r} is {value} at {self.space.describe(parameters, draws, sample)}"
