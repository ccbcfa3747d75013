"""A case, and the random choices that every family of cases makes while it writes one."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

COMMONEST, RAREST = 0.3, 1e-9  # the probabilities of events
EFFECTS = (1e-7, 10.0)  # what a part adds to the statistic, where a smooth part adds about 1
LONGEST_SUM = 40  # terms written out; more could break the limit on an expression's length
SMALL_BANK = {"training": 32, "held_out": 8, "replicate_samples": 256, "calibration_samples": 512}
DEFAULT_BANK_SHARE = 0.05  # the default bank takes several times longer to build


class Case(NamedTuple):
    spec: dict[str, Any]
    query: str  # the model's method to call
    request: dict[str, Any]
    exact: float
    accuracy: float  # of `exact`


class Direction(NamedTuple):
    """A linear form in the inputs z, which is normal with mean 0."""

    text: str
    std: float


def rounded(value: float) -> float:
    """To four digits, for a readable formula. Exact answers are computed from the rounded numbers."""
    return float(f"{value:.4g}")


@dataclass
class Draft:
    """A spec being written, with the parameter values at which it will be asked."""

    rng: np.random.Generator
    rarest: float = RAREST
    moment: int = 1  # 2 for a variance
    parameters: dict[str, Any] = field(default_factory=dict)
    random: dict[str, Any] = field(default_factory=dict)
    asked: dict[str, float] = field(default_factory=dict)

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def uniform(self, low: float, high: float) -> float:
        return rounded(self.rng.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return rounded(math.exp(self.rng.uniform(math.log(low), math.log(high))))

    def count(self, least: int, most: int) -> int:
        return min(int(self.log_uniform(least, most + 1)), most)

    def probability(self) -> float:
        return self.log_uniform(self.rarest, COMMONEST)

    def number(self, value: float, low: float, high: float, scale: str = "linear", share: float = 0.25) -> str:
        """`value` written out or, in `share` of the cases, a parameter in [low, high] that is asked at it."""
        if not self.chance(share):
            return repr(value)
        name = f"p{len(self.parameters)}"
        self.parameters[name], self.asked[name] = {"min": low, "max": high, "scale": scale}, value
        return name

    def threshold(self, value: float, std: float) -> str:
        """Of an upper tail. Over most of a parameter's range, the event is far rarer than where it is asked."""
        return self.number(value, value - 0.1 * std, value + 4 * std)

    def factor(self, mean: float) -> tuple[str, float]:
        """The text and value of a factor that gives a part with this mean a random effect and sign."""
        size, sign = rounded((self.log_uniform(*EFFECTS) / mean) ** (1 / self.moment)), self.pick(1, -1)
        return "-" * (sign < 0) + self.number(size, size / 1e4, size, "log"), sign * size

    def add_input(self, law: str, **arguments: Any) -> str:
        name = f"x{len(self.random)}"
        self.random[name] = {"law": law, **arguments}
        return name

    def add_normals(self, size: int, *, standard: bool) -> None:
        """The vector z, along whose directions the parts lie."""
        stds = 1.0 if standard else [self.log_uniform(0.2, 3) for _ in range(size)]
        self.random["z"] = {"law": "normal", "std": stds, "size": size}

    @property
    def stds(self) -> np.ndarray:
        return np.broadcast_to(self.random["z"]["std"], self.random["z"]["size"])

    def direction(self) -> Direction:
        """Along an axis, sparse or dense."""
        size = len(self.stds)
        kind = self.pick("axis", "sparse", "dense")
        if kind != "dense" or size == 1:
            return self.direction_in(self.rng.permutation(size)[: 1 if kind == "axis" else self.count(2, 6)])
        if self.chance(0.4):
            return Direction("sum(z)", math.hypot(*self.stds))
        if size <= LONGEST_SUM and self.chance(0.7):
            return self.direction_in(np.arange(size))
        name, weights = f"p{len(self.parameters)}", self._weights(size)
        self.parameters[name] = {"min": -1, "max": 1, "size": size, "default": weights}
        return Direction(f"sum({name} * z)", math.hypot(*(self.stds * weights)))

    def direction_in(self, entries: np.ndarray) -> Direction:
        """A form in these entries of z, written term by term."""
        if len(entries) == 1:
            return Direction(self.pick("z[{}]", "(-z[{}])").format(entries[0]), float(self.stds[entries[0]]))
        weights = self._weights(len(entries))
        text = " + ".join(f"{weight}*z[{entry}]" for weight, entry in zip(weights, entries, strict=True))
        return Direction(f"({text.replace('+ -', '- ')})", math.hypot(*(self.stds[entries] * weights)))

    def _weights(self, count: int) -> list[float]:
        least = self.pick(0.1, 1)
        return [self.pick(1, -1) * round(self.uniform(least, 1), 2) for _ in range(count)]

    def spec(self, **outputs: str) -> dict[str, Any]:
        return {
            "name": "generated",
            "parameters": self.parameters,
            "random": self.random,
            "model": {"kind": "formula", "outputs": outputs},
            "bank": {} if self.chance(DEFAULT_BANK_SHARE) else SMALL_BANK,
        }
