"""Carries the outputs' estimated mesh errors into a posterior mean."""

from collections import defaultdict

from rbcv_core.inference.posterior import Posterior, Target
from rbcv_core.inference.search import Linearised
from rbcv_core.models.discretisation import Discretisation


def mesh_error(errors: Discretisation, posterior: Posterior, modes: Linearised, target: Target, size: int) -> float:
    """To first order, at the heaviest mode: a bias in a measured output moves the mode, and so the target.

    The errors' signs are not stored. One output's are taken to agree, so they may cancel; different outputs' add up.
    """
    centre, _, _, left, strengths, directions = (part[0] for part in modes)
    slopes = -left @ (strengths / (1 + strengths**2) * (directions @ target.gradient(centre, size)))
    terms = [(m.output, m.parameters, slope / m.std) for m, slope in zip(posterior.measurements, slopes, strict=True)]
    if target.evaluations:
        terms.append((target.name.name, target.parameters, 1.0))
    shifts: dict[str, float] = defaultdict(float)
    for output, parameters, slope in terms:
        shifts[output] += slope * errors.of(output, "mean", posterior.model.space.to_unit(parameters))["mesh"]
    return float(sum(map(abs, shifts.values())))
