"""How a spec declares, and the catalogue describes, random inputs."""

from typing import Literal

from rbcv_core.contract.variables import Argument, Described, Size
from rbcv_core.validation import Strict


class RandomInput(Described):
    """A random input. Its law's arguments are numbers, lists, or expressions in the parameters."""

    law: Literal["uniform", "normal", "lognormal", "truncated_normal", "beta", "gamma", "triangular"]
    size: Size = 1
    min: Argument | None = None
    max: Argument | None = None
    mean: Argument | None = None
    std: Argument | None = None
    mu: Argument | None = None
    sigma: Argument | None = None
    alpha: Argument | None = None
    beta: Argument | None = None
    shape: Argument | None = None
    scale: Argument | None = None
    mode: Argument | None = None

    @property
    def arguments(self) -> dict[str, float | str | list[float]]:
        return self.model_dump(exclude={"law", "size", "unit", "description"}, exclude_none=True)


class Correlation(Strict):
    """Inputs that a normal copula ties together."""

    inputs: list[str]
