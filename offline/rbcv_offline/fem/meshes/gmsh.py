"""Reads the elements and physical groups of a Gmsh file.

meshio reads the nodes and elements. The groups are read here, because meshio loses a name that two dimensions share
and a reversed entity, and fails on a file in which only some entities belong to groups.
"""

import codecs
import io
import re
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from rbcv_core.errors import SpecError, shown
from rbcv_core.records import Floats, Integers
from rbcv_core.text import decode

_SIMPLICES = ("vertex", "line", "triangle", "tetra")  # by dimension
_HEADER = re.compile(rb"(?m)^\$(\w+)[ \t\r]*$")
_NAME = re.compile(r'(?m)^[ \t]*(\d)[ \t]+(\d+)[ \t]+"?(.*?)"?[ \t]*$')
_EXPORT = "export it from Gmsh again, as version 4.1 or 2.2"


@dataclass(frozen=True)
class GmshMesh:
    points: Floats  # (nodes, 3)
    elements: dict[int, Integers]  # by dimension, (elements, dimension + 1); version 2.2 repeats one for each group
    groups: dict[int, dict[str, Integers]]  # by dimension and name, rows of `elements`; unnamed ones by their number


def read_gmsh(path: Path) -> GmshMesh:
    """Raises `SpecError` with a message that follows the file's name."""
    sections = _sections(_content(path))
    version, binary, size = _format(sections)
    try:
        mesh = _nodes_and_elements(sections)
        _require_simplices(mesh)
        entities = _entities(sections["Entities"], binary, size) if version == "4.1" and "Entities" in sections else {}
        return _grouped(mesh, entities if version == "4.1" else None, _names(sections.get("PhysicalNames", b"")))
    except SpecError:
        raise
    except Exception as error:  # meshio checks little, so damage surfaces as any error at all.
        cause = shown(str(error) or type(error).__name__)
        raise SpecError(f"is damaged, or saved with an option that is not supported ({cause}); {_EXPORT}") from None


def _content(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise SpecError(f"is not a file (looked for {path}); give its path from the spec's folder")
        data = path.read_bytes()
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return decode(data)[0].encode()
    except (OSError, ValueError) as error:
        raise SpecError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    return data.removeprefix(codecs.BOM_UTF8)


def _sections(data: bytes) -> dict[str, bytes]:
    """What lies between each $Name and its $EndName."""
    if b"$MeshFormat" not in data:
        raise SpecError("is not a Gmsh mesh of version 4.1 or 2.2, since it has no $MeshFormat; save it as one")
    sections: dict[str, bytes] = {}
    position = 0
    while header := _HEADER.search(data, position):
        name, closing = header[1].decode(), b"$End" + header[1]
        end = data.find(closing, header.end())
        if end < 0:
            raise SpecError(f"is truncated: its section ${name[:40]} has no end; copy or export it again")
        sections.setdefault(name, data[header.end() + 1 : end])
        position = end + len(closing)
    return sections


def _format(sections: dict[str, bytes]) -> tuple[str, bool, int]:
    """The version, whether the file is binary, and the bytes of a count."""
    found = re.match(rb"\s*([\d.]{1,8})\s+([01])\s+([48])\s", sections.get("MeshFormat", b""))
    if not found:
        raise SpecError(f"is damaged: its $MeshFormat is not valid; {_EXPORT}")
    version = found[1].decode()
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise SpecError(f"has format version {version}; {_EXPORT}")
    if "PartitionedEntities" in sections:
        raise SpecError("is partitioned; save it without partitions")
    if "ParametricNodes" in sections:
        raise SpecError("has parametric nodes; save it with Mesh.SaveParametric = 0")
    for name in ("Nodes", "Elements"):
        if sections.get(name, b"").split(maxsplit=1)[:1] in ([], [b"0"]):
            raise SpecError(f"has no {name.lower()}: it is truncated, or was saved before meshing; mesh and save it")
    return version, found[2] == b"1", int(found[3])


def _nodes_and_elements(sections: dict[str, bytes]) -> Any:
    # meshio needs a real file. Its `meshio.read` would exit the process on an error.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mesh.msh"
        with path.open("wb") as file:
            for name in ("MeshFormat", "Nodes", "Elements"):
                file.writelines([f"${name}\n".encode(), sections[name], f"\n$End{name}\n".encode()])
        return meshio.gmsh.read(path)


def _require_simplices(mesh: Any) -> None:
    others = [block for block in mesh.cells if block.type not in _SIMPLICES]
    if not others:
        return
    kind = max(others, key=lambda block: block.dim).type
    if kind.rstrip("0123456789") in _SIMPLICES:
        raise SpecError(f"has elements of second or higher order ({kind}); mesh it with Mesh.ElementOrder = 1")
    raise SpecError(f"has {kind} elements, but only triangles and tetrahedra are supported; mesh it without Recombine")


def _names(section: bytes) -> dict[tuple[int, int], str]:
    """By dimension and tag: each dimension numbers its groups on its own."""
    return {(int(dimension), int(tag)): name for dimension, tag, name in _NAME.findall(decode(section)[0]) if name}


def _entities(section: bytes, binary: bool, size: int) -> dict[tuple[int, int], set[int]]:
    """The groups' tags of each entity, by its dimension and tag."""
    stream, words, count = io.BytesIO(section), iter([] if binary else section.split()), f"u{size}"

    def take(kind: str, number: int) -> list[Any]:
        if binary:
            return list(np.frombuffer(stream.read(number * np.dtype(kind).itemsize), kind, number).tolist())
        return [(float if kind == "f8" else int)(next(words)) for _ in range(number)]

    tags = {}
    for dimension, entities in enumerate(take(count, 4)):
        for _ in range(entities):
            (entity,) = take("i4", 1)
            take("f8", 6 if dimension else 3)  # its bounding box
            tags[dimension, entity] = {abs(tag) for tag in take("i4", *take(count, 1))}  # negative if reversed
            if dimension:
                take("i4", *take(count, 1))  # its boundary
    return tags


def _grouped(
    mesh: Any, entities: dict[tuple[int, int], set[int]] | None, names: dict[tuple[int, int], str]
) -> GmshMesh:
    """An element's label is its entity in version 4.1, and its group in 2.2, for which `entities` is None."""
    labels = mesh.cell_data.get("gmsh:physical" if entities is None else "gmsh:geometrical")
    labels = labels or [np.zeros(len(block), dtype=int) for block in mesh.cells]
    elements, groups = {}, {}
    for dimension, kind in enumerate(_SIMPLICES):
        blocks = [index for index, block in enumerate(mesh.cells) if block.type == kind and len(block)]
        if not blocks:
            continue
        rows = elements[dimension] = np.concatenate([mesh.cells[index].data for index in blocks]).astype(np.int64)
        if rows.shape[1] != dimension + 1 or rows.min() < 0:
            raise ValueError("an element names a node that is missing")
        label = np.concatenate([labels[index] for index in blocks])
        members = defaultdict(list)
        for value in np.unique(label).tolist():
            for tag in {abs(value)} - {0} if entities is None else entities.get((dimension, value), ()):
                members[names.get((dimension, tag), str(tag))].append(value)
        groups[dimension] = {name: np.flatnonzero(np.isin(label, values)) for name, values in members.items()}
    return GmshMesh(np.asarray(mesh.points, dtype=np.float64), elements, groups)
