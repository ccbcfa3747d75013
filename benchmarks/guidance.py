"""Coverage and width of tails and posteriors from a few real runs that an emulator guides.

    python -m benchmarks.guidance [--builds 5] [--seeds 20] [--runs 256] [--only NAME]

The inputs x and z are standard normal, and p = 1.5. Each exact value is a closed form or a quadrature.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, optimize
from scipy.stats import norm

import rbcv

P = 1.5
GRID = np.linspace(-9, 9, 360_001)


class Case(NamedTuple):
    name: str
    expression: str
    inputs: int  # the entries of z
    questions: Callable[[], Iterator["Asked"]]


class Asked(NamedTuple):
    label: str
    keywords: dict[str, Any]
    exact: float
    unit: float  # of the half-width


def tails(survival: Callable[[float], float], *probabilities: float) -> Iterator[Asked]:
    for probability in probabilities:
        at = optimize.brentq(lambda t, p=probability: survival(t) - p, -5, 100, xtol=1e-12)
        yield Asked(f"probability {probability:g}", {"statistic": "probability", "above": at}, probability, probability)
    level = {"level": 1 - probability}
    cvar = at + integrate.quad(survival, at, at + 60, epsabs=0, epsrel=1e-5, limit=200)[0] / probability
    yield Asked("its quantile", {"statistic": "quantile", **level}, at, at)
    yield Asked("its cvar", {"statistic": "cvar", **level}, cvar, cvar)


def plus_normal(shift: Any) -> Callable[[float], float]:
    """P(p z[0] + shift(x) > t)."""
    x, shifts = GRID[::20] + 5e-4, shift(GRID[::20] + 5e-4)
    weights = norm.pdf(x) / norm.pdf(x).sum()
    return lambda t: float(weights @ norm.sf((t - shifts) / P))


def posterior(function: Any, value: float, noise: float, spread: float = 0.0) -> Iterator[Asked]:
    """Of x, given one reading of function(x) + spread z[0]."""
    masses = norm.pdf(GRID) * norm.pdf(value, function(GRID), np.hypot(noise, spread)) * (GRID[1] - GRID[0])
    shares, data = masses / masses.sum(), {"observations": [{"values": [value], "noise_std": noise}], "target": "x"}
    std = float(np.sqrt(shares @ (GRID - shares @ GRID) ** 2))
    yield Asked("posterior mean", data, float(shares @ GRID), std)
    yield Asked("log evidence", data | {"evidence": True}, float(np.log(masses.sum())), 1.0)
    at = float(np.interp(0.99, shares.cumsum() - shares / 2, GRID))
    yield Asked("posterior probability 0.01", data | {"statistic": "probability", "above": at}, 0.01, 0.01)


def lognormal(t: float) -> float:
    return float(norm.sf(np.log(max(t, 1e-9)) * 10**0.5 / P))


def far(x: Any) -> Any:
    return 8.0 * (x > 4)


def kink(x: Any) -> Any:
    return 6 * np.maximum(x - 3, 0)


def bent(x: Any) -> Any:
    return x + 2 * np.maximum(x - 1, 0)


CASES = [
    Case("smooth", "p * z[0] + exp(x / 2)", 2, lambda: tails(plus_normal(lambda x: np.exp(x / 2)), 0.3, 1e-4, 1e-6)),
    Case("ten inputs", "exp(p * (sum(z) + x) / 10)", 9, lambda: tails(lognormal, 1e-5)),
    Case("two regions", "p * z[0] + x**2", 2, lambda: tails(plus_normal(np.square), 1e-5)),
    Case("kink", "p * z[0] + 6 * max(x - 3, 0)", 2, lambda: tails(plus_normal(kink), 1e-2, 1e-4)),
    Case("jump", "p * z[0] + where(x > 2, 1, 0)", 2, lambda: tails(plus_normal(lambda x: 1.0 * (x > 2)), 1e-2, 1e-4)),
    Case("unseen region", "p * z[0] + where(x > 4, 8, 0)", 2, lambda: tails(plus_normal(far), 1e-4)),
    Case("unseen of ten", "p * z[0] + where(x > 4, 8, 0)", 9, lambda: tails(plus_normal(far), 1e-4)),
    Case("unseen, oblique", "p * z[0] + where(x + z[1] > 4 * sqrt(2), 8, 0)", 9, lambda: tails(plus_normal(far), 1e-4)),
    Case("smooth data", "exp(x / 2) + p * z[0] / 10", 2, lambda: posterior(lambda x: np.exp(x / 2), 2, 0.05, P / 10)),
    Case("two modes", "x**2 + x / 4 + p * z[0] / 10", 2, lambda: posterior(lambda x: x**2 + x / 4, 2, 0.1, P / 10)),
    Case("data at a kink", "x + 2 * max(x - 1, 0)", 2, lambda: posterior(bent, 1.1, 0.2)),
    Case("sharp at a kink", "x + 2 * max(x - 1, 0)", 2, lambda: posterior(bent, 1.0, 0.02)),
    Case("data at a jump", "x + where(x > 1, 1, 0)", 2, lambda: posterior(lambda x: x + (x > 1), 1.6, 0.3)),
    Case("unseen mode", "x - where(x > 3.3, 6, 0)", 2, lambda: posterior(lambda x: x - 6 * (x > 3.3), -2.6, 0.2)),
]  # fmt: skip


def spec(case: Case, runs: int) -> dict[str, Any]:
    """The last term only keeps every input in the model."""
    return {
        "name": "guided",
        "parameters": {"p": {"min": 1, "max": 2}},
        "random": {"x": {"law": "normal"}, "z": {"law": "normal", "size": case.inputs}},
        "model": {"kind": "formula", "outputs": {"y": f"{case.expression} + 1e-12 * sum(z)"}},
        "emulator": {"runs": runs},
    }


def measured(models: list[Any], asked: Asked, seeds: int, runs: int) -> Any:
    """For each answer: whether it is certified, whether it holds, and its half-width."""
    rows = []
    for build, model in enumerate(models):
        ask = model.mmse if "observations" in asked.keywords else model.expectation
        for seed in range(build * seeds, (build + 1) * seeds):
            found = ask({"p": P}, runs=runs, seed=seed, **asked.keywords)
            found = found.log_evidence if "evidence" in asked.keywords else found
            rows.append([found.certified, asked.exact in found.interval, found.interval.half_width / asked.unit])
    return np.array(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"builds": 5, "seeds": 20, "runs": 256, "emulator-runs": 400}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--only", nargs="*", help="Names of cases.")
    given = parser.parse_args()
    print("| Case | Question | Certified | Of those, missed | Median half-width | ms |\n|---|---|---|---|---|---|")
    for case in (case for case in CASES if not given.only or case.name in given.only):
        with tempfile.TemporaryDirectory() as store:
            models = [rbcv.build(spec(case, given.emulator_runs), store, jobs=1, seed=k) for k in range(given.builds)]
            for asked in case.questions():
                start = time.process_time()
                certified, held, widths = measured(models, asked, given.seeds, given.runs)
                took, missed = 1e3 * (time.process_time() - start) / len(held), certified @ (1 - held)
                cells = f"{certified.sum():.0f} of {len(held)} | {missed:.0f} | {np.median(widths):.2g} | {took:.0f}"
                print(f"| {case.name} | {asked.label} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
