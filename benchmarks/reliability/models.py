"""A reliability problem as an rbcv model."""

from pathlib import Path
from typing import Any

import rbcv
from benchmarks.reliability.problems import PROBLEMS

FAILURE: dict[str, Any] = {"statistic": "probability", "below": 0}

_BLACK_BOX = """from benchmarks.generated.reference import evaluate


def g({names}):
    return evaluate({formula!r}, {{name: values.T for name, values in locals().items()}})
"""


def build(name: str, folder: Path, *, black_box: bool = False) -> Any:
    """With no controls, which serve only means. A black box is a vectorised Python function."""
    problem = PROBLEMS[name]
    model = {"kind": "formula", "outputs": {"g": problem.formula}}
    if black_box:
        source = folder / f"{name.replace('-', '_')}.py"
        source.write_text(_BLACK_BOX.format(names=", ".join(problem.random), formula=problem.formula), encoding="utf-8")
        model = {"kind": "python", "function": f"{source}:g", "vectorised": True, "outputs": ["g"]}
    spec = {"name": name, "random": problem.random, "model": model, "bank": {"max_controls": 0}}
    return rbcv.build(spec, folder / "store", jobs=1)
