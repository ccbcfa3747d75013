"""Checks that a vectorised function gives each row of a batch a value that the other rows do not change.

One full batch is evaluated. Then some of its rows are evaluated again: alone, and shuffled into smaller batches.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbcv_core.errors import EvaluationError
from rbcv_core.external.base import ExternalModel, round_off_share
from rbcv_core.records import Floats, Integers
from rbcv_core.variables.space import Space

_ALONE = 32  # Only a row on its own shows what nearly every batch has in common, such as `np.any(x > 0)`.
_REGROUPED = 480
_GROUP = 100  # Several groups, since the one that holds the batch's extreme row has the same maximum.
_EXTREME_ENTRIES = 8  # whose extreme rows go alone. They are spread over all, and leave room for the inputs'.
REPEATED_ROWS = _ALONE + _REGROUPED

# BLAS sums in an order that depends on the batch's size. That may move a value by this share of its size, and, after
# cancellation or an ill-conditioned solve, by this share of the output's spread.
_OF_SIZE, _OF_SPREAD = 1e-12, 1e-9


class RowCheck(NamedTuple):
    evidence: str | None  # that a row's value depends on its batch
    seconds: float  # for one row of a full batch


def check_rows(model: ExternalModel, reach: float) -> RowCheck:
    """Try rows that lie up to `reach` standard deviations out."""
    generator = np.random.default_rng(0)
    parameters, draws = _samples(model.space, model.batch_rows, reach, generator)
    start = time.perf_counter()
    whole = model.attempt_all(parameters, draws)
    seconds = (time.perf_counter() - start) / len(whole)
    return RowCheck(_evidence(model, parameters, draws, whole, generator), seconds)


def _evidence(
    model: ExternalModel, parameters: Floats, draws: Floats, whole: Floats, generator: np.random.Generator
) -> str | None:
    spread = whole[:, :: -(-whole.shape[1] // _EXTREME_ENTRIES)]
    groups = list(_groups(model.space, np.hstack([spread, parameters, draws[:, :_ALONE]]), generator))
    tables = []
    for group in groups:
        try:
            run = model.run if np.isfinite(whole[group]).all() else model.attempt_all
            tables.append(run(parameters[group], draws[group]))
        except EvaluationError as error:
            return f"in a batch of {len(group)}, but not in one of {len(whole)}, {error}"
    rows, again = np.concatenate(groups), np.concatenate(tables)
    first = whole[rows]
    with np.errstate(all="ignore"):
        allowed = model.tolerance(first) + model.tolerance(again) + _round_off(whole)[rows]
        both = np.isfinite(first) & np.isfinite(again)
        # A row that is not finite in either batch is left to the build, which reports it if a draw falls there.
        gaps = np.where(both, np.abs(first - again), np.where(np.isfinite(first) == np.isfinite(again), 0, np.inf))
        faulty = np.where(both, gaps > allowed, gaps > 0)
    if not faulty.any():
        return None
    index, column = np.unravel_index(np.argmax(np.where(faulty, gaps, 0)), gaps.shape)
    size = np.repeat([len(group) for group in groups], [len(group) for group in groups])[index]
    return (
        f"at {model.space.describe(parameters, draws, rows[index])}, {list(model.by_label)[column]!r} is "
        f"{first[index, column]:.12g} in a batch of {len(whole)} and {again[index, column]:.12g} in a batch of {size}, "
        f"a difference of {gaps[index, column]:.2g}"
    )


def _samples(space: Space, count: int, reach: float, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """Parameters that reach their ranges' ends. Each row to be regrouped has one draw spread evenly over the reach."""
    parameters = space.from_unit(generator.uniform(-0.1, 1.1, (count, space.parameter_count)).clip(0, 1))
    draws = generator.standard_normal((count, space.dimension))
    if space.dimension:
        rows = np.arange(_REGROUPED)
        draws[rows, rows % space.dimension] = reach * (1 - 2 * rows / _REGROUPED)
    return parameters, draws


def _groups(space: Space, table: Floats, generator: np.random.Generator) -> Iterator[Integers]:
    """The rows of each smaller batch. Those where a column of `table` is extreme are the first to go alone."""
    extremes = np.column_stack([table.argmin(axis=0), table.argmax(axis=0)]).ravel()
    alone = list(dict.fromkeys([*extremes[: 3 * _ALONE // 4], *range(_REGROUPED, len(table))]))[:_ALONE]
    yield from np.array(alone)[:, None]
    # As many rows as a vector has entries is where a mistaken axis can have the right shape.
    sizes = sorted({2, 3, *(width for width in space.widths.values() if 1 < width < _REGROUPED)})
    ends = np.cumsum(sizes + [_GROUP] * (_REGROUPED // _GROUP))
    yield from np.split(generator.permutation(_REGROUPED), ends[ends < _REGROUPED])


def _round_off(table: Floats) -> Floats:
    allowed = np.zeros_like(table)
    for column, values in enumerate(table.T):
        # Distinct values and medians, so that neither a mass of zeros nor a heavy tail sets the scale.
        if len(distinct := np.unique(values[np.isfinite(values)])):
            spread = np.median(np.abs(distinct - np.median(distinct)))
            of_size, of_spread = round_off_share(distinct, _OF_SIZE), round_off_share(distinct, _OF_SPREAD)
            allowed[:, column] = of_size * np.abs(values) + of_spread * spread
    return allowed
