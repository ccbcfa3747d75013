"""Many parameters: a 3 x 3 thermal block with eight conductivities and a random field of six modes.

Run `python -m benchmarks.block`. It takes a few minutes.
"""

import itertools
from typing import Any

QUERIES = 24


def block() -> dict[str, Any]:
    """The ninth conductivity is 1. The source is uniform, and the outline is held at zero."""
    regions = {
        f"block{index}": {
            "rectangles": [{"x": [i / 3, (i + 1) / 3], "y": [j / 3, (j + 1) / 3]}],
            "conductivity": f"k{index}" if index < 8 else 1,
            "source": 1,
            "field": "grain",
        }
        for index, (j, i) in enumerate(itertools.product(range(3), repeat=2))
    }
    return {
        "name": "block",
        "parameters": {f"k{index}": {"min": 0.1, "max": 10, "scale": "log"} for index in range(8)},
        "random": {"z": {"law": "uniform", "min": "-sqrt(3)", "max": "sqrt(3)", "size": 6}},
        "model": {
            "kind": "diffusion",
            "mesh": {"step": "1 / 48"},
            "regions": regions,
            "boundaries": {"outline": {"segments": [{}], "dirichlet": 0}},
            "fields": {"grain": {"input": "z", "std": 0.2, "length": 0.5}},
            "outputs": {"total": {"region": "block4"}},
        },
    }
