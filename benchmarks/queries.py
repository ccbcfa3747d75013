"""What queries cost in one process, and what the bank buys over sampling the same kernel."""

import tempfile
import time

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special, stats

import rbcv
from benchmarks.fin import POINT, POSTERIOR, Fin, example
from benchmarks.timing import compare, duration, heading, row, seconds

Curve = list[tuple[float, float]]  # (seconds, relative half-width)

REPLICATES = 16
DEGREE = 14


def _sobol_draws(power: int, seed: int) -> list[np.ndarray]:
    return [special.ndtri(stats.qmc.Sobol(10, rng=[seed, i]).random_base2(power)) for i in range(REPLICATES)]


def sobol_on_kernel(fin: Fin, power: int, seed: int = 0) -> float:
    """The relative half-width of plain randomised QMC. It is spared the error bounds."""
    means = [
        fin.model.approximate("root", fin.row, draws, fin.plan.coarse).mean() for draws in _sobol_draws(power, seed)
    ]
    return float(stats.t.ppf(0.975, REPLICATES - 1) * stats.sem(means) / np.mean(means))


def against_sobol(fin: Fin) -> Curve:
    """Sampling is told beforehand how many points it needs."""
    widths = {
        power: float(np.median([sobol_on_kernel(fin, power, seed) for seed in range(3)])) for power in range(4, 15)
    }
    power = min(power for power, width in widths.items() if width <= 1e-6)
    ours, theirs = seconds(lambda: fin.served.expectation(POINT, rel_tol=1e-6), lambda: sobol_on_kernel(fin, power))
    label = f"Sobol on our kernel ({REPLICATES << power} samples)"
    compare("To a relative half-width of 1e-6", ours, label, theirs, "10 times faster")
    kept = np.concatenate(_sobol_draws(power, 0))
    ours, theirs = seconds(
        lambda: fin.served.expectation(POINT, rel_tol=1e-6),
        lambda: fin.model.approximate("root", fin.row, kept, fin.plan.coarse),
    )
    compare("The same", ours, "with its points made beforehand", theirs, "")
    return [(seconds(lambda p=p: sobol_on_kernel(fin, p), rounds=3)[0], width) for p, width in widths.items()]


def own_curve(fin: Fin) -> Curve:
    curve = []
    for tolerance, budget in ((None, None), (6e-8, 10**6), (2e-8, 10**7)):
        start = time.perf_counter()
        answer = fin.served.expectation(POINT, rel_tol=tolerance, max_samples=budget)
        elapsed = time.perf_counter() - start if tolerance else seconds(lambda: fin.served.expectation(POINT))[0]
        curve.append((elapsed, answer.interval.half_width / answer.estimate))
    return curve


def surfaces_and_posteriors(fin: Fin) -> None:
    def surface(rows: int) -> None:
        fin.served.surface({"k2": {"count": rows}, "biot": {"count": 32}})

    small, large, *solves = seconds(
        lambda: surface(32), lambda: surface(320), fin.full_solve, fin.tuned_solve, rounds=5
    )
    row("A 32 x 32 surface", duration(small), "", fin.in_solves(small, *solves), "12 full solves")
    row(
        "Ten times the points",
        duration(large),
        f"32 x 32 {duration(small)}",
        f"{large / small:.1f} times the time",
        "10",
    )
    posterior, *solves = seconds(lambda: fin.bayes.mmse(**POSTERIOR), fin.full_solve, fin.tuned_solve, rounds=21)
    row("A `fin-bayes` posterior mean", duration(posterior), "", fin.in_solves(posterior, *solves), "1 full solve")

    def groups(count: int) -> None:
        fin.bayes.mmse(**POSTERIOR | {"observations": observed[:count]}, rel_tol=1)

    settings = [{"k2": 2.0, "biot": biot} for biot in np.linspace(0.4, 0.6, 40)]
    tips = fin.served.expectations(settings, output="tip")
    observed = [{"output": "tip", "values": [tip.estimate], "noise_std": 1e-3, "at": tip.parameters} for tip in tips]
    few, many = seconds(lambda: groups(4), lambda: groups(40), rounds=3)
    row(
        "With 40 observation groups",
        duration(many),
        f"4 groups {duration(few)}",
        f"{many / few:.1f} times the time",
        "10",
    )


def against_polynomial(fin: Fin) -> None:
    """A Chebyshev interpolant of the mean, in the logarithms of the two parameters."""

    def means(points: np.ndarray) -> np.ndarray:
        answers = fin.served.expectations([{"k2": 10**x, "biot": 10 ** ((y - 1) / 2)} for x, y in points])
        return np.array([answer.estimate for answer in answers])

    nodes = np.stack(np.meshgrid(*[chebyshev.chebpts1(DEGREE + 1)] * 2), axis=-1).reshape(-1, 2)
    coefficients = np.linalg.solve(chebyshev.chebvander2d(*nodes.T, [DEGREE] * 2), means(nodes)).reshape(DEGREE + 1, -1)
    fresh, orders = np.random.default_rng(0).uniform(-1, 1, (200, 2)), np.arange(DEGREE + 1)
    error = np.abs(chebyshev.chebval2d(*fresh.T, coefficients) / means(fresh) - 1).max()
    ours, theirs = seconds(
        lambda: fin.served.expectation(POINT),
        lambda: np.cos(orders * np.arccos(0.3)) @ coefficients @ np.cos(orders * np.arccos(0.4)),
    )
    peer = f"polynomial of degree {DEGREE}, within {error:.0e} of rbcv, {duration(theirs)}"
    row("One mean", duration(ours), peer, f"{ours / theirs:.0f} times slower", "")


def cost_against_sizes(fin: Fin) -> None:
    heading("Varied", "Value", "Time", "Also")
    rough = fin.reduced("fin-rough")
    thetas = rough.thetas("root", fin.row, np.random.default_rng(0).standard_normal((256, 70)))
    for size in (8, 16, 32, 64):
        (each,) = seconds(lambda size=size: rough.certify("root", thetas, size))
        row("N, one bounded solve at K = 70", str(size), duration(each / 256), "")
    with tempfile.TemporaryDirectory() as store:
        for varied, values in (("K, one query", (5, 10, 20, 40)), ("I, one query", (2, 4, 6, 8))):
            for value in values:
                spec = example("fin-rough" if varied[0] == "K" else "fin")
                spec["model"] |= {"outputs": {"root": {"boundary": "base"}}, "estimate_model_error": False}
                if varied[0] == "K":
                    spec["random"]["z"]["size"] = value
                else:
                    spec["bank"] = {"max_controls": value}
                model = rbcv.build(spec, store)
                answer = model.expectation(POINT)
                also = (
                    f"N = {answer.basis_size}, relative half-width {answer.interval.half_width / answer.estimate:.0e}"
                )
                row(varied, str(value), duration(seconds(lambda model=model: model.expectation(POINT))[0]), also)
