"""Where an emulator's runs are made. A larger design begins with a smaller one, so a rebuild pays only for the rest."""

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

_PIECES, _RUNS_A_JOB = 50, 8  # Progress is shown after each piece, and the jobs then wait for each other.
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
    known = {
        np.append(parameters, draws).tobytes(): values
        for emulator in earlier
        for runs in (emulator.fitted, emulator.held_out)
        for parameters, draws, values in zip(runs.parameters, runs.draws, runs.values, strict=True)
    }
    entries, keys = tuple(model.by_label), [row.tobytes() for row in np.hstack(samples)]
    found = Bounded(*np.zeros((2, len(keys), len(entries))))
    missing = [place for place, key in enumerate(keys) if key not in known]
    for place in set(range(len(keys))).difference(missing):
        found.values[place] = known[keys[place]]
    step = max(_RUNS_A_JOB * context.jobs, len(missing) // _PIECES)
    for start in range(0, len(missing), step):
        context.progress(label, start, len(missing))
        part = missing[start : start + step]
        found.values[part], found.bounds[part] = model.bounded_table(entries, *samples.take(part), max(model.sizes))
        context.progress(label, start + len(part), len(missing))
    return found
