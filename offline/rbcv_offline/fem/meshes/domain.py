"""A simplex mesh with named regions and boundaries, and linear elements on it."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from skfem import Basis, BilinearForm, FacetBasis, LinearForm
from skfem.helpers import dot, grad

from rbcv_core.errors import SpecError
from rbcv_core.records import Floats, Integers
from rbcv_offline.basis.system import Matrix

_STIFFNESS = BilinearForm(lambda u, v, w: w.weight * dot(grad(u), grad(v)))
_MASS = BilinearForm(lambda u, v, w: w.weight * u * v)
_INTEGRAL = LinearForm(lambda v, w: w.weight * v)


class Subdomain:
    """A region or a boundary. Weights are given at its quadrature points.

    The rule's own weights, `measures`, must be positive: the proof of coercivity bounds a weighted matrix by the
    weight's extremes at the points. Some rules of scikit-fem are not, such as order 3 on triangles.
    """

    def __init__(self, basis: Any, form: Any) -> None:
        self._basis, self._form = basis, form
        self.measures: Floats = basis.dx.ravel()

    @property
    def points(self) -> Floats:
        coordinates = np.asarray(self._basis.global_coordinates())
        return coordinates.reshape(len(coordinates), -1).T

    def matrix(self, weight: Floats | None = None) -> Matrix:
        """The stiffness matrix of a region; the mass matrix of a boundary."""
        return self._form.assemble(self._basis, weight=self._shaped(weight)).tocsr()

    def vector(self, weight: Floats | None = None) -> Floats:
        return np.asarray(_INTEGRAL.assemble(self._basis, weight=self._shaped(weight)))

    def _shaped(self, weight: Floats | None) -> Floats | float:
        return 1.0 if weight is None else weight.reshape(self._basis.dx.shape)


@dataclass(frozen=True)
class Domain:
    mesh: Any
    regions: dict[str, Integers]  # cells
    boundaries: dict[str, Integers]  # facets
    _places: dict[tuple[str, str], Subdomain] = field(default_factory=dict)

    @classmethod
    def from_owners(cls, mesh: Any, names: list[str], owner: Integers, boundaries: dict[str, Integers]) -> Self:
        """`owner` holds each cell's region, as its place in `names`."""
        regions = {name: np.flatnonzero(owner == index) for index, name in enumerate(names)}
        for name, cells in regions.items():
            if not len(cells):
                raise SpecError(f"model.regions.{name}: later regions cover all of it; list it after them")
        return cls(mesh, regions, boundaries)

    def region(self, name: str) -> Subdomain:
        if ("region", name) not in self._places:
            # Gradients are constant in a cell, so its centroid is exact without a field and second order with one.
            dimension = self.mesh.dim()
            centroid = np.full((dimension, 1), 1 / (dimension + 1)), np.array([1 / math.factorial(dimension)])
            basis = Basis(self.mesh, self.mesh.elem(), elements=self.regions[name], quadrature=centroid)
            self._places["region", name] = Subdomain(basis, _STIFFNESS)
        return self._places["region", name]

    def boundary(self, name: str) -> Subdomain:
        if ("boundary", name) not in self._places:
            # On edges a high order is cheap, and resolves a field's modes that vary within one edge.
            order = 11 if self.mesh.dim() == 2 else 4
            basis = FacetBasis(self.mesh, self.mesh.elem(), facets=self.boundaries[name], intorder=order)
            self._places["boundary", name] = Subdomain(basis, _MASS)
        return self._places["boundary", name]

    def nodes(self, boundary: str) -> Integers:
        return np.unique(self.mesh.facets[:, self.boundaries[boundary]])
