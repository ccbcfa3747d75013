"""Halves every edge of a domain. scikit-fem's own refinement drops the boundaries of a tetrahedral mesh."""

import numpy as np

from rbcv_core.records import Floats, Integers
from rbcv_offline.fem.meshes.domain import Domain
from rbcv_offline.fem.meshes.simplices import edges, find_facets, make_mesh

# A simplex's children, by its number of corners. The corners are numbered first, then the midpoints of `edges`.
_CHILDREN = {
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [1, 3, 5], [2, 4, 5], [3, 4, 5]],
    4: [[0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 8, 9], [4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]],
}
_PAIRINGS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]])


def refine(domain: Domain) -> Domain:
    """The children of a cell or facet keep its region or boundary. Curved outlines stay as they are."""
    points, cells = domain.mesh.p.T, domain.mesh.t.T
    if cells.shape[1] == 4:
        cells = _shortest_diagonal_first(points, cells)

    def edge_keys(simplices: Integers) -> Integers:
        ends = np.sort(simplices[:, edges(simplices.shape[1])].astype(np.int64), axis=2)
        return ends[..., 0] * len(points) + ends[..., 1]

    def split(simplices: Integers) -> Integers:
        nodes = np.hstack([simplices, len(points) + np.searchsorted(keys, edge_keys(simplices))])
        return nodes[:, _CHILDREN[simplices.shape[1]]].reshape(-1, simplices.shape[1])

    keys = np.unique(edge_keys(cells))
    midpoints = (points[keys // len(points)] + points[keys % len(points)]) / 2
    mesh, count = make_mesh(np.concatenate([points, midpoints]), split(cells)), len(_CHILDREN[cells.shape[1]])
    return Domain(
        mesh,
        {name: (count * parents[:, None] + np.arange(count)).ravel() for name, parents in domain.regions.items()},
        {name: find_facets(mesh, split(domain.mesh.facets.T[facets])) for name, facets in domain.boundaries.items()},
    )


def _shortest_diagonal_first(points: Floats, cells: Integers) -> Integers:
    """The inner children share the line from the middle of edge 01 to that of 23; a short one keeps them in shape."""
    lengths = [np.linalg.norm([1, 1, -1, -1] @ points[cells[:, pairing]], axis=1) for pairing in _PAIRINGS]
    return np.take_along_axis(cells, _PAIRINGS[np.argmin(lengths, axis=0)], axis=1)
