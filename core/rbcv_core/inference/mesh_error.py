"""Carries the outputs' estimated mesh errors into a posterior mean."""

import itertools
import math

import numpy as np

from rbcv_core.errors import EvaluationError
from rbcv_core.inference.posterior import Posterior, Target
from rbcv_core.inference.search import Linearised
from rbcv_core.models.base import Entries
from rbcv_core.models.comparison import ROUND_OFF, confirmed
from rbcv_core.models.discretisation import Discretisation
from rbcv_core.records import Floats

# Where the shifts of the data and of the target cancel, their sum is known only to this share of the target's.
_CANCELLATION = 1e-3


def mesh_error(
    errors: Discretisation, posterior: Posterior, modes: Linearised, target: Target, size: int
) -> float | None:
    """To first order in the outputs' shifts, under the normal law that fits the heaviest mode. None if unknown.

    The mean of the target t moves by E[d_t] - Cov(t, r . d), where r holds the residuals, d their shifts and d_t the
    target's. With t and r linear in the draws, the share of E[d] in that is exact; only d - E[d] is sampled.
    """
    source, runs = errors.sources.get("mesh"), posterior.runs
    needed = set[str]().union(*runs.batches, [target.name.name] if target.evaluations else [])
    if source is None or not needed <= {*source.resolved, *source.exact}:
        return None
    centre, _, residuals, left, singular, directions, *_ = (part[0] for part in modes)
    normal = source.comparison.draws["variance"]
    steps = normal + (normal @ directions.T * (1 / np.sqrt(1 + singular**2) - 1)) @ directions
    gradient, exact = target.gradient(centre, size), set(source.exact)

    def shifts(entries: Entries, parameters: Floats) -> Floats:
        """Shape (2, draws, rows x entries): on the whole basis, and on the checked one."""
        table, inexact = np.zeros((2, len(entries), len(parameters), len(steps))), [e not in exact for e in entries]
        if solved := tuple(itertools.compress(entries, inexact)):
            table[:, inexact] = source.comparison.shift_table(solved, parameters, centre + steps).shifts
        return table.transpose(0, 3, 2, 1).reshape(2, len(steps), -1)

    try:
        own = shifts((target.name.name,), target.parameters).mean(axis=(1, 2)) if target.evaluations else np.zeros(2)
        measured = [shifts(*batch) for batch in runs.batches.items()]
    except EvaluationError:
        return None
    moved = runs.as_wanted(np.concatenate([np.empty((2, len(steps), 0)), *measured], axis=2))
    moved = (moved / posterior.stds).transpose(0, 2, 1)
    mean = moved.mean(axis=2)
    slopes = left @ (singular / (1 + singular**2) * (directions @ gradient))
    sampled = residuals[:, None] + left @ (singular[:, None] * (directions @ steps.T))
    covariance = (sampled * (moved - mean[..., None])).sum(axis=1) @ (steps @ gradient) / len(steps)
    total = own - mean @ slopes - covariance
    negligible = _CANCELLATION * abs(own[0]) + ROUND_OFF * float(np.linalg.norm(gradient))
    shift = float(confirmed(total[0], total[1], negligible))
    return source.extrapolation * abs(shift) if math.isfinite(shift) else None
