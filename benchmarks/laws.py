"""What it costs to turn draws into inputs, relative to the uniform law."""

import time

import numpy as np

from rbcv_core.variables.space import Space

ENTRIES, DRAWS, REPEATS = 20, 4096, 40
SPREAD = np.linspace(1, 3, ENTRIES).tolist()

LAWS = {
    "uniform": {"min": 0, "max": 1},
    "normal": {},
    "lognormal": {"mean": 300, "std": 30},
    "truncated_normal": {"min": 0},
    "triangular": {"min": 0, "mode": 1, "max": 3},
    "log_uniform": {"min": 1, "max": 100},
    "exponential": {"rate": "p"},
    "gumbel": {"mean": "p", "std": 1},
    "weibull": {"shape": 2, "scale": "p"},
    "weibull, truncated": {"shape": 2, "scale": "p", "truncate": {"min": 0.5}},
    "gamma": {"shape": 2.5},
    "gamma, shape 0.01": {"shape": 0.01},
    "gamma, a shape for each entry": {"shape": SPREAD},
    "gamma, shape set by the query": {"shape": "p"},
    "gamma, truncated": {"shape": 2.5, "scale": "p", "truncate": {"min": 1, "max": 9}},
    "gamma, truncated far out": {"shape": 2.5, "truncate": {"min": 60}},
    "beta": {"alpha": 0.9, "beta": 3.5, "max": "p"},
    "student_t": {"dof": 3, "location": "p"},
    "bernoulli": {"p": 0.3},
    "binomial": {"n": 50, "p": 0.3},
    "poisson": {"mean": 1000},
    "poisson, truncated": {"mean": 3, "truncate": {"min": 1}},
    "categorical": {"values": [1, 2, 5], "weights": [3, 2, 1]},
    "empirical, 100,000 values": {"file": ""},
    "scipy.genextreme": {"c": -0.1, "loc": "p"},
    "scipy.exponnorm": {"K": 1.5},
    "scipy.rice": {"b": 1},
    "scipy.skewnorm, truncated": {"a": 4, "scale": "p", "truncate": {"max": 3}},
    "scipy.nbinom": {"n": 5, "p": 0.4},
}


def main() -> None:
    generator = np.random.default_rng(0)
    draws, row = generator.standard_normal((DRAWS, ENTRIES)), np.array([[1.5]])
    samples = {"x": generator.lognormal(size=100_000)}

    def space_of(label: str) -> Space:
        declared = {"law": label.partition(",")[0], "size": ENTRIES, **LAWS[label]}
        return Space(parameters={"p": {"min": 1, "max": 2}}, inputs={"x": declared}, samples=samples)

    def seconds(space: Space, batches: int) -> float:
        """Of CPU time, which other processes disturb least."""
        start = time.process_time()
        for _ in range(batches):
            space.values(row, draws)
        return (time.process_time() - start) / batches

    uniform = space_of("uniform")
    space_of("scipy.rice").check()  # imports scipy.stats
    print("| Law | First batch, ms | ns a value | Times the uniform law |\n|---|---|---|---|")
    for label in LAWS:
        first = seconds(space := space_of(label), 1)
        own, usual = seconds(space, REPEATS), seconds(uniform, REPEATS)
        print(f"| {label} | {1e3 * first:.0f} | {1e9 * own / draws.size:.0f} | {own / usual:.1f} |")


if __name__ == "__main__":
    main()
