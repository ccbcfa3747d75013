"""Meshes a union of rectangles with a grid of right triangles."""

import itertools
import math
from typing import Any

import numpy as np
from skfem import MeshTri

from rbcv_core.errors import SpecError
from rbcv_core.records import Floats, Integers
from rbcv_core.variables.expressions import Scope, parse_constant
from rbcv_offline.fem.meshes.domain import Domain
from rbcv_offline.spec.diffusion import DiffusionSpec, Segment

MAX_GRID_POINTS = 5_000_000


def mesh_rectangles(spec: DiffusionSpec, refinement: int = 1, scope: Scope | None = None) -> Domain:
    """Grid lines pass through every corner and segment end. Where regions overlap, the later one wins."""
    step = parse_constant(spec.mesh.step or 0, scope or {}, "model.mesh.step")
    if not 0 < step < math.inf:
        raise SpecError(f"model.mesh.step: must be positive, got {step}")
    for name, region in spec.regions.items():
        if not region.rectangles and not region.discs:
            raise SpecError(f"model.regions.{name}.rectangles: is required, unless the region has discs")
    if not any(region.rectangles for region in spec.regions.values()):
        raise SpecError("model.regions: discs do not extend the domain; add a region with rectangles before them")
    divisions = [_divisions(spec, axis, step, refinement) for axis in "xy"]
    points = math.prod(1 + sum(count for _, _, count in parts) for parts in divisions)
    if points > MAX_GRID_POINTS * refinement**2:
        raise SpecError(f"model.mesh.step: {step:g} gives {points} grid points; the limit is {MAX_GRID_POINTS}")
    lines = [np.unique(np.concatenate([np.linspace(a, b, n + 1) for a, b, n in parts])) for parts in divisions]
    grid = MeshTri.init_tensor(*lines)

    owner = _owners(spec, *grid.p[:, grid.t].mean(axis=1))
    nodes, cells = np.unique(grid.t[:, owner >= 0], return_inverse=True)
    mesh = MeshTri(np.ascontiguousarray(grid.p[:, nodes]), cells.reshape(3, -1))
    boundaries = {}
    for name, boundary in spec.boundaries.items():
        key = f"model.boundaries.{name}.segments"
        if not boundary.segments:
            raise SpecError(f"{key}: is required")
        parts = [_facets(mesh, segment, f"{key}[{i}]") for i, segment in enumerate(boundary.segments)]
        boundaries[name] = np.unique(np.concatenate(parts))
    return Domain.from_owners(mesh, list(spec.regions), owner[owner >= 0], boundaries)


def _owners(spec: DiffusionSpec, x: Floats, y: Floats) -> Integers:
    """The region of each centroid, or -1 outside the domain."""
    owner = np.full(len(x), -1)
    for index, region in enumerate(spec.regions.values()):
        for box in region.rectangles:
            owner[(box.x[0] < x) & (x < box.x[1]) & (box.y[0] < y) & (y < box.y[1])] = index
    for index, (name, region) in enumerate(spec.regions.items()):
        for i, disc in enumerate(region.discs):
            inside = (owner >= 0) & (np.hypot(x - disc.centre[0], y - disc.centre[1]) < disc.radius)
            if not inside.any():
                raise SpecError(
                    f"model.regions.{name}.discs[{i}]: holds no cell's centroid; "
                    "move it into the rectangles, or use a smaller mesh.step"
                )
            owner[inside & (owner < index)] = index
    return owner


def _divisions(spec: DiffusionSpec, axis: str, step: float, refinement: int) -> list[tuple[float, float, int]]:
    corners = [end for r in spec.regions.values() for box in r.rectangles for end in getattr(box, axis)]
    spans = [getattr(segment, axis) for b in spec.boundaries.values() for segment in b.segments]
    ends = [end for span in spans if isinstance(span, list) for end in span if min(corners) < end < max(corners)]
    # Ends that differ by round-off, as 0.1 + 0.2 and 0.3 do, would leave a sliver.
    marks, gap = sorted({*corners, *ends}), 1e-12 * (max(corners) - min(corners))
    breaks = [marks[0], *(b for a, b in itertools.pairwise(marks) if b - a > gap)]
    return [(a, b, refinement * max(1, math.ceil((b - a) / step - 1e-6))) for a, b in itertools.pairwise(breaks)]


def _facets(mesh: Any, segment: Segment, key: str) -> Any:
    facets = mesh.boundary_facets()
    ends: Floats = mesh.p[:, mesh.facets[:, facets]]
    slack = 1e-9 * np.ptp(mesh.p, axis=1).max()
    inside = np.ones(len(facets), dtype=bool)
    for coordinate, span in zip(ends, (segment.x, segment.y), strict=True):
        if span is not None:
            inside &= ((coordinate >= np.min(span) - slack) & (coordinate <= np.max(span) + slack)).all(axis=0)
    if not inside.any():
        raise SpecError(f"{key}: {segment.model_dump(exclude_none=True)} holds no part of the outline")
    return facets[inside]
