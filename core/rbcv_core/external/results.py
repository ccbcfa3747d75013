"""Reads what a user's function returns: by label where it has labels, and otherwise by position.

Libraries such as pandas and xarray are known by their attributes, so that none is imported.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rbcv_core.contract.variables import entry_labels
from rbcv_core.records import Floats


class _Labels(NamedTuple):
    names: list[Any]
    pick: Callable[[str], Any]


class Reader:
    """Reads the results of a function whose outputs have these `widths`, in this order."""

    def __init__(self, widths: Mapping[str, int]) -> None:
        self.widths, self.outputs, self.total = widths, list(widths), sum(widths.values())
        self._entries = {name: entry_labels(name, width) for name, width in widths.items()}
        self._scalars = self.total == len(widths)
        self._lengths = {self.total, len(widths), *widths.values()} - {1}

    def is_ambiguous(self, count: int) -> bool:
        """Whether another axis of a result may have the length `count`, so that nothing tells it from the samples'."""
        return count in self._lengths

    def read(self, result: Any, count: int) -> Floats:
        """Shape (count, entries); `count` must not be ambiguous. A `ValueError` says what was returned instead."""
        if labels := self._naming(result):
            return np.hstack([self._picked(labels, name, count) for name in self.outputs])
        if isinstance(result, list | tuple):
            if len(result) == count and self._is_row(result[0], count):
                return np.vstack([self.read(row, 1) for row in result])
            # Arithmetic hands a Series's name on, so such names are too weak to read by, but enough to raise a doubt.
            names = [str(getattr(part, "name", "")) for part in result[: len(self.outputs)]]
            if names != self.outputs and set(names) == set(self.outputs):
                raise ValueError(f"arrays named {names} for the outputs {self.outputs}; reorder them, or return a dict")
            if (count > 1 or not self._scalars) and len(result) == len(self.outputs):
                parts = zip(result, self.widths.items(), strict=True)
                return np.hstack([_block(part, name, count, width) for part, (name, width) in parts])
        return self._by_position(_numbers(result), count)

    def _is_row(self, first: Any, count: int) -> bool:
        """Whether the first item of a list of `count` is one sample's whole result, with labels or with parts."""
        parted = not self._scalars and isinstance(first, list | tuple) and len(first) == len(self.outputs)
        return parted or bool(self._naming(first))

    def _by_position(self, table: Floats, count: int) -> Floats:
        outputs, width = len(self.outputs), self.total // len(self.outputs)
        if self._scalars and table.size == count * outputs:
            if count == 1 or len(table) == count:
                return table.reshape(count, outputs)
            if len(table) == outputs:
                return table.reshape(outputs, count).T
        if (found := _arranged(table, count, self.total)) is not None:
            return found
        stacked = set(self.widths.values()) == {width}  # as `solve_ivp` gives a state's components
        if stacked and (found := _arranged(table, count, outputs, width)) is not None:
            return found.reshape(count, self.total)
        complaint = f"shape {table.shape} for {count} sample(s) of {outputs} output(s)"
        if not self._scalars:
            complaint += f" of the sizes {list(self.widths.values())!s:.100}; return a dict, or one array for each"
        raise ValueError(complaint)

    def _picked(self, labels: _Labels, name: str, count: int) -> Floats:
        if self._scalars or name in labels.names:
            return _block(labels.pick(name), name, count, self.widths[name])
        return np.hstack([_block(labels.pick(entry), entry, count, 1) for entry in self._entries[name]])

    def _naming(self, result: Any) -> _Labels | None:
        """The labels that name every output, or each of its entries; None if the result is to be read by position.

        That is so for a sequence or table whose labels say nothing about the outputs, or differ from them only in case.
        """
        if isinstance(result, float):
            return None
        found = list(_labels(result, self.outputs))
        for labels in found:
            if not self._missing(labels):
                return labels
        for labels in found:
            given, wanted = ([str(name).casefold() for name in names] for names in (labels.names, self.outputs))
            related = not {name.partition("[")[0] for name in given}.isdisjoint(wanted)
            if not _has_positions(result) or (given != wanted and related):
                missing = self._missing(labels)
                raise ValueError(f"the labels {labels.names!s:.300}, without {missing} of the outputs {self.outputs}")
        return None

    def _missing(self, labels: _Labels) -> list[str]:
        given = {name for name in labels.names if isinstance(name, str)}
        return [name for name, entries in self._entries.items() if name not in given and not given.issuperset(entries)]


def without_labels(result: Any) -> Any:
    """A result as it was read when format-1 bundles were built, when only a mapping's labels counted."""
    if isinstance(result, list | tuple):
        return [without_labels(part) for part in result]
    return np.asanyarray(result) if hasattr(result, "__array__") and not isinstance(result, Mapping) else result


def _labels(result: Any, outputs: Sequence[str]) -> Iterator[_Labels]:
    """Each set of labels that the result has: a table may have one on each axis."""
    if fields := _fields(result):
        yield _Labels(list(fields), result.__getitem__)
    elif isinstance(result, Mapping):
        yield _Labels(list(result), result.__getitem__)
    elif hasattr(result, "__array__") and not dataclasses.is_dataclass(result):
        if hasattr(result, "columns"):  # a data frame; Arrow keeps the names apart
            yield _Labels(list(getattr(result, "column_names", result.columns)), result.__getitem__)
        if hasattr(result, "coords"):  # xarray
            for axis, coordinate in result.coords.items():
                if coordinate.ndim == 1:
                    yield _Labels(coordinate.values.tolist(), partial(_selected, result, axis))
        elif hasattr(result, "loc"):  # the index of pandas
            yield _Labels(list(result.index), result.loc.__getitem__)
    elif hasattr(result, "keys") and hasattr(result, "__getitem__"):
        yield _Labels(list(result.keys()), result.__getitem__)
    else:
        stored = getattr(result, "_fields", ()) or getattr(result, "__dict__", ()) or getattr(result, "__slots__", ())
        names = [name for name in stored if not name.startswith("_")]
        # A property is a label too; a method, such as a tuple's `count`, is not.
        names += [name for name in outputs if name not in names and not callable(getattr(result, name, callable))]
        if names:
            yield _Labels(names, partial(getattr, result))


def _selected(array: Any, axis: str, name: str) -> Any:
    coordinate = array.coords[axis]
    return array.isel({coordinate.dims[0]: coordinate.values == name})


def _fields(result: Any) -> tuple[str, ...] | None:
    """Those of a structured array or record."""
    return getattr(getattr(result, "dtype", None), "names", None)


def _has_positions(result: Any) -> bool:
    ordered = isinstance(result, Sequence) or hasattr(result, "__array__")
    return ordered and not isinstance(result, Mapping) and not _fields(result)


def _block(part: Any, output: str, count: int, width: int) -> Floats:
    """One output's values, (count, width)."""
    values = _numbers(part)
    if (found := _arranged(values, count, width)) is None:
        size = f" of size {width}" if width > 1 else ""
        raise ValueError(f"shape {values.shape} as {output!r}{size}, for {count} sample(s)")
    return found


def _arranged(values: Floats, *shape: int) -> Floats | None:
    """`values` transposed to `shape`, axes of length 1 apart; None unless there is exactly one way to do that."""
    values, lengths = values.squeeze(), [length for length in shape if length != 1]
    if sorted(values.shape) != sorted(lengths) or len(set(lengths)) < len(lengths):
        return None
    return values.transpose([values.shape.index(length) for length in lengths]).reshape(shape)


def _numbers(result: Any) -> Floats:
    parts = result if isinstance(result, list | tuple) else [result]
    if len(shapes := {np.shape(part) for part in parts}) > 1:
        raise ValueError(f"outputs of the shapes {sorted(shapes)}; give each one value for each sample")
    table = np.asarray(result)
    if table.dtype.kind not in "fiub":
        raise ValueError(f"{result!r:.60}, which is not made of real numbers")
    if any(map(np.ma.is_masked, parts)):
        return np.asarray(np.ma.array(result, dtype=np.float64).filled(np.nan))  # What lies under a mask is no value.
    return table.astype(np.float64, copy=False)
