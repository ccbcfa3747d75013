"""Optima: their time on the fin and the cantilever, and whether what they report holds after the search.

Run `python -m benchmarks.optima [times|coverage] [BUILDS]`. Builds use one job.
"""

import math
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from scipy import optimize, special

import rbcv
from benchmarks.fin import Fin
from benchmarks.timing import duration, heading, row, seconds

CANTILEVER = Path(__file__).parents[1] / "examples" / "lightest-beam" / "cantilever.toml"
YIELDS = {"output": "reserve", "statistic": "probability", "below": 0}
SMALL_BANK = {"training": 64, "held_out": 8, "replicate_samples": 256, "calibration_samples": 512, "smooth": False}
BRIEF: dict[str, Any] = {"starts": 1, "max_evaluations": 60}
SEEDS = 3  # for each build


def failure_probability(width: float, height: float) -> float:
    """The cantilever's reserve is normal."""
    lever = 12 / (width * height)
    mean = 355e6 - lever * (5000 / height + 2000 / width)
    return float(special.ndtr(-mean / math.hypot(20e6, lever * 600 / height, lever * 400 / width)))


def least_mass(limit: float) -> float:
    def mass(ratio: float) -> float:
        width = optimize.brentq(lambda width: failure_probability(width, ratio * width) - limit, 0.02, 0.1, xtol=1e-14)
        return float(7850 * 2 * ratio * width**2)

    return float(optimize.minimize_scalar(mass, bounds=(1, 4)).fun)


def _spec(parameters: dict[str, Any], random: dict[str, Any], outputs: dict[str, str]) -> dict[str, Any]:
    model = {"kind": "formula", "outputs": outputs}
    return {"name": "case", "parameters": parameters, "random": random, "model": model, "bank": SMALL_BANK}


# The mean is 0 at all parameters, and the controls are exact: all that a search can find is the bank's own error.
FLAT = _spec(
    {"a": {"min": -1, "max": 1, "size": 12}},
    {"w": {"law": "normal", "size": 12}},
    {"y": "sum(a * (cos(3 * w) - exp(-4.5)))"},
)
LOADED = _spec(
    {"a": {"min": 0.2, "max": 2}, "b": {"min": 0.1, "max": 1}},
    {"u": {"law": "exponential", "rate": 1}, "v": {"law": "exponential", "rate": 1}},
    {"gain": "a * b", "load": "a * u + b * v", "either": "max(a * u, b * v)"},
)


def _exceeds(a: float, b: float) -> float:
    """P(either > 3)."""
    return 1 - math.expm1(-3 / a) * math.expm1(-3 / b)


CONSTRAINTS: dict[str, tuple[dict[str, Any], Any]] = {
    "a mean": ({"output": "load", "at_most": 1}, lambda a, b: a + b),
    "a standard deviation": ({"output": "load", "statistic": "std", "at_most": 1}, math.hypot),
    "a probability": ({"output": "either", "statistic": "probability", "above": 3, "at_most": 1e-3}, _exceeds),
}


def times(store: Path) -> None:
    fin, beam = Fin(store, ["fin"]), rbcv.build(tomllib.loads(CANTILEVER.read_text(encoding="utf-8")), store, jobs=1)
    hot = {"output": "root", "statistic": "probability", "above": 7.6, "at_most": 1e-4}
    warm, safe = {"output": "tip", "at_least": 0.02}, YIELDS | {"at_most": 1e-4}
    cases: list[tuple[str, Any, dict[str, Any]]] = [
        ("`fin`: least mean of `root`", fin.served, {"minimise": "root"}),
        ("the same, with a mean of `tip` of at least 0.02", fin.served, {"minimise": "root", "subject_to": [warm]}),
        (
            "`fin`: greatest mean of `tip` with P(`root` > 7.6) <= 1e-4",
            fin.served,
            {"maximise": "tip", "subject_to": [hot]},
        ),
        ("the lightest cantilever with P(failure) <= 1e-4", beam, {"minimise": "mass", "subject_to": [safe]}),
    ]
    heading("Design in two parameters", "Points", "Time", "In solves of the fin")
    for name, model, request in cases:
        found = model.optimum(**request)
        time, *solves = seconds(lambda m=model, r=request: m.optimum(**r), fin.full_solve, fin.tuned_solve, rounds=3)  # type: ignore[misc]
        row(name, str(found.evaluations), duration(time), fin.in_solves(time, *solves))
    print(f"\nThe cantilever found weighs {found.objective.estimate:.4f} kg; the lightest, {least_mass(1e-4):.4f} kg.")


def coverage(store: Path, builds: int) -> None:
    held, naive = 0, 0
    counts = {name: [0, 0, 0] for name in CONSTRAINTS}
    for build in range(builds):
        flat, loaded = (rbcv.build(spec, store, seed=build, jobs=1) for spec in (FLAT, LOADED))
        held += 0 in flat.optimum(minimise="y", starts=1, seed=build).objective.interval
        # The mean is linear in `a`, so a search on the whole bank would end in this corner.
        slopes = flat.expectations([{"a": [float(i == j) for j in range(12)]} for i in range(12)])
        naive += 0 in flat.expectation({"a": [-math.copysign(1, s.estimate) for s in slopes]}, seed=build).interval
        for name, (constraint, exact) in CONSTRAINTS.items():
            for seed in range(1 if "above" in constraint else SEEDS):
                found = loaded.optimum(maximise="gain", subject_to=[constraint], **BRIEF, seed=SEEDS * build + seed)
                value = exact(*found.parameters.values())
                flags = (
                    value in found.constraints[0].interval,
                    found.feasible,
                    found.feasible and value > constraint["at_most"],
                )
                counts[name] = [count + flag for count, flag in zip(counts[name], flags, strict=True)]
    heading("Case", "Optima", "95% intervals that hold", "Called feasible", "Wrongly")
    row("a flat mean in 12 parameters", str(builds), str(held), "", "")
    row("the same, with fresh draws but one bank for search and answer", str(builds), str(naive), "", "")
    for name, found_counts in counts.items():
        runs = builds * (1 if "above" in CONSTRAINTS[name][0] else SEEDS)
        row(f"an active limit on {name}", str(runs), *map(str, found_counts))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        if "coverage" not in sys.argv:
            times(Path(folder))
        if "times" not in sys.argv:
            coverage(Path(folder), int(sys.argv[-1]) if sys.argv[-1].isdigit() else 25)
