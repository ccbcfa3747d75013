"""A model that is a Python function."""

import keyword
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from rbcv_core.deadline import checkpoint
from rbcv_core.errors import EvaluationError
from rbcv_core.external import results
from rbcv_core.external.base import ExternalModel
from rbcv_core.external.code import Code
from rbcv_core.external.rows import check_rows
from rbcv_core.models.base import Entries
from rbcv_core.records import Floats, Integers
from rbcv_core.variables.expressions import Expression
from rbcv_core.variables.space import Space
from rbcv_core.variables.spelling import folded

BATCH_ROWS = 1024
_LOADING_REACH = 3.0  # Standard deviations: a stored model is tried only where its build's draws surely fell.
# A user's function need not be thread-safe, so a process calls one function at a time.
_locks: dict[int, threading.Lock] = {}


def argument_name(name: str) -> str:
    """A variable's name as Python stores it in a signature. A keyword such as `lambda` becomes `lambda_`."""
    return folded(name) + "_" * keyword.iskeyword(name)


def variables_behind(space: Space, arguments: list[str]) -> set[str]:
    """The parameters and inputs among `arguments`, and those that the definitions among them use."""
    meanings = {name: space.scope[name] for name in arguments}
    return set().union(*(found.names if isinstance(found, Expression) else [name] for name, found in meanings.items()))


class PythonModel(ExternalModel):
    """The function takes parameters, inputs and definitions by name: numbers and vectors, or batches of them."""

    kind: Literal["python"] = "python"
    code: Code
    arguments: list[str]
    vectorised: bool
    singly: bool = False  # A vectorised function gets batches of one row, so that its rows need no check.
    checked: bool = False  # Whether the build read labels and checked rows. Those of format 1 did neither.

    @cached_property
    def _function(self) -> Callable[..., Any]:
        return self.code.load()

    @cached_property
    def _reader(self) -> results.Reader:
        return results.Reader(self.widths)

    @cached_property
    def _variables(self) -> set[str]:
        return variables_behind(self.space, self.arguments)

    @cached_property
    def _definitions(self) -> dict[str, Expression]:
        return {name: found for name in self.arguments if isinstance(found := self.space.scope[name], Expression)}

    @property
    def batch_rows(self) -> int:
        return BATCH_ROWS if self.vectorised and not self.singly else 1

    def unbatched(self) -> Self:
        return self.replaced(singly=True)

    def columns(self, entries: Entries) -> Integers:
        return self.space.columns_of(self._variables)

    def require_unchanged(self) -> None:
        self.code.checked_folder()
        super().require_unchanged()
        _ = self.fault  # Found now, so that no query pays for it.

    @cached_property
    def fault(self) -> str | None:
        """Why today's build would refuse or read otherwise a function that was stored unchecked."""
        if self.checked or not (known := self.fingerprint):
            return None
        today = self.replaced(checked=True)
        try:
            if today.disagreement(known.values, today.run(known.parameters, known.draws)):
                return "the build read the function's results by position, against their labels"
            if self.vectorised and (evidence := check_rows(today, _LOADING_REACH).evidence):
                return f"a row's value depends on the other rows of its batch: {evidence}"
        except EvaluationError as error:
            return str(error)
        return None

    @property
    def why_unbounded(self) -> str:
        return f"{self.fault} (build the model again)"

    def bounds(self, values: Floats) -> Floats:
        return np.full_like(values, np.inf) if self.fault else super().bounds(values)

    def run(self, parameters: Floats, draws: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self.space.values(parameters, draws, self._variables)
            values |= {name: expression.evaluate(values) for name, expression in self._definitions.items()}
        if (sample := self.space.first_invalid(values)) is not None:
            raise self.failure("an input has no value", parameters, draws, sample)
        columns = {
            argument_name(name): np.broadcast_to(values[name], (len(draws), values[name].shape[1]))
            for name in self.arguments
        }
        table, function = np.empty((len(draws), self._reader.total)), self._function

        lock = _locks.setdefault(id(function), threading.Lock())

        def fill(start: int, stop: int) -> None:
            if self._reader.is_ambiguous(stop - start):
                middle = next(end for end in range(stop - 1, start, -1) if not self._reader.is_ambiguous(end - start))
                fill(start, middle)
                fill(middle, stop)
                return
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
                result = result if self.checked else results.without_labels(result)
                table[start:stop] = self._reader.read(result, stop - start)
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
