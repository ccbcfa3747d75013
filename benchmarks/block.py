"""Many parameters: a 3 x 3 thermal block with eight conductivities and a random field of six modes.

Run `python -m benchmarks.block [base|centre]`. It takes a few minutes.
"""

import itertools
import sys
import tempfile
import time
from typing import Any

import numpy as np

import rbcv
from benchmarks.timing import duration, heading, row

QUERIES, JOBS = 24, 2
OUTPUTS = {
    "base": {"boundary": "base"},
    "centre": {"region": "block4"},
}  # The first is compliant; the second needs a dual.


def block(output: str) -> dict[str, Any]:
    """Heat enters through the base, and the top is held at zero. The ninth conductivity is 1."""
    regions = {
        f"block{index}": {
            "rectangles": [{"x": [i / 3, (i + 1) / 3], "y": [j / 3, (j + 1) / 3]}],
            "conductivity": f"k{index}" if index < 8 else 1,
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
            "boundaries": {
                "base": {"segments": [{"y": 0}], "flux": 1},
                "top": {"segments": [{"y": 1}], "dirichlet": 0},
            },
            "fields": {"grain": {"input": "z", "std": 0.2, "length": 0.5}},
            "outputs": {output: OUTPUTS[output]},
        },
    }


def main() -> None:
    spec = block(sys.argv[1] if len(sys.argv) > 1 else "base")
    with tempfile.TemporaryDirectory() as store:
        wall, processor = time.perf_counter(), time.process_time()
        model = rbcv.build(spec, store, jobs=JOBS)
        heading("Build", "Processor time", "Basis")
        row(
            duration(time.perf_counter() - wall),
            duration(time.process_time() - processor),
            model.info.build.basis.stopped,
        )
        points = 10 ** np.random.default_rng(0).uniform(-1, 1, (QUERIES, 8))
        queries = [{f"k{index}": k for index, k in enumerate(point.tolist())} for point in points]
        answers, times = [], []
        for query in queries:
            start = time.perf_counter()
            answers.append(model.expectation(query))
            times.append(time.perf_counter() - start)
        widths = np.array([answer.interval.half_width / answer.estimate for answer in answers])
        heading("Relative half-width: median", "Largest", "Within 1e-5", "Certified", "Median time")
        counts = (np.count_nonzero(widths <= 1e-5), sum(answer.certified for answer in answers))
        shares = (f"{count} of {QUERIES}" for count in counts)
        row(f"{np.median(widths):.1e}", f"{widths.max():.1e}", *shares, duration(np.median(times)))


if __name__ == "__main__":
    main()
