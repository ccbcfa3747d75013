"""Assembles a diffusion problem as an affine system, with its proof of coercivity."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rbcv_core.errors import SpecError
from rbcv_core.models.coefficients import Coefficients
from rbcv_core.models.coercivity import CoercivityProof
from rbcv_core.records import Floats
from rbcv_core.variables.expressions import parse, parse_scalar
from rbcv_core.variables.space import Space
from rbcv_offline.basis.system import AffineSystem, Geometry
from rbcv_offline.fem.envelopes import enclose
from rbcv_offline.fem.fields import Expansion
from rbcv_offline.fem.meshes.domain import Domain, Subdomain
from rbcv_offline.spec.diffusion import DiffusionSpec


class Modes(NamedTuple):
    """A truncated expansion, and expressions for the modes' amplitudes. One that is a vector serves that many."""

    expansion: Expansion
    amplitudes: list[str]


class _Group(NamedTuple):
    """Matrices or vectors that share one coefficient expression, a vector if there are several."""

    key: str
    coefficient: str
    items: list[Any]


class _Piece(NamedTuple):
    """A semidefinite term, followed in the operator by the modes of its field."""

    term: int
    field: tuple[Expansion, Floats, Floats] | None  # with the quadrature points, and the modes there (points, modes)


@dataclass(frozen=True)
class Assembled:
    system: AffineSystem
    pieces: list[_Piece]

    def geometry(self, thetas: Floats) -> Geometry:
        """The energy product at the geometric middle of the coefficients `thetas`, (samples, terms)."""
        middle = np.zeros(thetas.shape[1])
        lower, upper = [], []
        for term, field in self.pieces:
            positive = thetas[thetas[:, term] > 0, term]
            middle[term] = np.exp(np.log(positive).mean()) if len(positive) else 1.0
            low, high = np.ones((2, 1, 1))
            if field is not None:
                expansion, points, modes = field
                amplitudes = thetas[:, term + 1 : term + 1 + len(expansion)]
                envelope = enclose(expansion, points, modes, thetas[:, term], amplitudes)
                low, high = (np.pad(end, ((0, 0), (1, 0)), constant_values=1) for end in envelope)
            padding = ((0, 0), (term, len(middle) - term - low.shape[1]))
            lower.append(np.pad(low / middle[term], padding))
            upper.append(np.pad(high / middle[term], padding))
        proof = CoercivityProof.termwise(lower=np.concatenate(lower), upper=np.concatenate(upper))
        return Geometry(self.system.assemble(middle), [proof])


class _Assembler:
    def __init__(self, space: Space, fields: dict[str, Modes]) -> None:
        self.space, self.fields = space, fields
        self.operator: list[_Group] = []
        self.load: list[_Group] = []
        self.pieces: list[_Piece] = []
        self._modes: dict[tuple[Subdomain, str], Floats] = {}

    def checked(self, value: float | str, key: str) -> str:
        parse_scalar(value, self.space.scope, key)
        return f"({value})"

    def modes(self, place: Subdomain, field: str) -> Floats:
        """Evaluated once: the operator, the load and the proof share them."""
        if (place, field) not in self._modes:
            self._modes[place, field] = self.fields[field].expansion.modes(place.points)
        return self._modes[place, field]

    def _groups(self, key: str, coefficient: str, place: Subdomain, field: str | None, form: str) -> list[_Group]:
        build = getattr(place, form)
        groups = [_Group(key, coefficient, [build()])]
        if field is not None:
            items = map(build, self.modes(place, field).T)
            for amplitude in self.fields[field].amplitudes:
                part = list(itertools.islice(items, parse(amplitude, self.space.scope).width))
                groups.append(_Group(f"model.fields.{field}", f"{coefficient} * {amplitude}", part))
        return groups

    def add_operator(self, key: str, value: float | str, place: Subdomain, field: str | None) -> None:
        term = sum(len(group.items) for group in self.operator)
        self.operator += self._groups(key, self.checked(value, key), place, field, "matrix")
        sampled = None if field is None else (self.fields[field].expansion, place.points, self.modes(place, field))
        self.pieces.append(_Piece(term, sampled))

    def add_load(
        self, key: str, value: float | str | None, place: Subdomain, field: str | None, times: str = ""
    ) -> None:
        if value not in (None, 0):
            self.load += self._groups(key, self.checked(str(value), key) + times, place, field, "vector")


def assemble(spec: DiffusionSpec, space: Space, domain: Domain, fields: dict[str, Modes]) -> Assembled:
    parts = _Assembler(space, fields)
    for name, region in spec.regions.items():
        key, place = f"model.regions.{name}", domain.region(name)
        parts.add_operator(f"{key}.conductivity", region.conductivity, place, region.field)
        parts.add_load(f"{key}.source", region.source, place, None)

    count = domain.mesh.nvertices
    owner, anchored = np.full(count, -1), np.zeros(count, dtype=bool)
    for index, (name, boundary) in enumerate(spec.boundaries.items()):
        key, place = f"model.boundaries.{name}", domain.boundary(name)
        if boundary.dirichlet is not None:
            owner[domain.nodes(name)] = index
        if boundary.robin not in (None, 0):
            anchored[domain.nodes(name)] = True
            parts.add_operator(f"{key}.robin", str(boundary.robin), place, boundary.field)
            parts.add_load(f"{key}.ambient", boundary.ambient, place, boundary.field, f" * ({boundary.robin})")
        parts.add_load(f"{key}.flux", boundary.flux, place, boundary.field if boundary.robin is None else None)
    _require_anchors(domain, anchored | (owner >= 0))
    free = np.flatnonzero(owner < 0)
    if not len(free):
        raise SpecError("model.mesh: every node lies on a Dirichlet boundary; use a finer mesh")

    vectors = {}
    for name, output in spec.outputs.items():
        vector = (domain.boundary(output.boundary) if output.boundary else domain.region(output.region or "")).vector()
        vectors[name] = vector / vector.sum() if output.average else vector

    # Prescribed values move to the load, and their part of each output to its offset.
    offsets = dict.fromkeys(vectors, "0")
    for index, (name, boundary) in enumerate(spec.boundaries.items()):
        if boundary.dirichlet not in (None, 0):
            key, lift = f"model.boundaries.{name}.dirichlet", (owner == index).astype(np.float64)
            value = parts.checked(str(boundary.dirichlet), key)
            for group in parts.operator:
                images = [-(matrix @ lift) for matrix in group.items]
                if any(image[free].any() for image in images):
                    parts.load.append(_Group(key, f"{group.coefficient} * {value}", images))
            for output_name, vector in vectors.items():
                if share := float(vector @ lift):
                    offsets[output_name] += f" + {share!r} * {value}"
    load = parts.load or [_Group("model", "0", [np.zeros(count)])]

    labels, operators = [group.key for group in parts.operator for _ in group.items], []
    for group in parts.operator:
        while group.items:  # Each whole matrix is dropped once restricted, which halves the memory.
            operators.append(sparse.csr_array(group.items.pop(0))[free][:, free])
    system = AffineSystem(
        space=space,
        coefficients=Coefficients(
            operator=[group.coefficient for group in parts.operator],
            load=[group.coefficient for group in load],
            factors=dict.fromkeys(vectors, "1"),
            offsets=offsets,
        ),
        operators=operators,
        labels=labels,
        loads=np.array([vector[free] for group in load for vector in group.items]),
        outputs={name: vector[free] for name, vector in vectors.items()},
    )
    return Assembled(system, parts.pieces)


def _require_anchors(domain: Domain, anchored: Any) -> None:
    cells, count = domain.mesh.t, domain.mesh.nvertices
    first = np.broadcast_to(cells[0], cells.shape).ravel()
    _, part = connected_components(
        sparse.coo_array((np.ones(cells.size), (first, cells.ravel())), (count, count)), False
    )
    floating = np.flatnonzero(~np.isin(part, part[anchored]))
    if len(floating):
        raise SpecError(
            f"model.boundaries: the part of the domain around {domain.mesh.p[:, floating[0]].tolist()} has no "
            "dirichlet or robin boundary, so its solution is not unique; add one, or join it to the rest"
        )
