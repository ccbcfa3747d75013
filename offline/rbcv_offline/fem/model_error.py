"""Estimates mesh and truncation error by comparing full solves with those of finer models."""

from typing import NamedTuple

import numpy as np

from rbcv_core.models.discretisation import Discretisation, ErrorProbes
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Stream
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.designs import parameter_set
from rbcv_offline.fem.problem import DiffusionProblem
from rbcv_offline.workshop import Workshop

_RICHARDSON = 4 / 3  # Outputs of linear elements converge at second order; corners make this an underestimate.


class _Effort(NamedTuple):
    cells: dict[int, int]  # by dimension, the most that the refined mesh may have
    probes: int
    pairs: int


# A sparse factorisation grows much faster with a mesh in 3D than in 2D.
_EFFORTS = (
    _Effort({2: 100_000, 3: 50_000}, probes=9, pairs=2),
    _Effort({2: 250_000, 3: 70_000}, probes=9, pairs=1),
    _Effort({2: 500_000, 3: 100_000}, probes=5, pairs=1),
)


def _effort(problem: DiffusionProblem, notes: list[str]) -> _Effort | None:
    dimension = problem.domain.mesh.dim()
    cells = problem.domain.mesh.nelements * 2**dimension
    effort = next((effort for effort in _EFFORTS if cells <= effort.cells[dimension]), _EFFORTS[-1])
    if cells > effort.cells[dimension] and "estimate_model_error" not in problem.spec.model_fields_set:
        notes.append(
            f"Mesh and truncation error are not estimated: the refined mesh would have {cells:,} cells, above the "
            f"limit of {effort.cells[dimension]:,}. Set model.estimate_model_error = true to estimate them anyway."
        )
        return None
    return effort


def estimate_model_error(problem: DiffusionProblem, shop: Workshop) -> Discretisation | None:
    """Probe the middle of the parameter range and up to eight other points, on opposite pairs of draws.

    A larger mesh gets fewer solves, and the largest none unless the spec asks for them.
    """
    effort = _effort(problem, shop.notes)
    if effort is None:
        return None
    system, space = problem.assembled.system, problem.space
    middle = space.from_unit(np.full((1, space.parameter_count), 0.5))
    others = parameter_set(space, shop.key(Stream.MODEL_ERROR), 16)[: effort.probes - 1]
    probes = np.unique(np.concatenate([middle, others]), axis=0)
    half = streams.independent(shop.key(Stream.MODEL_ERROR, 1), len(probes) * effort.pairs, space.dimension).points
    draws = np.stack([half, -half], axis=1).reshape(len(probes), 2 * effort.pairs, space.dimension)

    def solved(label: str, model: AffineSystem, draws: Floats) -> Floats:
        """Shape (outputs, probes, draws)."""
        cases = [(probe, draw) for probe, row in zip(probes, draws, strict=True) for draw in row]
        values = shop.map(label, lambda case: list(model.truth(case[0][None], case[1][None]).values()), cases)
        return np.array(values).T.reshape(-1, *draws.shape[:2])

    base = solved("Model error: this mesh", system, draws)
    variance = _pair_variance(base)
    finer = solved("Model error: a finer mesh", problem.refined(), draws)
    sources = {
        "mesh": (
            _RICHARDSON * np.abs((finer - base).mean(axis=2)),
            _RICHARDSON * np.abs(_pair_variance(finer) - variance) / np.where(variance > 0, variance, np.inf),
        )
    }
    if extended := problem.extended():
        # The further modes are independent of the others, so they are probed around the median.
        extra = extended.space.dimension - space.dimension
        tails = streams.independent(shop.key(Stream.MODEL_ERROR, 2), len(half), extra).points
        padded = np.hstack([np.zeros_like(half), tails])
        padded = np.stack([padded, -padded], axis=1).reshape(len(probes), 2 * effort.pairs, -1)
        moved = solved("Model error: more modes", extended, np.concatenate([padded, 0 * padded[:, :1]], axis=1))
        moved = moved[:, :, :-1] - moved[:, :, -1:]
        # Pooled over the probes: one or two pairs are too few for a ratio of variances.
        scale = np.maximum(np.abs(base).mean(axis=2), 1e-150) ** 2
        added, whole = (_pair_variance(moved) / scale).sum(axis=1), (variance / scale).sum(axis=1)
        share = added / np.where(whole > 0, whole, np.inf)
        sources["truncation"] = (np.abs(moved.mean(axis=2)), np.repeat(share[:, None], len(probes), axis=1))
    errors = {
        output: {name: ErrorProbes(mean=mean[i], variance=share[i]) for name, (mean, share) in sources.items()}
        for i, output in enumerate(system.outputs)
    }
    return Discretisation(probes=space.to_unit(probes), errors=errors)


def _pair_variance(values: Floats) -> Floats:
    """The variance of the odd part, from opposite pairs along the last axis."""
    return np.asarray((((values[..., ::2] - values[..., 1::2]) / 2) ** 2).mean(axis=-1))
