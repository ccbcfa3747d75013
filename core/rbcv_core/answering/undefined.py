"""What the parts on which a model is undefined mean for a posterior mean."""

from typing import Any

import numpy as np

from rbcv_core.contract.answers import Interval
from rbcv_core.errors import EvaluationError
from rbcv_core.estimation.caveats import shortfall
from rbcv_core.estimation.task import Goal
from rbcv_core.inference.integrand import PosteriorIntegrand
from rbcv_core.inference.posterior import half_squares
from rbcv_core.models.domain import REMEDY, SAFETY, Part
from rbcv_core.records import Floats

_MOST_MASS = 1e-2  # of the posterior on stand-ins: beyond it, their effect is not linear


def leave_out_undefined(fields: dict[str, Any], integrand: PosteriorIntegrand, modes: Floats, goal: Goal) -> list[str]:
    """Adds their prior probability to an estimate's `fields`, and widens its interval. Returns the failed checks.

    Data cannot come from where a measured output is undefined, but its stand-in gives that part a likelihood. Where
    only the target is undefined, the data may make the part far likelier than the prior does.
    """
    model, posterior, target = integrand.model, integrand.posterior, integrand.target
    parts = [model.domain.part(entries, row) for row, entries in posterior.runs.settings]
    failed, (source, wanted) = [], target.source
    if (own := source.domain.part(wanted, target.parameters)).probability:
        measured = np.zeros(len(own.points), dtype=bool)
        for row, entries in posterior.runs.settings:
            measured |= model.fails(entries, row, own.points)
        likelier = _masses(integrand, own)[~measured].sum() > model.max_undefined
        if likelier or source.fails(wanted, target.parameters, modes).any():
            raise EvaluationError(
                f"{source.why_undefined(wanted, target.parameters, own.points[:1])}. Given the data, the target is "
                f"undefined with a probability above {model.max_undefined:g}. {REMEDY}"
            )
        if own.diverges(1).any():
            failed.append("the target grows too fast towards the part on which it is undefined: it may have no mean")
        parts.append(own)
    mass, shift, counted = 0.0, 0.0, list[Part]()
    for part in {id(part): part for part in parts if part.probability}.values():
        masses, values = _masses(integrand, part), target.approximate(part.points, max(model.sizes))
        mass += float(masses.sum())
        shift += SAFETY * float(masses @ np.abs(values - fields["estimate"]))
        # Settings that do not move the part find it at the same draws.
        if not any(np.array_equal(part.points, other.points) for other in counted):
            counted.append(part)
    if counted:
        found = fields["interval"]
        fields["interval"] = Interval(lower=found.lower - shift, upper=found.upper + shift, confidence=found.confidence)
        fields["left_out_probability"] = (fields["left_out_probability"] or 0) + sum(p.probability for p in counted)
        reach, limit = fields["interval"].half_width, goal.tolerances(np.array([fields["estimate"]]))
        if fields["converged"] and limit is not None and reach > limit[0]:
            fields["converged"] = False
            fields["warnings"].append(shortfall(reach, limit[0], "the part that is left out allows no better"))
        if mass > _MOST_MASS:
            failed.append("the part on which the model is undefined weighs too much under these data; truncate the law")
    return failed


def undefined_share(integrand: PosteriorIntegrand) -> tuple[float, float]:
    """The prior probability of those parts, and a limit on their share of the posterior."""
    model, target, settings = integrand.model, integrand.target, integrand.posterior.runs.settings
    source, wanted = target.source
    found = [
        *(model.domain.part(entries, row) for row, entries in settings),
        source.domain.part(wanted, target.parameters),
    ]
    parts = {part.points.tobytes(): part for part in found if part.probability}.values()
    return sum(part.probability for part in parts), SAFETY * sum(
        float(_masses(integrand, part).sum()) for part in parts
    )


def _masses(integrand: PosteriorIntegrand, part: Part) -> Floats:
    """The posterior probability of each of the part's points: its prior one, times likelihood / evidence."""
    logs = integrand.posterior.log_density(part.points, max(integrand.model.sizes)) + half_squares(part.points)
    ratios = np.exp(np.minimum(logs - integrand.scaling.log_weight, -np.log(part.probability)))
    return np.asarray(part.probability / len(part.points) * ratios)
