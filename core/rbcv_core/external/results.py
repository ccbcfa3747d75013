"""Reads what a user's function returns: by label where it has labels, and otherwise by position.

Libraries such as pandas and xarray are known by their attributes, so that none is imported.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rbcv_core.records import Floats


class _Labels(NamedTuple):
    names: list[Any]
    pick: Callable[[str], Any]


def is_ambiguous(count: int, outputs: Sequence[str]) -> bool:
    """Whether a table for `count` samples is square, so that nothing tells its samples from its outputs."""
    return count == len(outputs) > 1


def read(result: Any, outputs: Sequence[str], count: int) -> list[Floats]:
    """One array of shape (count,) for each output; `count` must not be ambiguous.

    A `ValueError` says what was returned instead.
    """
    if labels := _naming(result, outputs):
        return [_column(labels.pick(name), name, count) for name in outputs]
    if isinstance(result, list | tuple):
        if len(result) == count and _naming(result[0], outputs):  # a labelled result for each sample
            return list(np.hstack([read(row, outputs, 1) for row in result]))
        # Arithmetic hands a Series's name on, so such names are too weak to read by, but enough to raise a doubt.
        names = [str(getattr(part, "name", "")) for part in result[: len(outputs)]]
        if names != list(outputs) and set(names) == set(outputs):
            raise ValueError(f"arrays named {names} for the outputs {list(outputs)}; reorder them, or return a dict")
    table, width = _numbers(result), len(outputs)
    if table.size == count * width:
        if count == 1 or len(table) == count:
            return list(table.reshape(count, width).T)
        if len(table) == width:
            return list(table.reshape(width, count))
    raise ValueError(f"shape {table.shape} for {count} sample(s) of {width} output(s)")


def without_labels(result: Any) -> Any:
    """A result as it was read when format-1 bundles were built, when only a mapping's labels counted."""
    if isinstance(result, list | tuple):
        return [without_labels(part) for part in result]
    return np.asanyarray(result) if hasattr(result, "__array__") and not isinstance(result, Mapping) else result


def _naming(result: Any, outputs: Sequence[str]) -> _Labels | None:
    """The labels that name every output; None if the result is to be read by position.

    That is so for a sequence or table whose labels say nothing about the outputs, or differ from them only in case.
    """
    if isinstance(result, float):
        return None
    found = list(_labels(result, outputs))
    for labels in found:
        if all(name in labels.names for name in outputs):
            return labels
    wanted = [name.casefold() for name in outputs]
    for labels in found:
        given = [str(name).casefold() for name in labels.names]
        if not _has_positions(result) or (given != wanted and not set(given).isdisjoint(wanted)):
            missing = [name for name in outputs if name not in labels.names]
            raise ValueError(f"the labels {labels.names!s:.300}, without {missing} of the outputs {list(outputs)}")
    return None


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


def _column(part: Any, output: str, count: int) -> Floats:
    values = _numbers(part)
    if values.size != count or (count > 1 and count not in values.shape):
        raise ValueError(f"shape {values.shape} as {output!r}, for {count} sample(s)")
    return values.reshape(count)


def _numbers(result: Any) -> Floats:
    parts = result if isinstance(result, list | tuple) else [result]
    if len(shapes := {np.shape(part) for part in parts}) > 1:
        raise ValueError(f"outputs of the shapes {sorted(shapes)}; give each one value for each sample")
    table = np.asarray(result)
    if table.dtype.kind not in "fiub":
        raise ValueError(f"{result!r:.60}, which is not made of real numbers")
    if any(map(np.ma.is_masked, parts)):
        return np.asarray(np.ma.array(result, dtype=np.float64).filled(np.nan))  # What lies under a mask is no value.
    return table.astype(np.float64)
