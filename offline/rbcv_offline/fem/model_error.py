"""Prepares the estimates of mesh and truncation error, by comparison with finer models."""

import functools
import itertools

import numpy as np
from scipy import linalg, special

from rbcv_core.models.base import Entries, Model
from rbcv_core.models.comparison import Comparison
from rbcv_core.models.discretisation import TABLE_CELLS, Discretisation, ErrorSource
from rbcv_core.models.lanes import WIDTH
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.variables.space import Space
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import Samples, held_out_set, sample_set
from rbcv_offline.fem.comparing import Effort, Guide, compare, most
from rbcv_offline.fem.problem import DiffusionProblem

_RICHARDSON = 4 / 3  # Outputs of linear elements converge at second order; corners make this an underestimate.

# By dimension, the most cells that the refined mesh may have. A sparse factorisation grows much faster in 3D.
_EFFORTS = (
    ({2: 30_000, 3: 15_000}, Effort(samples=96, tests=8)),
    ({2: 100_000, 3: 50_000}, Effort(samples=48, tests=6)),
    ({2: 250_000, 3: 70_000}, Effort(samples=24, tests=4)),
    ({2: 500_000, 3: 100_000}, Effort(samples=14, tests=3)),
)
_CANDIDATES = 512  # samples among which to choose where to solve
_PATTERNS = 4  # of signs for the further modes; each needs basis vectors of its own
_MOST_DRAWS, _TRIAL_DRAWS, _HELD_OUT = 512, 32, 16
_SAMPLING_ERROR = 0.25  # allowed in a shift, from half of the draws
_MOST_ROWS = 0.75  # of the held-out parameter values; at the others a shift may be near zero
_MOST_NAMED = 8  # outputs in a note
_TABLE_ENTRIES = 2  # Up to so many parameter entries, a table spares a query the reduced solves.
_TABLE_ERROR = 0.15  # allowed in the logarithm, in the middle of a cell
_TABLE_WORK = 1.6e10  # the most draws times cubed basis size, over all points: a few seconds


def _effort(problem: DiffusionProblem, notes: list[str]) -> Effort | None:
    dimension = problem.domain.mesh.dim()
    cells = problem.domain.mesh.nelements * 2**dimension
    limits, effort = next((row for row in _EFFORTS if cells <= row[0][dimension]), _EFFORTS[-1])
    if cells > limits[dimension] and "estimate_model_error" not in problem.spec.model_fields_set:
        notes.append(
            f"Mesh and truncation error are not estimated: the refined mesh would have {cells:,} cells, above the "
            f"limit of {limits[dimension]:,}. Set model.estimate_model_error = true to estimate them anyway."
        )
        return None
    return effort


def estimate_model_error(problem: DiffusionProblem, model: Model, context: BuildContext) -> Discretisation | None:
    """`model` is the problem's surrogate. A larger mesh gets fewer solves, and the largest none unless asked."""
    effort = _effort(problem, context.notes)
    if effort is None:
        return None
    system, space = problem.assembled.system, problem.space
    key = functools.partial(context.key, Stream.MODEL_ERROR)
    guide = Guide.of(model, _candidates(space, key(1)))
    half = streams.sobol(key(2), _MOST_DRAWS // 2, space.dimension).points
    pairs = np.stack([half, -half], axis=1)
    held_out = held_out_set(space, key(3), _HELD_OUT)

    def source(name: str, finer: AffineSystem, extrapolation: float) -> ErrorSource:
        further = _further_draws(space, finer.space, key(4).generator())
        progress = functools.partial(context.progress, f"Estimating the {name} error")
        draws = _all_draws(pairs, further)
        trial = Samples(held_out, draws[:_TRIAL_DRAWS])
        comparison, resolved, exact = compare((system, finer), guide, further, trial, effort, progress)
        if missing := [output for output in system.entries if output not in resolved + exact]:
            named = ", ".join(map(repr, missing[:_MOST_NAMED]))
            named += f" and {len(missing) - _MOST_NAMED} more" if len(missing) > _MOST_NAMED else ""
            context.notes.append(
                f"The {name} error of {named} is not estimated: it varies too much with the "
                "parameters and inputs to be predicted from the full solves allowed. Narrower ranges may help."
            )
        comparison = comparison.replaced(draws=_enough_draws(comparison, tuple(resolved), draws, held_out))
        tables = {statistic: _tables(comparison, tuple(resolved), statistic) for statistic in comparison.draws}
        return ErrorSource(
            comparison=comparison, extrapolation=extrapolation, resolved=resolved, exact=exact, tables=tables
        )

    sources = {"mesh": source("mesh", problem.refined(), _RICHARDSON)}
    if extended := problem.extended():
        sources["truncation"] = source("truncation", extended, 1.0)
    return Discretisation(sources=sources)


def _candidates(space: Space, key: Key) -> Samples:
    """A quarter at corners of the parameter range, where contrasts and so mesh errors are largest; half inside it."""
    samples, quarter = sample_set(space, key, _CANDIDATES), _CANDIDATES // 4
    unit = streams.unit_sobol(key.generator(), 3 * quarter, space.parameter_count)
    unit[:quarter] = unit[:quarter].round()
    samples.parameters[: len(unit)] = space.from_unit(unit)
    return samples


def _further_draws(space: Space, finer: Space, generator: np.random.Generator) -> Floats:
    """Opposite pairs for the inputs that only `finer` has, (patterns, 2, columns); without any, (1, 1, 0).

    Each input is one standard deviation off, with the signs of a Hadamard matrix. The mean of a quadratic over
    these is exact but for products of inputs that lie a multiple of `_PATTERNS` apart.
    """
    names = [name for name in finer.inputs if name not in space.inputs]
    if not names:
        return np.empty((1, 1, 0))
    quantiles = special.ndtri(np.linspace(0, 1, 513)[1::2])
    middle = finer.from_unit(np.full((1, finer.parameter_count), 0.5))
    values = finer.values(middle, np.repeat(quantiles[:, None], finer.dimension, axis=1), names)
    columns = np.hstack([values[name] for name in names]).T
    sizes = np.array([np.interp(column.std(), (column - column[::-1]) / 2, quantiles) for column in columns])
    signs = linalg.hadamard(_PATTERNS)[:, np.arange(len(sizes)) % _PATTERNS] * generator.choice([-1, 1], len(sizes))
    return np.stack([signs * sizes, -signs * sizes], axis=1)


def _all_draws(pairs: Floats, further: Floats) -> Floats:
    """In rounds through the `further` draws. Every other round has the opposites of the last one's `pairs`."""
    patterns, signs, columns = further.shape
    rounds, place = np.divmod(np.arange(_MOST_DRAWS if pairs.size else 1), patterns * signs)
    pair = rounds // 2 * patterns + place // signs
    return np.hstack([pairs[pair, rounds % 2], further.reshape(patterns * signs, columns)[place]])


def _enough_draws(comparison: Comparison, outputs: Entries, draws: Floats, rows: Floats) -> dict[str, Floats]:
    """For each statistic, the fewest draws of which half give the shifts that all would, at most rows and outputs."""
    least = WIDTH if comparison.relative else 4 * _PATTERNS  # The kernel's block, or two rounds.
    counts = {"mean": least, "variance": 2 * least}
    if outputs:
        found = comparison.shift_table(outputs, rows, draws)
        for statistic in counts:
            whole = comparison.moved(found, statistic)[0]
            while counts[statistic] < len(draws):
                errors = np.abs(comparison.moved(found, statistic, counts[statistic] // 2)[0] - whole)
                if most(np.mean(errors <= _SAMPLING_ERROR * np.abs(whole), axis=1) >= _MOST_ROWS):
                    break
                counts[statistic] *= 2
    return {statistic: draws[:count].copy() for statistic, count in counts.items()}


def _tables(comparison: Comparison, outputs: Entries, statistic: str) -> dict[str, Floats]:
    """`ErrorSource.tables`. A cell is kept if the shift has one sign at its corners, and they predict its middle."""
    space, draws = comparison.base.space, comparison.draws[statistic]
    entries = space.parameter_count
    if entries > _TABLE_ENTRIES or not outputs:
        return {}
    if 2 * TABLE_CELLS**entries * len(draws) * len(comparison.finer.load) ** 3 > _TABLE_WORK:
        return {}
    cells = np.array(list(itertools.product(range(TABLE_CELLS), repeat=entries)))
    offsets = np.array([*itertools.product((0, 1), repeat=entries), (0.5,) * entries])
    points = (cells[:, None] + offsets).reshape(len(cells) * len(offsets), entries)
    points, positions = np.unique(points, axis=0, return_inverse=True)
    rows = space.from_unit(points / TABLE_CELLS)
    parts = np.array_split(rows, -(-len(rows) // TABLE_CELLS))  # A few at a time, to bound the memory.
    tables, at_points = {}, np.hstack([comparison.shift_of(outputs, statistic, part) for part in parts])
    for output, found in zip(outputs, at_points, strict=True):
        shifts = found[positions.reshape(len(cells), -1)]
        logs = np.log(np.maximum(np.abs(shifts), 1e-300))
        corners, middle = logs[:, :-1], logs[:, -1]
        good = (np.ptp(np.sign(shifts), axis=1) == 0) & (np.abs(corners.mean(axis=1) - middle) <= _TABLE_ERROR)
        tables[output] = np.where(good[:, None], corners, np.nan)
    return tables
