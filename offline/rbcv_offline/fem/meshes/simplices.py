"""Arrays of segments, triangles or tetrahedra: as node numbers (simplices, corners) or as coordinates."""

import itertools
import math
from typing import Any

import numpy as np
from skfem import MeshTet, MeshTri

from rbcv_core.records import Floats, Integers


def make_mesh(points: Floats, cells: Integers) -> Any:
    kind = MeshTri if points.shape[1] == 2 else MeshTet
    return kind(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T))


def edges(corners: int) -> Integers:
    """The pairs of a simplex's corners, in the order 01, 02, ..., 12, ..."""
    return np.array(list(itertools.combinations(range(corners), 2)))


def measures(corners: Floats) -> Floats:
    """Lengths, areas or volumes, from coordinates (simplices, corners, axes)."""
    sides = corners[:, 1:] - corners[:, :1]
    if sides.shape[1] == sides.shape[2]:
        spanned = np.abs(np.linalg.det(sides))
    else:
        spanned = np.linalg.norm(sides[:, 0] if sides.shape[1] == 1 else np.cross(sides[:, 0], sides[:, 1]), axis=1)
    return np.asarray(spanned / math.factorial(sides.shape[1]))


def find_facets(mesh: Any, simplices: Integers) -> Integers:
    """Each simplex's number among the mesh's facets, or -1."""
    near = np.flatnonzero(np.isin(mesh.facets, simplices).all(axis=0))
    both = np.sort(np.concatenate([mesh.facets[:, near].T, simplices]), axis=1)
    labels = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    facets = np.full(len(both), -1)
    facets[labels[: len(near)]] = near
    return facets[labels[len(near) :]]


def midpoint_rule(corners: Floats, count: int) -> tuple[Floats, Floats]:
    """At least `count` points and their weights, however coarse the simplices: large ones are bisected."""
    weights, pairs = measures(corners), edges(corners.shape[1])
    largest = weights.sum() / count
    while (large := weights > largest).any():
        first, second, rows = corners[large], corners[large], np.arange(np.count_nonzero(large))
        a, b = pairs[np.linalg.norm(first[:, pairs[:, 0]] - first[:, pairs[:, 1]], axis=2).argmax(axis=1)].T
        first[rows, a] = second[rows, b] = (first[rows, a] + first[rows, b]) / 2
        corners = np.concatenate([corners[~large], first, second])
        weights = np.concatenate([weights[~large], weights[large] / 2, weights[large] / 2])
    return corners.mean(axis=1), weights
