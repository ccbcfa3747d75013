"""Karhunen-Loeve expansions of stationary random fields, by Nystrom's method."""

import heapq
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from rbcv_core.estimation.integrands import in_batches
from rbcv_core.records import Floats, Integers
from rbcv_offline.fem.kernels import correlation
from rbcv_offline.fem.meshes.simplices import midpoint_rule
from rbcv_offline.spec.diffusion import RandomField

MAX_MODES = 500
_RANK_TOLERANCE = 1e-13
_MAX_NODES = 2048
_POINTS_A_NODE = 16
_BATCH = 32  # points whose correlations with all nodes fit in the cache


def clusters(points: Floats, count: int) -> list[Integers]:
    """Split points into at most `count` compact groups, always halving the widest."""

    def entry(members: Integers) -> tuple[float, int, Integers]:
        return -float(np.ptp(points[members], axis=0).max()), int(members[0]), members

    heap = [entry(np.arange(len(points)))]
    while len(heap) < count and heap[0][0] < 0:
        members = heapq.heappop(heap)[2]
        along = points[members, int(np.argmax(np.ptp(points[members], axis=0)))]
        left = along < (along.min() + along.max()) / 2
        if not left.any():  # The group differs by round-off alone.
            left = along == along.min()
        heapq.heappush(heap, entry(members[left]))
        heapq.heappush(heap, entry(members[~left]))
    return [members for _, _, members in heap]


@dataclass(frozen=True)
class Expansion:
    """Eigenpairs (mu_k, phi_k) of the correlation kernel, up to its numerical rank; phi_k has unit L2 norm."""

    field: RandomField
    nodes: Floats
    spacing: float  # of the nodes; a shorter correlation length is not resolved
    measure: float  # of the field's support, which is also the sum of all mu_k
    eigenvalues: Floats
    coefficients: Floats  # sqrt(mu_k) phi_k(x) = correlation(x, nodes) @ coefficients[:, k]

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def truncated(self, modes: int) -> "Expansion":
        return replace(self, eigenvalues=self.eigenvalues[:modes], coefficients=self.coefficients[:, :modes])

    def left_out(self) -> Floats:
        """The share of the variance that is missing after 1, 2, ... modes."""
        return np.maximum(1 - np.cumsum(self.eigenvalues) / self.measure, 0)

    def modes(self, points: Floats) -> Floats:
        """sqrt(mu_k) phi_k at points in space, shape (points, modes)."""
        return in_batches(
            lambda batch: correlation(self.field, cdist(batch, self.nodes)) @ self.coefficients,
            coordinates(self.field, points),
            _BATCH,
        )


def coordinates(field: RandomField, points: Floats) -> Floats:
    """The coordinates on which the field depends."""
    return points if field.along is None else points[:, ["xyz".index(field.along)]]


def expand(field: RandomField, simplices: Floats) -> Expansion:
    """Expand on the support that `simplices` make up, (simplices, corners, axes)."""
    corners = simplices.reshape(-1, simplices.shape[2])
    if field.along is not None:
        low, high = coordinates(field, corners).min(), coordinates(field, corners).max()
        # Gauss points converge exponentially for a smooth kernel, and only quadratically for the others.
        count = 100 + 6 * (high - low) / field.length if field.kernel == "gaussian" else 1024
        unit, weights = special.roots_legendre(int(min(count, _MAX_NODES)))
        nodes, weights = (low + (high - low) * (unit + 1) / 2)[:, None], weights * (high - low) / 2
        start, spacing = np.array([[low]]), weights.max()
    else:
        points, measures = midpoint_rule(simplices, _POINTS_A_NODE * _MAX_NODES)
        groups = clusters(points, _MAX_NODES)
        weights = np.array([measures[group].sum() for group in groups])
        nodes = np.array([measures[group] @ points[group] for group in groups]) / weights[:, None]
        start = corners[[np.lexsort(corners.T[::-1])[0]]]
        spacing = max(np.ptp(points[group], axis=0).max() for group in groups)
    roots = np.sqrt(weights)
    eigenvalues, vectors = linalg.eigh(
        roots[:, None] * correlation(field, cdist(nodes, nodes)) * roots,
        subset_by_index=(max(0, len(nodes) - MAX_MODES), len(nodes) - 1),
    )
    kept = np.flatnonzero(eigenvalues > _RANK_TOLERANCE * eigenvalues[-1])[::-1]
    coefficients = roots[:, None] * vectors[:, kept] / np.sqrt(eigenvalues[kept])
    # Each mode is positive at the support's first point.
    coefficients *= np.where(correlation(field, cdist(start, nodes)) @ coefficients < 0, -1, 1)
    return Expansion(field, nodes, float(spacing), float(weights.sum()), eigenvalues[kept], coefficients)
