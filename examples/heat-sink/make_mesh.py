"""Writes heat-sink.msh, a Gmsh 4.1 file: a grid of boxes, each cut into six tetrahedra.

Usage: python make_mesh.py [FILE]
"""

import itertools
import sys
from collections import defaultdict
from pathlib import Path

Node = tuple[int, ...]  # a position in the grid
Element = tuple[Node, ...]

# The grid lines, in millimetres.
LINES = (
    [2.0 * i for i in range(22)],
    [4.0 * j for j in range(11)],
    [-1.2, -0.2, 0.0, 2.5, 5.0, 7.0, 10.0, 14.0, 18.0, 22.0, 26.0, 30.0],
)


def part_at(x: float, y: float, z: float) -> str | None:
    if z > 5:
        return "fins" if x % 10 < 2 else None
    if z > 0:
        return "base"
    if 12 < x < 30 and 12 < y < 28:
        return "paste" if z > -0.2 else "chip"
    return None


def position(node: Node) -> list[float]:
    return [lines[i] for lines, i in zip(LINES, node, strict=True)]


def volumes() -> dict[str, list[Element]]:
    parts = defaultdict(list)
    for box in itertools.product(*(range(len(lines) - 1) for lines in LINES)):
        if part := part_at(*((lines[i] + lines[i + 1]) / 2 for lines, i in zip(LINES, box, strict=True))):
            # A tetrahedron for each path along the edges to the opposite corner, so that neighbours match.
            for axes in itertools.permutations(range(3)):
                a, b, c, d = (tuple(i + (axis in axes[:n]) for axis, i in enumerate(box)) for n in range(4))
                right_handed = (axes[1] - axes[0]) % 3 == 1
                parts[part].append((a, b, c, d) if right_handed else (a, b, d, c))
    return parts


def cooled(parts: dict[str, list[Element]]) -> list[Element]:
    """The outer faces above the underside."""
    outer: set[Element] = set()
    for cell in itertools.chain(*parts.values()):
        outer.symmetric_difference_update(itertools.combinations(sorted(cell), 3))
    return sorted(face for face in outer if any(position(node)[2] > 0 for node in face))


def gmsh_text() -> str:
    parts = volumes()
    # Each group is one entity with the same tag: its dimension, Gmsh's element type, its name and its elements.
    groups = [(2, 2, "cooled", cooled(parts)), *((3, 4, name, cells) for name, cells in parts.items())]
    nodes = sorted({node for cells in parts.values() for cell in cells for node in cell})
    number = {node: i for i, node in enumerate(nodes, 1)}
    box = " ".join(f"{lines[end] / 1000:g}" for end in (0, -1) for lines in LINES)
    total, serial = sum(len(group[3]) for group in groups), itertools.count(1)
    sections = {
        "MeshFormat": ["4.1 0 8"],
        "PhysicalNames": [str(len(groups))],
        "Entities": [f"0 0 1 {len(parts)}"],
        "Nodes": [f"1 {len(nodes)} 1 {len(nodes)}", f"3 2 0 {len(nodes)}", *map(str, number.values())],
        "Elements": [f"{len(groups)} {total} 1 {total}"],
    }
    sections["Nodes"] += [" ".join(f"{x / 1000:g}" for x in position(node)) for node in nodes]
    for tag, (dimension, kind, name, elements) in enumerate(groups, 1):
        sections["PhysicalNames"].append(f'{dimension} {tag} "{name}"')
        sections["Entities"].append(f"{tag} {box} 1 {tag} 0")
        sections["Elements"].append(f"{dimension} {tag} {kind} {len(elements)}")
        sections["Elements"] += [f"{next(serial)} {' '.join(str(number[node]) for node in e)}" for e in elements]
    return "".join("\n".join([f"${name}", *lines, f"$End{name}\n"]) for name, lines in sections.items())


if __name__ == "__main__":
    Path(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("heat-sink.msh")).write_text(gmsh_text())
