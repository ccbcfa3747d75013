"""What a build does about the draws at which its model is undefined."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from rbcv_core.errors import EvaluationError
from rbcv_core.models.base import Entries, Model
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.streams import Key
from rbcv_core.sampling.undefined import nearest_failure
from rbcv_core.storage.bundle import AnyModel
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.designs import Samples, parameter_set
from rbcv_offline.prepared import PreparedModel

_CHECKED_ROWS = 32  # With up to three parameters, these include the corners. A query checks its own.


def with_threshold(prepared: PreparedModel) -> PreparedModel:
    """With the spec's `max_undefined` in the model."""
    if (threshold := prepared.spec.query.max_undefined) == prepared.model.max_undefined:
        return prepared
    model = prepared.model.replaced(max_undefined=threshold)
    dispatched = prepared.dispatched and prepared.dispatched.replaced(model=model, max_undefined=threshold)
    return replace(prepared, model=model, dispatched=dispatched)


def require_defined(model: Model, families: list[Entries], key: Key) -> None:
    """Refuse a model that is read to be undefined too often, whether or not a draw would fall there."""
    for entries in filter(model.limits, families):
        for row in parameter_set(model.space, key, _CHECKED_ROWS):
            model.domain.part(entries, row[None])


def with_failures(model: AnyModel) -> AnyModel:
    """With the failures that the build met and could not read, so that every query looks there."""
    if model.domain.errors:  # A search met it, and went on.
        raise EvaluationError(model.domain.errors[0])
    return model.replaced(undefined_at=[point.tolist() for point in model.domain.met]) if model.domain.met else model


def how_likely(fails: Callable[[Floats, Floats], Flags], samples: Samples, sample: int) -> str:
    """For an error message: the probability beyond the tangent plane of the failing part that holds this sample."""
    if not samples.draws.shape[1]:
        return ""
    edge = nearest_failure(partial(fails, samples.parameters[[sample]]), samples.draws[sample], 1.0)
    distance = np.linalg.norm(edge)
    return f" (a part of probability about {special.ndtr(-distance):.1g})" if distance >= 1 else ""


def without_far_failures(system: AffineSystem, usual: Samples, far: Samples, max_undefined: float) -> Samples:
    """Both sets, but for the samples at which a coefficient loses its value or its usual sign on a part so rare.

    They must not decide which terms count as positive, nor fail the proof of coercivity: answers leave them out.
    """
    thetas = system.thetas.at(*usual).operator
    signs = np.sign(thetas[0]) * (np.sign(thetas) == np.sign(thetas[0])).all(axis=0)

    def fails(parameters: Floats, draws: Floats) -> Flags:
        found = system.thetas.at(parameters, draws)
        return np.asarray(~np.isfinite(np.hstack(found)).all(axis=1) | (signs * found.operator < 0).any(axis=1))

    kept, least = np.ones(len(far.draws), dtype=bool), -special.ndtri(max_undefined)
    for sample in np.flatnonzero(fails(*far)).tolist():
        edge = nearest_failure(partial(fails, far.parameters[[sample]]), far.draws[sample], least)
        if np.linalg.norm(edge) < least:
            return usual.joined(far)
        kept[sample] = False
    return usual.joined(far.take(np.flatnonzero(kept).tolist()))
