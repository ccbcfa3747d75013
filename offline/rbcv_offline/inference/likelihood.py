"""Simulates the table behind a kernel likelihood."""

import itertools
import math

import numpy as np
from scipy import special

from rbcv_core.errors import SpecError
from rbcv_core.estimation import streams
from rbcv_core.estimation.streams import Stream
from rbcv_core.inference.kernel_table import KNOTS, KernelTable, draw_nodes, normal_scores, parameter_nodes
from rbcv_core.models.base import Model
from rbcv_core.records import Floats
from rbcv_offline.spec.inference import LikelihoodSpec
from rbcv_offline.workshop import Workshop

MAX_EVALUATIONS = 10**9


def tabulate(model: Model, spec: LikelihoodSpec, shop: Workshop) -> KernelTable:
    """Every node uses the same draws, so the table is smooth across nodes."""
    space, output = model.space, model.output_named(spec.output)
    if (needed := spec.parameter_nodes**space.parameter_count * spec.nodes * spec.samples) > MAX_EVALUATIONS:
        raise SpecError(
            f"inference.likelihood: the table would take 1e{math.log10(needed):.0f} evaluations, and the limit is "
            f"{MAX_EVALUATIONS:.0e}; use fewer parameters, nodes or samples"
        )
    column, size = space.input_columns[spec.unknown].start, max(model.sizes)
    shared = streams.sobol(shop.key(Stream.LIKELIHOOD), spec.samples, space.dimension).points
    levels = special.ndtr(normal_scores(spec.samples))

    def quantiles(unit: tuple[float, ...]) -> Floats:
        row, draws = space.from_unit(np.array([unit])), shared.copy()
        table = np.empty((spec.nodes, KNOTS))
        for index, node in enumerate(draw_nodes(spec.nodes)):
            draws[:, column] = node
            table[index] = np.quantile(model.approximate(output, row, draws, size), levels, method="hazen")
        return table

    grid = list(itertools.product(parameter_nodes(spec.parameter_nodes), repeat=space.parameter_count))
    tables = shop.map("Simulating the likelihood", quantiles, grid)
    return KernelTable(
        output=output,
        unknown=spec.unknown,
        column=column,
        samples=spec.samples,
        bandwidth=spec.bandwidth,
        cutoff=spec.cutoff,
        quantiles=np.array(tables).reshape((spec.parameter_nodes,) * space.parameter_count + (spec.nodes, KNOTS)),
    )
