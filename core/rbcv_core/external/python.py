"""A model that is a Python function."""

import threading
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np

from rbcv_core.deadline import checkpoint
from rbcv_core.external.base import ExternalModel
from rbcv_core.external.code import Code
from rbcv_core.records import Floats, Integers

_BATCH_ROWS = 1024
# A user's function need not be thread-safe, so a process calls one function at a time.
_locks: dict[int, threading.Lock] = {}


class PythonModel(ExternalModel):
    """The function takes parameters and inputs by name: numbers and vectors, or if vectorised a batch of each."""

    kind: Literal["python"] = "python"
    code: Code
    arguments: list[str]
    vectorised: bool

    @cached_property
    def _function(self) -> Callable[..., Any]:
        return self.code.load()

    @property
    def batch_rows(self) -> int:
        return _BATCH_ROWS if self.vectorised else 1

    def columns(self, output: str) -> Integers:
        return self.space.columns_of(self.arguments)

    def require_unchanged(self) -> None:
        self.code.checked_folder()
        super().require_unchanged()

    def run(self, parameters: Floats, draws: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self.space.values(parameters, draws, self.arguments)
        columns = {name: np.broadcast_to(values[name], (len(draws), values[name].shape[1])) for name in self.arguments}
        table, function = np.empty((len(draws), len(self.outputs))), self._function

        lock = _locks.setdefault(id(function), threading.Lock())

        def fill(start: int, stop: int) -> None:
            checkpoint()
            while not lock.acquire(timeout=0.1):  # Another query's call may hang.
                checkpoint()
            try:
                try:
                    result = function(**{name: self._argument(column[start:stop]) for name, column in columns.items()})
                finally:
                    lock.release()
            except (Exception, SystemExit) as error:
                reason = f"{self.code.function} raised {type(error).__name__}: {error}"
                if isinstance(error, ImportError):
                    reason += " (import your own modules at the top of the file, not inside the function)"
                if stop - start > 1:  # Halve the batch to find the sample at fault.
                    fill(start, (start + stop) // 2)
                    fill((start + stop) // 2, stop)
                    reason += f" (only in a batch of {stop - start}; if it takes one sample, set vectorised = false)"
                raise self.failure(reason, parameters, draws, start) from error
            try:
                table[start:stop] = self._table(result, stop - start)
            except (ValueError, TypeError) as error:
                raise self.failure(f"{self.code.function} returned {error}", parameters, draws, start) from None

        for start in range(0, len(draws), self.batch_rows):
            fill(start, min(start + self.batch_rows, len(draws)))
        return table

    def _argument(self, rows: Floats) -> Any:
        """A copy, which the function may change."""
        if self.vectorised:
            return (rows[:, 0] if rows.shape[1] == 1 else rows).copy()
        return float(rows[0, 0]) if rows.shape[1] == 1 else rows[0].copy()

    def _table(self, result: Any, count: int) -> Floats:
        """From a mapping by output, a tuple in the outputs' order, or an array with the outputs last."""
        width = len(self.outputs)
        if isinstance(result, Mapping):
            if missing := [name for name in self.outputs if name not in result]:
                raise ValueError(f"the keys {list(result)}, without {missing}")
            result = tuple(result[name] for name in self.outputs)
        if isinstance(result, tuple) and len(shapes := {np.shape(part) for part in result}) > 1:
            raise ValueError(f"outputs of the shapes {sorted(shapes)}; give each one value for each sample")
        table = np.asarray(result)
        if table.dtype.kind not in "fiub":
            raise ValueError(f"{result!r:.60}, which is not made of real numbers")
        if any(map(np.ma.is_masked, result if isinstance(result, tuple) else [result])):
            table = np.ma.array(result, dtype=np.float64).filled(np.nan)  # What lies under a mask is no value.
        table = table.T if isinstance(result, tuple) else table
        if table.size != count * width or (count > 1 and len(table) != count):
            raise ValueError(f"shape {np.shape(result)} for {count} sample(s) of {width} output(s)")
        return table.reshape(count, width).astype(np.float64)
