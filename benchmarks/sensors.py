"""Many outputs: the fin with one output and with 200, as exported matrices and as a `diffusion` model.

Run `python -m benchmarks.sensors [affine|diffusion]`. Builds use one job, and their times are the processor's.
"""

import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import rbcv
from benchmarks.timing import duration, heading, row, seconds
from rbcv_offline.examples import example_path
from rbcv_offline.fem.problem import discretise
from rbcv_offline.spec.diffusion import DiffusionSpec
from rbcv_offline.spec.reading import load_spec

ENTRIES, POINT = 200, {"k2": 2.0, "biot": 0.5}

Specs = dict[str, dict[str, Any]]


def exported(fin: dict[str, Any], folder: Path) -> Specs:
    """The sensors read nodes that are spread evenly over the mesh."""
    spec = load_spec(fin).spec
    assert isinstance(spec.model, DiffusionSpec)
    system = discretise(spec.model, spec.space, []).assembled.system

    def saved(name: str, matrix: Any) -> str:
        sparse.save_npz(path := folder / f"{name}.npz", sparse.csr_array(matrix))
        return str(path)

    coefficients = ["k2", "1", "biot", *(f"biot * 0.1 / sqrt(8) * z[{k}]" for k in range(10))]
    terms = zip(system.operators, coefficients, strict=True)
    model = {
        "kind": "affine",
        "operator": [{"matrix": saved(f"A{q}", term), "coefficient": c} for q, (term, c) in enumerate(terms)],
        "load": [{"vector": saved("f", system.loads)}],
    }
    sensors = sparse.eye_array(system.unknowns, format="csr")[np.linspace(0, system.unknowns - 1, ENTRIES).astype(int)]
    named = {f"s{i}": {"vector": saved(f"s{i}", sensors[[i]])} for i in range(ENTRIES)}
    outputs = {"one": {"s100": named["s100"]}, "array": {"sensors": {"matrix": saved("C", sensors)}}, "named": named}
    return {name: fin | {"model": model | {"outputs": chosen}} for name, chosen in outputs.items()}


def meshed(fin: dict[str, Any]) -> Specs:
    """The outputs are averages over single edges of the fin's sides."""
    edges = [{"x": x, "y": [1 + i / 28, 1 + (i + 1) / 28]} for x in (-0.25, 0.25) for i in range(ENTRIES // 2)]
    boundaries = fin["model"]["boundaries"] | {f"s{i}": {"segments": [edge]} for i, edge in enumerate(edges)}
    named = {f"s{i}": {"boundary": f"s{i}", "average": True} for i in range(ENTRIES)}
    model = fin["model"] | {"boundaries": boundaries}
    outputs = {"one": {"s50": named["s50"]}, "named": named}
    return {name: fin | {"model": model | {"outputs": chosen}} for name, chosen in outputs.items()}


def measure(name: str, spec: dict[str, Any], store: Path) -> None:
    start = time.process_time()
    model = rbcv.build(spec, store, jobs=1)
    built, outputs = time.process_time() - start, list(spec["model"]["outputs"])
    (single,) = seconds(lambda: model.expectation(POINT))
    if name == "array":
        field = model.field(POINT)
        widths = (np.array(field.upper) - field.lower) / (2 * np.abs(field.estimate))
        certified, whole = sum(field.certified), duration(seconds(lambda: model.field(POINT))[0])
    else:
        answers = [model.expectation(POINT, output=output) for output in outputs]
        widths = np.array([answer.interval.half_width / abs(answer.estimate) for answer in answers])
        certified, whole = sum(answer.certified for answer in answers), ""
    size = len(model.info.build.basis.training) - 1
    spread = f"{np.median(widths):.1e}, {widths.max():.1e}"
    row(name, duration(built), str(size), duration(single), whole, spread, f"{certified} of {len(widths)}")


def main() -> None:
    fin = tomllib.loads(example_path("fin").read_text())
    heading("Outputs", "Build", "Basis", "One entry", "All", "Relative half-width: median, largest", "Certified")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        specs = meshed(fin) if sys.argv[1:] == ["diffusion"] else exported(fin, folder)
        rbcv.build(specs["one"], folder / "store", jobs=1)  # Loads the compiled code.
        for label, spec in specs.items():
            measure(label, spec, folder / "store")


if __name__ == "__main__":
    main()
