import codecs
import itertools
import struct
from dataclasses import dataclass, field

import numpy as np
import pytest
from skfem import MeshTet, MeshTri

from rbcv import SpecError
from rbcv_offline.basis.reduction import reduce
from rbcv_offline.context import BuildContext
from rbcv_offline.fem.meshes.refinement import refine
from rbcv_offline.fem.model_error import estimate_model_error
from rbcv_offline.fem.problem import discretise
from rbcv_offline.spec.reading import load_spec
from rbcv_offline.spec.settings import BasisSettings

NOTHING = np.empty((1, 0))
FORMATS = list(itertools.product(["2.2", "4.1"], [False, True]))
SIMPLEX_TYPES = (15, 1, 2, 4)  # Gmsh's numbers, by dimension


@dataclass
class Entity:
    dimension: int
    tags: list
    elements: np.ndarray
    type: int | None = None


@dataclass
class Drawing:
    """A mesh, and a writer that follows the format's description in Gmsh's manual."""

    points: np.ndarray
    entities: list
    names: dict = field(default_factory=dict)

    def encoded(self, version="4.1", binary=False):
        def row(layout, *values):
            return struct.pack(f"={layout}", *values) if binary else f"{' '.join(map(str, values))}\n".encode()

        names = [f'{dimension} {tag} "{name}"\n' for (dimension, tag), name in self.names.items()]
        sections = {
            "MeshFormat": [f"{version} {int(binary)} 8\n".encode(), row("i", 1) + b"\n" if binary else b""],
            "PhysicalNames": [f"{len(names)}\n{''.join(names)}".encode()],
        }
        for name, rows in (self._old(row, binary) if version == "2.2" else self._new(row)).items():
            sections[name] = [*rows, b"\n" * binary]
        return b"".join(b"".join([f"${k}\n".encode(), *rows, f"$End{k}\n".encode()]) for k, rows in sections.items())

    def _old(self, row, binary):
        elements = []
        for number, entity in enumerate(self.entities, 1):
            kind = entity.type or SIMPLEX_TYPES[entity.dimension]
            for tag, nodes in itertools.product(entity.tags or [0], entity.elements + 1):
                head = (kind, 1, 2, len(elements) + 1) if binary else (len(elements) + 1, kind, 2)
                elements.append(row(f"{6 + len(nodes)}i", *head, abs(tag), number, *nodes))
        return {
            "Nodes": [b"%d\n" % len(self.points), *(row("i3d", i, *p) for i, p in enumerate(self.points, 1))],
            "Elements": [b"%d\n" % len(elements), *elements],
        }

    def _new(self, row):
        count, total, serial = len(self.points), sum(len(e.elements) for e in self.entities), itertools.count(1)
        entities = [row("4Q", *(sum(e.dimension == d for e in self.entities) for d in range(4)))]
        elements = [row("4Q", len(self.entities), total, 1, total)]
        for number, entity in enumerate(sorted(self.entities, key=lambda entity: entity.dimension), 1):
            box, tags = [0.0] * (6 if entity.dimension else 3), entity.tags
            entities.append(row(f"i{len(box)}dQ{len(tags)}i", number, *box, len(tags), *tags))
            entities += [row("Qi", 1, -1)] * (entity.dimension > 0)
            kind = entity.type or SIMPLEX_TYPES[entity.dimension]
            elements.append(row("3iQ", entity.dimension, number, kind, len(entity.elements)))
            elements += [row(f"{1 + len(nodes)}Q", next(serial), *nodes) for nodes in entity.elements + 1]
        nodes = [row("4Q", 1, count, 1, count), row("3iQ", 0, 1, 0, count)]
        nodes += [row("Q", i + 1) for i in range(count)] + [row("3d", *point) for point in self.points]
        return {"Entities": entities, "Nodes": nodes, "Elements": elements}


def slab(dimension, divisions=4):
    """The unit square or cube, all of it in the group "all" and its right half also in "hard part".

    It has an unused node, groups of several entities, a reversed entity, and the tag 1 in every dimension.
    """
    mesh = (MeshTri if dimension == 2 else MeshTet).init_tensor(*[np.linspace(0, 1, divisions + 1)] * dimension)
    points = np.vstack([[3, 3, 3], np.pad(mesh.p.T, ((0, 0), (0, 3 - dimension)))])
    cells, facets, side = mesh.t.T + 1, mesh.facets.T + 1, dimension - 1
    right = points[cells, 0].mean(axis=1) > 0.5

    def at(x):
        return facets[(points[facets, 0] == x).all(axis=1)]

    entities = [
        Entity(dimension, [1], cells[~right]),
        Entity(side, [-1], at(0)),
        Entity(dimension, [1, 2], cells[right]),
        Entity(side, [3, 2], at(1)[:1]),
        Entity(side, [2], at(1)[1:]),
        Entity(side, [7], at(0.5)),
        Entity(0, [1], np.array([[0]])),
        *[Entity(1, [1], np.array([[1, 2]]))] * (dimension == 3),
    ]
    names = {(1, 1): "edge", (dimension, 1): "all", (dimension, 2): "hard part", (side, 1): "left", (side, 2): "right"}
    return Drawing(points, entities, names | {(0, 1): "probe"})


def layers(**changes):
    """Unit flux through conductivities 4 and 1 in series: u is 1/2 in the middle and 5/8 on the right."""
    model = {
        "kind": "diffusion",
        "mesh": {"file": "part.msh"},
        "regions": {"all": {}, "hard": {"group": "hard part", "conductivity": 4}},
        "boundaries": {"left": {"dirichlet": 0}, "right": {"flux": 1}, "middle": {"group": "7"}},
        "outputs": {"end": {"boundary": "right"}, "middle": {"boundary": "middle"}, "hard": {"region": "hard"}},
    }
    return {"name": "layers", "model": model | changes}


EXACT = pytest.approx({"end": 5 / 8, "middle": 1 / 2, "hard": 9 / 32}, rel=1e-12)


@pytest.fixture
def read(tmp_path):
    def problem(content, spec=None, notes=None):
        (tmp_path / "part.msh").write_bytes(content)
        spec = load_spec(spec or layers()).spec
        return discretise(spec.model, spec.space, [] if notes is None else notes, tmp_path)

    return problem


def solved(problem):
    return problem.assembled.system.truth(NOTHING, NOTHING)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_every_format_gives_the_exact_solution_before_and_after_refinement(read, dimension, version, binary):
    problem = read(slab(dimension).encoded(version, binary))
    assert (problem.domain.mesh.dim(), problem.domain.mesh.nvertices) == (dimension, 5**dimension)
    assert solved(problem) == EXACT
    assert problem.refined().unknowns == 8 * 9 ** (dimension - 1)
    assert problem.refined().truth(NOTHING, NOTHING) == EXACT


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: f"$Comments\nmade by hand\n$EndComments\n{text}$NodeData\n?\n$EndNodeData".encode(),
    ],
)
def test_text_is_read_however_it_was_saved(read, version, saved):
    spec = layers(regions={"all": {}, "hard": {"group": "côté dur", "conductivity": 4}})
    assert solved(read(saved(slab(2).encoded(version).decode().replace("hard part", "côté dur")), spec)) == EXACT


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_name_in_two_dimensions_and_elements_in_no_group(read, version, binary):
    drawing, spec = slab(3), layers()
    drawing.names[2, 1], spec["model"]["boundaries"]["left"]["group"] = "all", "all"
    drawing.entities.append(Entity(1, [], np.array([[2, 3]])))
    assert solved(read(drawing.encoded(version, binary), spec)) == EXACT


def test_refined_tetrahedra_fit_together_and_keep_their_shape(read):
    def longest_edge(mesh):
        return np.linalg.norm(np.diff(mesh.p[:, mesh.edges], axis=1), axis=0).max()

    coarse = read(slab(3, 2).encoded()).domain
    fine = refine(refine(coarse))
    assert len(fine.mesh.boundary_facets()) == 16 * len(coarse.mesh.boundary_facets())
    assert fine.region("hard").measures == pytest.approx(np.full(24 * 64, 1 / 48 / 64))
    assert longest_edge(fine.mesh) == pytest.approx(longest_edge(coarse.mesh) / 4)


def heated(**changes):
    """-u'' = 2 with u = 0 at both ends: the integral of u is 1/6."""
    ends = {"left": {"dirichlet": 0}, "right": {"dirichlet": 0}}
    return layers(regions={"all": {"source": 2}}, boundaries=ends, outputs={"total": {"region": "all"}}, **changes)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_mesh_error_of_a_source_is_estimated(read, dimension):
    problem = read(slab(dimension, 6).encoded(), heated())
    error = 1 / 6 - solved(problem)["total"]
    assert 0 < error < 0.005
    system, nothing = problem.assembled.system, np.empty((1, 0))
    geometry = problem.assembled.geometry(system.thetas("total", nothing, nothing).operator)
    errors = estimate_model_error(problem, reduce(system, geometry, BasisSettings(), BuildContext())[0], BuildContext())
    assert errors.estimate("total", "mean", 1 / 6, nothing).mesh == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"regions": {"all": {}, "hard": {}}}, r"regions.hard: in part.msh, unknown .* did you mean 'hard part'"),
        ({"regions": {"all": {}, "hard": {"group": "soft"}}}, r"regions.hard.group: .*Choose from: all, hard part"),
        ({"regions": {"hard": {"group": "hard part"}}}, r"covers 16 of the 32 cells of part.msh.*a region for 'all'"),
        ({"regions": {"hard": {"group": "hard part"}, "all": {}}}, r"regions.hard: later regions cover all of it"),
        ({"regions": {"hard": {"group": "left"}}}, r"'left' is a Physical Curve .* name a Physical Surface"),
        ({"boundaries": {"right": {}, "middle": {"group": "probe"}}}, r"middle.group: 'probe' is a Physical Point"),
        ({"regions": {"hard": {"rectangles": [{"x": [0, 1], "y": [0, 1]}]}}}, r"hard.rectangles: cannot be combined"),
        ({"regions": {"hard": {"discs": [{"centre": [0, 0], "radius": 1}]}}}, r"hard.discs: cannot be combined"),
        ({"boundaries": {"right": {"segments": [{}]}, "middle": {}}}, r"right.segments: cannot be combined"),
        ({"mesh": {"step": 0.1}}, r"hard.group: belongs to a mesh file"),
        ({"mesh": {"step": 0.1, "file": "part.msh"}}, r"model.mesh: give either step"),
        ({"mesh": {}}, r"model.mesh: give either step"),
        ({"mesh": {"file": "other.msh"}}, r"model.mesh.file: other.msh is not a file"),
        ({"mesh": {"file": "."}}, r"is not a file"),
    ],
)
def test_a_spec_that_does_not_suit_the_file_is_named(read, change, message):
    with pytest.raises(SpecError, match=message):
        read(slab(2).encoded(), layers(**change))


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    ("dimension", "entity", "message"),
    [
        (2, Entity(2, [1], np.array([[1, 2, 7, 6]]), 3), "part.msh has quad elements.*Recombine"),
        (3, Entity(3, [1], np.arange(8)[None], 5), "has hexahedron elements"),
        (2, Entity(2, [1], np.arange(6)[None], 9), r"higher order \(triangle6\).*ElementOrder = 1"),
        (3, Entity(3, [1], np.arange(10)[None], 11), r"higher order \(tetra10\)"),
        (2, Entity(2, [1], np.array([[1, 2, 3]])), r"degenerate cells, with no area: 1 in all, the first at \(0, 0.25"),
        (3, Entity(3, [1], np.array([[1, 2, 6, 7]])), "degenerate cells, with no volume"),
        (2, Entity(2, [1], np.array([[0, 1, 2]])), "do not lie in a plane.*Physical Volume"),
        (2, Entity(2, [], np.array([[1, 2, 20]])), "covers 1 of the 33 cells.*put them in a Physical Surface"),
        (2, Entity(1, [2], np.array([[0, 1], [1, 25]])), "boundaries.right: 2 elements .* not sides of any cell"),
        (2, Entity(2, [1], np.array([[1, 2, 999]])), "part.msh is damaged"),
    ],
)
def test_unusable_elements_are_named(read, version, dimension, entity, message):
    drawing = slab(dimension)
    drawing.entities.append(entity)
    with pytest.raises(SpecError, match=message):
        read(drawing.encoded(version))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is not a Gmsh mesh"),
        (b"solid part\nendsolid part\n", "is not a Gmsh mesh"),
        (slab(2).encoded().replace(b"4.1 0 8", b"4 0 8"), "has format version 4; export it"),
        (slab(2).encoded().replace(b"0.75", b"nan"), "not finite"),
        (slab(2).encoded().replace(b"0.75", b"0,75"), "is damaged"),
        (Drawing(np.eye(3), [Entity(1, [1], np.array([[0, 1]]))]).encoded(), "has no triangles or tetrahedra"),
        (Drawing(np.eye(3), [Entity(2, [], np.array([[0, 1, 2]]))]).encoded("2.2"), "no cell in a physical group"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_files_are_named(read, content, message):
    with pytest.raises(SpecError, match=f"model.mesh.file: part.msh .*{message}"):
        read(content)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_file_cut_anywhere_is_refused(read, capsys, version, binary):
    content = slab(2, 2).encoded(version, binary)
    for length in range(len(b"$MeshFormat"), len(content) - 1, 5):
        with pytest.raises(SpecError, match=r"part.msh .*is truncated"):
            read(content[:length])
    assert capsys.readouterr() == ("", "")


def test_parts_that_touch_without_sharing_nodes_are_noted(read):
    drawing, notes = slab(2), []
    drawing.entities[0].elements += len(drawing.points)
    drawing.entities[1].elements += len(drawing.points)
    drawing.points = np.vstack([drawing.points] * 2)
    read(drawing.encoded(), heated(), notes)
    assert "part.msh has 5 nodes that coincide" in notes[0]
