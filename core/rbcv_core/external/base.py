"""What models outside rbcv share."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field

from rbcv_core.errors import BundleError, EvaluationError, UpstreamError
from rbcv_core.models.base import Bounded, Entries, Model
from rbcv_core.records import Array, Floats, Integers, Record

Run = Callable[[Floats, Floats], Floats]

_ROUND_OFF = 1e-9  # of an output's size: what another processor or library may change
_SINGLE_ROUND_OFF = 1e-5  # the same in single precision: some hundred units in the last place
_MOST_NUMBERS = 1 << 23  # of whole runs in memory at once, however few entries are wanted
_KEPT_SELECTIONS = 256


def round_off_share(values: Floats, double: float) -> float:
    """`double`, unless an output's values show that it was computed in single precision."""
    with np.errstate(over="ignore"):
        single = (values.astype(np.float32) == values).all() and (values % 1).any()
    return _SINGLE_ROUND_OFF if single else double


def _rows(parameters: Floats, draws: Floats, rows: slice) -> tuple[Floats, Floats]:
    return parameters[rows] if len(parameters) > 1 else parameters, draws[rows]


def _isolating(
    run: Run,
    instead: Callable[[EvaluationError, Floats, Floats], Floats],
    parameters: Floats,
    draws: Floats,
    again: Run | None = None,
) -> Floats:
    """`run`, with what `instead` gives for each sample that fails on its own. `again` runs a failed batch's halves."""
    try:
        return run(parameters, draws)
    except UpstreamError:
        raise
    except EvaluationError as error:
        if len(draws) <= 1:
            return instead(error, parameters, draws)
        found, halves = list[EvaluationError](), (slice(len(draws) // 2), slice(len(draws) // 2, None))

        def noting(error: EvaluationError, parameters: Floats, draws: Floats) -> Floats:
            found.append(error)
            return instead(error, parameters, draws)

        parts = [_isolating(again or run, noting, *_rows(parameters, draws, half)) for half in halves]
        if not found:  # The fault is the batch's, or a passing one.
            raise
        return np.concatenate(parts)


class Fingerprint(Record):
    """Every output at a few samples, as the build saw them."""

    parameters: Array
    draws: Array
    values: Array


class ExternalModel(Model):
    """It gives all its outputs at once, each value v within abs_tol + rel_tol |v| of the sample's exact value."""

    outputs: list[str]
    array_sizes: dict[str, int] = Field(default_factory=dict)  # of the outputs that are no scalars
    fingerprint: Fingerprint | None = None
    rel_tol: float = 0.0
    abs_tol: float = 0.0

    @cached_property
    def widths(self) -> dict[str, int]:
        return {name: self.array_sizes.get(name, 1) for name in self.outputs}

    @cached_property
    def _positions(self) -> Callable[[Entries], Integers]:
        """Where some entries stand in a run's results."""
        return functools.lru_cache(_KEPT_SELECTIONS)(
            lambda entries: np.array([self.by_label[label].column for label in entries], dtype=np.int64)
        )

    @property
    def cheap(self) -> bool:
        return False

    @property
    def batch_rows(self) -> int:
        """How many samples one call of the user's model takes at most."""
        return 1

    @property
    def own_concurrency(self) -> int | None:
        """How many samples `run` has in flight at once, if it sees to that itself and must not be run in parallel."""
        return None

    def unbatched(self) -> Self:
        """The model with `batch_rows` of 1."""
        return self

    def for_one_job(self) -> Self:
        """The model as each of a build's parallel jobs runs it."""
        return self

    def recalling(self) -> Run:
        """`run`, for a search of the samples at fault in a batch. A dear model does not run a sample twice in it."""
        return self.run

    @abstractmethod
    def run(self, parameters: Floats, draws: Floats) -> Floats:
        """Shape (samples, all entries). A failure is an `EvaluationError` that shows its input."""

    def table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Floats:
        return self.through(self.recalling(), entries, parameters, draws)

    def bounded_table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Bounded:
        values = self.table(entries, parameters, draws, size)
        return Bounded(values, self.bounds(values))

    def bounds(self, values: Floats) -> Floats:
        """How far the exact values may be from these."""
        return self.tolerance(values)

    def tolerance(self, values: Floats) -> Floats:
        return self.abs_tol + self.rel_tol * np.abs(values)

    def disagreement(self, first: Floats, second: Floats) -> float:
        """The largest difference between two runs on the same samples that the tolerance does not explain, or 0."""
        round_off = np.array([round_off_share(column, _ROUND_OFF) * np.abs(column).max() for column in first.T])
        with np.errstate(all="ignore"):
            gaps = np.where(np.isfinite(second), np.abs(first - second), np.inf)
            allowed = self.tolerance(first) + self.tolerance(second) + round_off
        return float(gaps.max(where=np.isinf(gaps) | (gaps > allowed), initial=0.0))

    def attempt(self, entries: Entries, parameters: Floats, draws: Floats) -> Floats:
        return self.attempt_all(parameters, draws)[:, self._positions(entries)]

    def attempt_all(self, parameters: Floats, draws: Floats) -> Floats:
        """As `run`, with NaN for each sample that fails on its own."""
        nothing, step = np.full((1, len(self.by_label)), np.nan), self.own_concurrency or self.batch_rows
        pieces = (_rows(parameters, draws, slice(start, start + step)) for start in range(0, len(draws), step))
        run = self.recalling()
        return np.concatenate([nothing[:0], *(_isolating(run, lambda *_: nothing, *piece) for piece in pieces)])

    def why_undefined(self, entries: Entries, parameters: Floats, draws: Floats) -> str:
        try:
            self.run(parameters, draws)
        except EvaluationError as error:
            return str(error)
        return super().why_undefined(entries, parameters, draws)

    def through(self, run: Run, entries: Entries, parameters: Floats, draws: Floats) -> Floats:
        """`table`, by another way to `run`."""

        def stand_in(error: EvaluationError, parameters: Floats, draws: Floats) -> Floats:
            if not self.domain.excused(entries, parameters, draws, np.ones(1, dtype=bool))[0]:
                raise error
            return self.run(parameters, self.domain.centre)

        values, positions = np.empty((len(draws), len(entries))), self._positions(entries)
        step = self.batch_rows * max(1, _MOST_NUMBERS // (self.batch_rows * len(self.by_label)))
        for start in range(0, len(draws), step):
            rows = slice(start, start + step)
            # A build recalls single samples, but would pay for the pieces of a batch again.
            results = _isolating(
                run, stand_in, *_rows(parameters, draws, rows), self.run if self.batch_rows > 1 else run
            )
            results.take(positions, axis=1, out=values[rows], mode="clip")  # Any other mode copies once more.
        if np.count_nonzero(missing := np.isnan(values)):
            for sample in np.flatnonzero(self.domain.excused(entries, parameters, draws, missing.max(axis=1))):
                values[sample] = self.run(parameters[[sample % len(parameters)]], self.domain.centre)[0, positions]
        return self.finite(values, entries, parameters, draws)

    def failure(self, reason: str, parameters: Floats, draws: Floats, sample: int) -> EvaluationError:
        return EvaluationError(f"the model failed at {self.space.describe(parameters, draws, sample)}: {reason}")

    def require_unchanged(self) -> None:
        """The bank's means belong to the model that was built: with any other, no interval would hold."""
        known = self.fingerprint
        if known and (gap := self.disagreement(known.values, self.run(known.parameters, known.draws))):
            raise BundleError(
                f"the model has changed since the build: it returns other values, by up to {gap:.2g}; build it again"
            )
