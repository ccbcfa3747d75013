"""What a spec's laws amount to, so that a slip in one is seen."""

from rbcv_core.contract.answers import Finite, Reply
from rbcv_core.contract.inputs import Correlation, RandomInput
from rbcv_core.contract.variables import Output


class InputSummary(Finite):
    """The law of one input on its own. These figures are for reading, and have no certificate."""

    mean: float | None
    """Null if it is infinite or undefined, or the tails are too heavy to compute it."""
    std: float | None
    """Null as the mean is."""
    median: float | None
    """Null if it overflows, as are `low` and `high`."""
    low: float | None
    """The smallest value that rbcv draws: the law's own limit, or its quantile 8.2 standard deviations out."""
    high: float | None
    """The largest value that rbcv draws."""
    sampled: bool = False
    """The law names other inputs, so the figures come from a sample and have one or two digits."""


class InputDensity(Finite):
    """An input's density, between its quantiles at 0.1% and 99.9%."""

    values: list[float]
    heights: list[float]
    """The mean density in a bin around each value; if `discrete`, the value's probability."""
    discrete: bool


class Check(Reply):
    """What `rbcv check` found in a spec that is valid."""

    name: str
    kind: str
    parameters: dict[str, float | list[float]]
    """The values at which the rest holds."""
    random: dict[str, RandomInput]
    marginals: dict[str, InputSummary]
    """By input. A vector whose entries differ has one for each: `z[0]`, `z[1]`."""
    correlations: list[Correlation]
    """With a number for each value."""
    outputs: dict[str, Output]
    centre: dict[str, float | list[float]]
    """Each output, with every input at its median given the earlier ones. Empty after a failure."""
    failure: str | None
    """Why the model gave no valid outputs at the centre."""
    unknowns: int | None
    """Of the linear system, if the model solves one."""
    notes: list[str]
