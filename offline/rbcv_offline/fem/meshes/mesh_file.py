"""Makes a domain from a mesh file, whose physical groups are the spec's regions and boundaries."""

from pathlib import Path

import numpy as np

from rbcv_core.errors import SpecError, unknown
from rbcv_core.records import Floats, Integers
from rbcv_offline.fem.meshes.domain import Domain
from rbcv_offline.fem.meshes.gmsh import GmshMesh, read_gmsh
from rbcv_offline.fem.meshes.simplices import find_facets, make_mesh, measures
from rbcv_offline.spec.diffusion import DiffusionSpec

_KINDS = ("Point", "Curve", "Surface", "Volume")  # Gmsh's words, by dimension
_FLAT = 1e-9  # of the mesh's extent
_DEGENERATE = 1e-12  # of the square or cube around the cell


def mesh_from_file(spec: DiffusionSpec, folder: Path, notes: list[str]) -> Domain:
    """Where the groups of two regions overlap, the later region wins."""
    file = spec.mesh.file or ""
    try:
        source = read_gmsh(folder / file)
        dimension = _dimension(source)
        # Unique rows, because version 2.2 repeats a cell for each of its groups.
        cells, cell_of = np.unique(np.sort(source.elements[dimension], axis=1), axis=0, return_inverse=True)
        nodes, cells = np.unique(cells, return_inverse=True)
        points, cells = _in_own_space(source.points[nodes], dimension), cells.reshape(-1, dimension + 1)
        _require_measure(points[cells])
    except SpecError as error:
        raise SpecError(f"model.mesh.file: {file} {error}") from None
    if repeated := len(points) - len(np.unique(points, axis=0)):
        notes.append(
            f"{file} has {repeated} nodes that coincide with others, and nothing flows between them. "
            "If its parts should touch, join them in Gmsh with BooleanFragments or Coherence."
        )

    cell_of, owner = cell_of.ravel(), np.full(len(cells), -1)
    for index, (name, region) in enumerate(spec.regions.items()):
        owner[cell_of[_group(source, file, dimension, f"model.regions.{name}", name, region.group)]] = index
    if (owner < 0).any():
        left = [name for name, rows in source.groups[dimension].items() if (owner[cell_of[rows]] < 0).any()]
        remedy = (
            f"add a region for {', '.join(map(repr, left))}" if left else f"put them in a Physical {_KINDS[dimension]}"
        )
        raise SpecError(
            f"model.regions: no region covers {np.count_nonzero(owner < 0)} of the {len(cells)} cells of {file}, "
            f"such as the one at {_place(points[cells[np.argmin(owner)]])}; {remedy}"
        )

    mesh, boundaries = make_mesh(points, cells), {}
    renumbered = np.full(len(source.points), -1)
    renumbered[nodes] = np.arange(len(nodes))
    for name, boundary in spec.boundaries.items():
        key = f"model.boundaries.{name}"
        rows = _group(source, file, dimension - 1, key, name, boundary.group)
        facets = find_facets(mesh, renumbered[source.elements[dimension - 1][rows]])
        if (facets < 0).any():
            raise SpecError(
                f"{key}: {np.count_nonzero(facets < 0)} elements of its group in {file} are not sides of any cell; "
                f"put what they bound in a Physical {_KINDS[dimension]}, or embed them in it"
            )
        boundaries[name] = np.unique(facets)
    return Domain.from_owners(mesh, list(spec.regions), owner, boundaries)


def _dimension(source: GmshMesh) -> int:
    dimension = max(source.elements, default=0)
    if dimension < 2:
        raise SpecError(
            "has no triangles or tetrahedra. Gmsh saves only the elements of physical groups: "
            "add a Physical Surface or Physical Volume, and mesh in 2D or 3D"
        )
    if not source.groups[dimension]:
        raise SpecError(
            f"has no cell in a physical group; add a Physical {_KINDS[dimension]} for each region, "
            "and in version 2.2 leave Mesh.SaveAll off, which drops the groups"
        )
    return dimension


def _in_own_space(points: Floats, dimension: int) -> Floats:
    if not np.isfinite(points).all():
        raise SpecError("has a node whose coordinates are not finite; mesh it again")
    if dimension == 2 and np.ptp(points[:, 2]) > _FLAT * np.ptp(points, axis=0).max():
        raise SpecError(
            "has no tetrahedra, and its triangles do not lie in a plane of constant z; "
            "for a solid add a Physical Volume and mesh in 3D, and draw a flat part in the xy plane"
        )
    return points[:, :dimension]


def _require_measure(corners: Floats) -> None:
    flat = np.flatnonzero(measures(corners) <= _DEGENERATE * np.ptp(corners, axis=1).max(axis=1) ** corners.shape[2])
    if len(flat):
        raise SpecError(
            f"has degenerate cells, with no {'area' if corners.shape[2] == 2 else 'volume'}: {len(flat)} in all, "
            f"the first at {_place(corners[flat[0]])}; repair the geometry there and mesh it again"
        )


def _group(source: GmshMesh, file: str, dimension: int, key: str, name: str, group: str | None) -> Integers:
    if group is not None:
        key, name = f"{key}.group", group
    groups = source.groups.get(dimension, {})
    if name in groups:
        return groups[name]
    for other, names in source.groups.items():
        if name in names:
            raise SpecError(
                f"{key}: {name!r} is a Physical {_KINDS[other]} in {file}; name a Physical {_KINDS[dimension]} here"
            )
    remedy = 'Use group = "..." for a name that differs' if groups else "Add one in Gmsh"
    raise SpecError(f"{key}: in {file}, {unknown(f'Physical {_KINDS[dimension]}', name, groups)}. {remedy}")


def _place(corners: Floats) -> str:
    return f"({', '.join(f'{x:.6g}' for x in corners.mean(axis=0))})"
