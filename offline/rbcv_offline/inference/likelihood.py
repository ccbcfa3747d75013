"""Simulates the table behind a kernel likelihood."""

import itertools
import math

import numpy as np
from scipy import special

from rbcv_core.errors import SpecError
from rbcv_core.inference.kernel_table import KernelTable, draw_nodes, normal_scores, parameter_nodes
from rbcv_core.models.base import Model
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Stream
from rbcv_offline.context import BuildContext
from rbcv_offline.spec.inference import LikelihoodSpec

MAX_EVALUATIONS = 10**9
_KNOTS = (17, 33, 65, 129, 257, 513)
_DRAWS_A_KNOT = 7


def _misfit(values: Floats, knots: int) -> float:
    """The largest gap between the values' distribution function and the one that so many quantiles give."""
    scores, ordered = normal_scores(len(values), knots), np.sort(values)
    quantiles = np.quantile(ordered, special.ndtr(scores), method="hazen")
    found = special.ndtr(np.interp(ordered, quantiles, scores))
    below, through = (np.searchsorted(ordered, ordered, side) / len(values) for side in ("left", "right"))
    return float(np.maximum(below - found, found - through).max())


def _knots(outputs: list[Floats], notes: list[str]) -> int:
    """The fewest that lose no more than sampling does. More would make the likelihood rough for nothing."""
    samples = len(outputs[0])
    for knots in (count for count in _KNOTS if count <= max(samples / _DRAWS_A_KNOT, _KNOTS[0])):
        if (gap := max(_misfit(values, knots) for values in outputs)) <= 1 / math.sqrt(samples):
            return knots
    notes.append(f"The simulated likelihood's {knots} quantiles misplace up to {gap:.1%} of the outputs.")
    return knots


def tabulate(model: Model, spec: LikelihoodSpec, context: BuildContext) -> KernelTable:
    """Every node uses the same draws, so the table is smooth across nodes."""
    space, output = model.space, model.output_named(spec.output)
    if (needed := spec.parameter_nodes**space.parameter_count * spec.nodes * spec.samples) > MAX_EVALUATIONS:
        raise SpecError(
            f"inference.likelihood: the table would take 1e{math.log10(needed):.0f} evaluations, and the limit is "
            f"{MAX_EVALUATIONS:.0e}; use fewer parameters, nodes or samples"
        )
    column, size = space.input_columns[spec.unknown].start, max(model.sizes)
    shared = streams.sobol(context.key(Stream.LIKELIHOOD), spec.samples, space.dimension).points
    nodes = draw_nodes(spec.nodes)
    grid = list(itertools.product(parameter_nodes(spec.parameter_nodes), repeat=space.parameter_count))

    def simulated(unit: tuple[float, ...], node: float) -> Floats:
        draws = shared.copy()
        draws[:, column] = node
        return model.approximate(output, space.from_unit(np.array([unit])), draws, size)

    # At nodes of the table itself, so that an external model's evaluations are recalled, not repeated.
    probes = itertools.product(
        dict.fromkeys([grid[0], grid[len(grid) // 2], grid[-1]]),
        nodes[[len(nodes) // 3, len(nodes) // 2, 2 * len(nodes) // 3]],
    )
    knots = _knots([simulated(unit, node) for unit, node in probes], context.notes)
    levels = special.ndtr(normal_scores(spec.samples, knots))

    def quantiles(unit: tuple[float, ...]) -> Floats:
        return np.array([np.quantile(simulated(unit, node), levels, method="hazen") for node in nodes])

    tables = context.map("Simulating the likelihood", quantiles, grid)
    return KernelTable(
        output=output,
        unknown=spec.unknown,
        column=column,
        samples=spec.samples,
        bandwidth=spec.bandwidth,
        cutoff=spec.cutoff,
        quantiles=np.array(tables).reshape((spec.parameter_nodes,) * space.parameter_count + (spec.nodes, knots)),
    )
