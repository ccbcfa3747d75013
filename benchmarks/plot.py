"""Error against time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.queries import Curve


def error_against_time(path: Path, curves: dict[str, Curve], plain: dict[str, tuple[float, float]]) -> None:
    """`plain` gives the seconds and the relative half-width of one sample; its lines are computed, not run."""
    figure = Figure((7.5, 4.4), layout="constrained")
    axes, times = figure.subplots(), np.array([1e-4, 1e2])
    for label, curve in curves.items():
        axes.loglog(*zip(*curve, strict=True), marker="o", label=label)
    for label, (each, width) in plain.items():
        shown = times.clip(10 * each)
        axes.loglog(shown, width / np.sqrt(shown / each), linestyle="--", label=label)
    axes.set(
        xlabel="seconds for one answer", ylabel="relative half-width at 95%", title="The fin's mean root temperature"
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)
