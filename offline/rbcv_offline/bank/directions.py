"""Chooses the lines along which an output is smoothed: their direction, their cuts, and the other coordinates."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import linalg

from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.smoothing import Lines, SmoothedIntegrand
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Key
from rbcv_core.variables.laws import FARTHEST

TRIAL_LINES = 16  # each at parameter values of its own
_MOST_CUTS = 6
_MOST_MARGINS = 64
# A jump that crosses the lines at a smaller cosine stays steep, and controls would hide the sliver beside it.
_LEAST_COSINE = 0.15
_SAME_DIRECTION = 0.999
# Nodes of a piece. A formula's are cheap, and resolve a bump half a standard deviation wide; a black box's resolve the
# density itself. Those of a flat piece only keep the estimate unbiased if it is not flat after all.
_FORMULA_NODES, _LIVE_NODES, _FLAT_NODES = 36, 18, 7
_SECOND_CUT = 4  # more nodes for a live piece between two flat ones
# Bisections that leave about 1e-7 of a kink's integral in doubt, and of a jump's.
_KINK_BISECTIONS, _JUMP_BISECTIONS = 15, 28
_SIDE_DRAWS = 256  # at each trial's parameters, for a first direction
# For each trial. On examples/asian-option, four gradients instead of one take a third off the bank's error.
_MOST_GRADIENTS, _GRADIENT_LINES = 4, 128
_SMALL_STEP, _LARGE_STEP = 1e-4, 0.25  # of differences: of a margin; and of what has the noise of a search or a rule
FEWEST_RUNS = _FLAT_NODES + _LIVE_NODES + _KINK_BISECTIONS + 3  # of a line, as in `Lines.runs`
_MOST_RUNS = 2 * (2 + _JUMP_BISECTIONS + _FLAT_NODES) + _LIVE_NODES + _SECOND_CUT + 1  # of a black box's line


def trial_runs(dimension: int, entries: int, runs: int = _MOST_RUNS) -> int:
    """The most that `find_lines` takes of a black box, if a line takes so many `runs`."""
    edges = 2 * (dimension + 2) * (1 + _JUMP_BISECTIONS)
    return TRIAL_LINES * entries * (_SIDE_DRAWS + edges + _gradients(dimension) * dimension * runs)


def _gradients(dimension: int) -> int:
    return min(max(_GRADIENT_LINES // dimension, 1), _MOST_GRADIENTS)


def find_lines(trial: Sequence[OutputIntegrand], key: Key) -> Lines | None:
    """From one output at several parameter values. None if no direction crosses its jumps, or none is seen."""
    generator = key.generator()
    points = generator.standard_normal((len(trial), trial[0].dimension))
    lines = _read(trial, points) if trial[0].readable else _probed(trial, points, generator)
    return lines and _ordered(trial, lines, generator)


def _basis(direction: Floats) -> Floats:
    return np.column_stack([linalg.null_space(direction[None]), direction / np.linalg.norm(direction)])


def _smoothed(query: OutputIntegrand, lines: Lines) -> SmoothedIntegrand:
    return SmoothedIntegrand(query.model, query.entries, query.parameters, query.columns, lines)


def _slopes(function: Callable[[Floats], Floats], point: Floats, step: float, count: int) -> Floats:
    """Along the first `count` coordinates: shape (the function's columns, count)."""
    values = function(point + step * np.eye(count + 1, len(point), -1)).reshape(count + 1, -1)
    return np.asarray((values[1:] - values[0]).T / step)


def _unit(rows: Floats) -> Floats:
    """Without the rows that have no direction."""
    lengths = np.linalg.norm(rows, axis=1)
    usable = np.isfinite(lengths) & (lengths > 0)
    return np.asarray(rows[usable] / lengths[usable, None])


def _read(trial: Sequence[OutputIntegrand], points: Floats) -> Lines | None:
    """The direction is the sum of the switches' distinct normals, each with the sign that lengthens it."""
    switches = trial[0].switches
    jumps = np.repeat([switch.jumps for switch in switches], [switch.margin.width for switch in switches])
    if len(jumps) > _MOST_MARGINS:
        return None
    with np.errstate(all="ignore"):
        slopes = [_slopes(q.margins, at, _SMALL_STEP, len(at)) for q, at in zip(trial, points, strict=True)]
        normals = [_unit(rows) for rows in np.swapaxes(slopes, 0, 1)]
    direction, taken = np.zeros(points.shape[1]), list[Floats]()
    for rows in filter(len, normals):
        normal = linalg.svd(rows, full_matrices=False)[2][0]
        if all(abs(normal @ other) < _SAME_DIRECTION for other in taken):
            taken.append(normal)
            direction += normal if normal @ direction >= 0 else -normal
    if not taken:
        return None
    basis = _basis(direction)
    cosines = np.array([np.abs(rows @ basis[:, -1]).min() if len(rows) else 0.0 for rows in normals])
    if len(basis) > 1 and (cosines[jumps] < _LEAST_COSINE).any():
        return None
    lines = Lines(basis=basis, nodes=[_FORMULA_NODES] * (_MOST_CUTS + 2), flat_sides=[])
    found = [_smoothed(query, lines).cuts(case, points) for query in trial for case in range(query.cases)]
    most = max(int((cuts.low < FARTHEST).sum(axis=1).max()) for cuts in found)
    return lines.replaced(nodes=lines.nodes[: most + 1]) if 0 < most <= _MOST_CUTS else None


def _probed(trial: Sequence[OutputIntegrand], points: Floats, generator: np.random.Generator) -> Lines | None:
    """A black box is cut at the edges of its flat parts. The direction is their mean normal."""
    direction = np.zeros(points.shape[1])
    for query in trial:
        draws = generator.standard_normal((_SIDE_DRAWS, len(direction)))
        for values in query.approximate(draws, 0)[..., 0].T:
            levels, counts = np.unique(values, return_counts=True)
            flat = values == levels[counts.argmax()]
            pull = (flat - flat.mean()) @ draws * (counts.max() > 1)
            direction += pull if pull @ direction >= 0 else -pull
    if not direction.any():
        return None

    def edges(query: OutputIntegrand, side: int, at: Floats) -> Floats:
        lines = Lines(basis=basis, nodes=[], flat_sides=[side], bisections=_JUMP_BISECTIONS)
        return np.hstack([_smoothed(query, lines).cuts(case, at).low for case in range(query.cases)])

    basis, sides, normals, jumps = _basis(direction), list[int](), list[Floats](), False
    for side in (-1, 1):
        places = [edges(query, side, at[None])[0] for query, at in zip(trial, points, strict=True)]
        inside = np.abs(places) < FARTHEST - 1
        if 4 * inside.sum() < inside.size:
            continue
        sides.append(side)
        for query, at, place, usable in zip(trial, points, places, inside, strict=True):
            slopes = _slopes(partial(edges, query, side), at, _LARGE_STEP, len(at) - 1)
            normals += list(np.column_stack([-slopes, np.ones(len(slopes))])[usable])
            jumps |= any(_jumps(query.only([i]), basis, at, place[i], side) for i in np.flatnonzero(usable).tolist())
    if not sides:
        return None
    nodes = (
        [_FLAT_NODES] * (-1 in sides) + [_LIVE_NODES + _SECOND_CUT * (len(sides) - 1)] + [_FLAT_NODES] * (1 in sides)
    )
    basis = _basis(basis @ _unit(np.array(normals)).mean(axis=0))
    return Lines(basis=basis, nodes=nodes, flat_sides=sides, bisections=_JUMP_BISECTIONS if jumps else _KINK_BISECTIONS)


def _jumps(query: OutputIntegrand, basis: Floats, point: Floats, edge: float, side: int) -> bool:
    """Whether the output leaves its flat part by a step: ten times as steeply at first as it does later."""
    distances = edge + side * np.array([_LARGE_STEP, -_SMALL_STEP, -_LARGE_STEP])
    draws = basis[:, :-1] @ point[:-1] + distances[:, None] * basis[:, -1]
    flat, near, far = query.approximate(draws.clip(-FARTHEST, FARTHEST), 0)[:, 0, 0]
    return bool(abs(near - flat) > 10 * _SMALL_STEP / _LARGE_STEP * abs(far - flat))


def _ordered(trial: Sequence[OutputIntegrand], lines: Lines, generator: np.random.Generator) -> Lines:
    """With the principal axes of the smoothed output's gradients, since Sobol points serve early coordinates best."""
    if (count := trial[0].dimension - 1) < 2:
        return lines
    smoothed = (_smoothed(query, lines) for query in trial)
    slopes = [
        _slopes(partial(query.approximate, size=0), at, _LARGE_STEP, count)
        for query in smoothed
        for at in generator.standard_normal((_gradients(count + 1), count + 1))
    ]
    rows = _unit(np.vstack(slopes))
    axes = np.linalg.eigh(rows.T @ rows)[1][:, ::-1]
    return lines.replaced(basis=np.column_stack([lines.basis[:, :-1] @ axes, lines.basis[:, -1]]))
