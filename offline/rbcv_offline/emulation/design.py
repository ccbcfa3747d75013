"""Where an emulator's runs are made. A larger design begins with a smaller one, so a rebuild pays only for the rest."""

import math
from typing import cast

import numpy as np
from scipy import special

from rbcv_core.models.base import Bounded, Model
from rbcv_core.models.emulator import Emulator
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Draws, Stream, unit_sobol, widening
from rbcv_core.variables.laws import FARTHEST
from rbcv_core.variables.space import Space
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import Samples
from rbcv_offline.external.dispatch import Dispatched

_PIECES, _RUNS_A_JOB = 50, 8  # Progress is shown after each piece, and the jobs then wait for each other.
_REPEATED_SHARE, _MOST_REPEATED = 0.1, 32  # of the runs that are to be reused
_REACH = 4.5  # standard deviations. A simulator may fail farther out, where the fit has little to gain.
_OFF_THE_END = 1e-12  # of a parameter's range, where its normal score would be infinite


def fitting_design(space: Space, bends: Floats, count: int, context: BuildContext) -> tuple[Samples, Draws]:
    """Also as weighted normal points, whose first columns stand for the parameters.

    The parameters crowd towards the ends of their ranges, where a polynomial errs most, and count fully there. The
    draws reach further out where their coordinates are unbounded, and are weighted back.
    """
    unit = unit_sobol(context.key(Stream.FIT).generator(), count, space.parameter_count + space.dimension)
    own = (np.sin(np.pi / 2 * unit[:, : space.parameter_count]) ** 2).clip(_OFF_THE_END, 1 - _OFF_THE_END)
    normal, tailed = special.ndtri(unit[:, space.parameter_count :]), bends < 1
    scales = np.where(tailed, widening(max(int(tailed.sum()), 1)), 1.0)
    draws, weights = (normal * scales).clip(-_REACH, _REACH), np.exp(-(normal**2) @ (scales**2 - 1) / 2)
    return Samples(space.from_unit(own), draws), Draws(points=np.hstack([special.ndtri(own), draws]), weights=weights)


def held_out_design(space: Space, groups: int, group_runs: int, context: BuildContext) -> Samples:
    """Independent, and from the inputs' own law: each group's parameters are uniform on their ranges' scales."""
    unit = context.key(Stream.HELD_OUT).generator().random((groups, space.parameter_count))
    draws = context.key(Stream.HELD_OUT, 1).generator().standard_normal((groups * group_runs, space.dimension))
    return Samples(space.from_unit(unit).repeat(group_runs, axis=0), draws.clip(-FARTHEST, FARTHEST))


def run(model: Model, samples: Samples, earlier: list[Emulator], label: str, context: BuildContext) -> Bounded:
    """Every entry at each sample. Runs that an earlier emulator of this very model holds are not made again."""
    entries, keys = tuple(model.by_label), [row.tobytes() for row in np.hstack(samples)]
    found, done = Bounded(*np.zeros((2, len(keys), len(entries)))), np.zeros(len(keys), dtype=bool)

    def make(places: list[int]) -> None:
        found.values[places], found.bounds[places] = model.bounded_table(
            entries, *samples.take(places), max(model.sizes)
        )
        done[places] = True

    if known := _known(earlier, keys):
        places, values = np.array(list(known)), np.array(list(known.values()))
        # A model may read files that no checksum covers, so some of its runs are repeated first.
        tried = _extremes(np.hstack([np.hstack(samples)[places], values]))
        make(places[tried].tolist())
        if cast(Dispatched, model).model.disagreement(values[tried], found.values[places[tried]]):
            context.notes.append("The model now gives other values than for an earlier version, so no run is reused.")
        else:
            found.values[places], done[places] = values, True
            context.notes.append(
                f"{len(places):,} runs of an earlier version are reused; {len(tried)} were repeated, and agree. "
                "To make all anew, build under another name or into another store."
            )
    missing = np.flatnonzero(~done).tolist()
    step = max(_RUNS_A_JOB * context.jobs, len(missing) // _PIECES)
    for start in range(0, len(missing), step):
        context.progress(label, start, len(missing))
        make(missing[start : start + step])
        context.progress(label, min(start + step, len(missing)), len(missing))
    return found


def _known(earlier: list[Emulator], keys: list[bytes]) -> dict[int, Floats]:
    """By place among the keys, from the newest version that has any. For an older one the model may have differed."""
    for emulator in reversed(earlier):
        held = {
            np.append(parameters, draws).tobytes(): values
            for runs in (emulator.fitted, emulator.held_out)
            for parameters, draws, values in zip(runs.parameters, runs.draws, runs.values, strict=True)
        }
        if known := {place: held[key] for place, key in enumerate(keys) if key in held}:
            return known
    return {}


def _extremes(table: Floats) -> list[int]:
    """Some rows: those at which a column is least or greatest, and then evenly spaced ones."""
    count = min(_MOST_REPEATED, math.ceil(_REPEATED_SHARE * len(table)))
    ends = np.column_stack([table.argmax(axis=0), table.argmin(axis=0)]).ravel().tolist()
    return list(dict.fromkeys([*ends, *range(0, len(table), len(table) // count)]))[:count]
