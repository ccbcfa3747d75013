"""Carries the outputs' estimated mesh errors into a posterior mean."""

import math

import numpy as np

from rbcv_core.errors import EvaluationError
from rbcv_core.inference.posterior import Posterior, Target
from rbcv_core.inference.search import Linearised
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
    source, measurements = errors.sources.get("mesh"), posterior.measurements
    needed = {m.output for m in measurements} | ({target.name.name} if target.evaluations else set())
    if source is None or not needed <= {*source.resolved, *source.exact}:
        return None
    centre, _, residuals, left, strengths, directions = (part[0] for part in modes)
    normal = source.comparison.draws["variance"]
    steps = normal + (normal @ directions.T * (1 / np.sqrt(1 + strengths**2) - 1)) @ directions
    gradient = target.gradient(centre, size)

    def shifts(output: str, parameters: Floats) -> Floats:
        """Shape (2, rows, draws): on the whole basis, and on the checked one."""
        if output in source.exact:
            return np.zeros((2, len(parameters), len(steps)))
        return source.comparison.shifts(output, parameters, centre + steps).shifts

    try:
        own = shifts(target.name.name, target.parameters).mean(axis=(1, 2)) if target.evaluations else np.zeros(2)
        measured = [
            shifts(output, np.concatenate([m.parameters for m in measurements if m.output == output]))
            for output in dict.fromkeys(m.output for m in measurements)
        ]
    except EvaluationError:
        return None
    moved = np.concatenate([np.empty((2, 0, len(steps))), *measured], axis=1)
    moved /= np.array([m.std for m in measurements])[:, None]
    mean = moved.mean(axis=2)
    slopes = left @ (strengths / (1 + strengths**2) * (directions @ gradient))
    sampled = residuals[:, None] + left @ (strengths[:, None] * (directions @ steps.T))
    covariance = (sampled * (moved - mean[..., None])).sum(axis=1) @ (steps @ gradient) / len(steps)
    total = own - mean @ slopes - covariance
    negligible = _CANCELLATION * abs(own[0]) + ROUND_OFF * float(np.linalg.norm(gradient))
    shift = float(confirmed(total[0], total[1], negligible))
    return source.extrapolation * abs(shift) if math.isfinite(shift) else None
