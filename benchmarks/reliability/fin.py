"""The fin's probabilities and a quantile. `python -m benchmarks.reliability.fin` recomputes their references."""

import functools
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.optimize.elementwise import find_root

from benchmarks.fin import POINT, Fin
from benchmarks.generated.study import half_widths_off
from benchmarks.timing import duration, heading, rounded, row, seconds

# For `root` above each threshold: the probability from `by_lines`, and the relative half-width to reach.
# The probabilities' relative standard errors are 5e-6, 1e-5 and 4e-5.
TAILS = {7.497: (0.0709316, 1e-3), 7.617: (1.145014e-3, 3e-3), 7.689: (9.33114e-6, 1e-2)}
LEVEL, QUANTILE_WIDTH = 0.999, 1e-5
REPLICATES, LINES, REACH = 16, 2**18, 9.0


def by_lines(fin: Fin, threshold: float) -> tuple[float, float]:
    """P(root > threshold) and its standard error, with the whole basis and none of rbcv's sampling.

    It is the mean of Q(t) over scrambled Sobol lines along the gradient at the origin, where t is the point at which a
    line crosses the threshold and Q is the normal's upper tail. That assumes that the output rises along each line.
    """
    dimension = fin.model.space.dimension

    def excess(draws: np.ndarray) -> np.ndarray:
        return fin.model.approximate("root", fin.row, draws, max(fin.model.sizes)) - threshold

    slope = excess(np.eye(dimension)) - excess(-np.eye(dimension))
    frame = np.linalg.svd(slope[None])[2][1:]
    direction = slope / np.linalg.norm(slope)

    def replicate(seed: int) -> float:
        feet = stats.norm.ppf(stats.qmc.Sobol(dimension - 1, rng=seed, bits=52).random(LINES)) @ frame
        found = find_root(
            lambda t, line: excess(feet[line.astype(int)] + t[:, None] * direction),
            (-REACH, REACH),
            args=(np.arange(LINES),),
            tolerances={"xatol": 1e-7},
        )
        return float(np.where(found.success, stats.norm.sf(found.x), found.f_bracket[0] > 0).mean())

    means = [replicate(seed) for seed in range(REPLICATES)]
    return float(np.mean(means)), float(stats.sem(means))


def run(fin: Fin) -> None:
    heading(
        "`fin`, at default settings",
        "Estimate",
        "Half-widths off",
        "Relative half-width",
        "Target",
        "Time",
        "Target: 1 solve",
    )
    asked = [
        (f"P(root > {above})", {"statistic": "probability", "above": above}, exact, width)
        for above, (exact, width) in TAILS.items()
    ]
    asked.append((f"{LEVEL:.1%} quantile", {"statistic": "quantile", "level": LEVEL}, None, QUANTILE_WIDTH))
    for label, request, exact, width in asked:
        query = functools.partial(fin.served.expectation, POINT, **request)
        answer, (own, *solves) = query(), seconds(query, fin.full_solve, fin.tuned_solve)
        off = (
            "uncertified" if not answer.certified else "" if exact is None else f"{half_widths_off(answer, exact):.1f}"
        )
        reached = rounded(answer.interval.half_width / answer.estimate, 2)
        row(label, f"{answer.estimate:.6g}", off, reached, f"{width:g}", duration(own), fin.in_solves(own, *solves))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        built = Fin(Path(folder), ["fin"])
        for above in TAILS:
            print("P(root > {}) = {:.7g}, standard error {:.1e}".format(above, *by_lines(built, above)), flush=True)
