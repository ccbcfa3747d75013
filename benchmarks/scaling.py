"""The fin at 30,000 and 300,000 unknowns: `python -m benchmarks.scaling`."""

import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rbcv
from benchmarks.building import measured_build
from benchmarks.fin import POINT
from benchmarks.timing import duration, heading, rounded, row, seconds
from rbcv_offline.basis.system import factorise
from rbcv_offline.examples import example_path
from rbcv_offline.fem.problem import discretise
from rbcv_offline.spec.reading import load_spec


def measure(cells: int, folder: Path) -> tuple[rbcv.LoadedModel, dict[str, float]]:
    path, text = folder / f"{cells}.toml", example_path("fin").read_text(encoding="utf-8")
    path.write_text(text.replace('"1 / 28" }', f'"1 / {cells}" }}\nestimate_model_error = false'), encoding="utf-8")
    wall, memory = measured_build(str(path), folder, 1)
    spec = load_spec(path).spec
    system = discretise(spec.model, spec.space, []).assembled.system
    matrix = system.assemble(system.thetas("root", spec.space.pack(POINT), np.zeros((1, 10))).operator[0])
    return rbcv.load("fin", folder), {
        "Unknowns": system.unknowns,
        "One factorisation, s": seconds(lambda: factorise(matrix), rounds=3)[0],
        "Build, s": wall,
        "One factorisation's entries, MB": 12 * factorise(matrix).nnz / 2**20,
        "Build's peak memory, MB": memory,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        (small, first), (large, second) = (measure(cells, Path(name)) for cells in (84, 272))
        heading("Measure", "Small", "Large", "Ratio")
        for key, value in first.items():
            row(key, rounded(value), rounded(second[key]), f"{second[key] / value:.1f}")
        times = seconds(lambda: small.expectation(POINT), lambda: large.expectation(POINT))
        row("One query", *map(duration, times), f"{times[1] / times[0]:.2f}")
