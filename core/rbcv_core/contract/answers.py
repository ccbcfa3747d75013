"""What a caller gets back."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from rbcv_core.contract.names import Promise, StatisticName, Tail
from rbcv_core.validation import optional


class Reply(BaseModel):
    """Unknown fields are ignored, so that an older client reads a newer service."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class Finite(Reply):
    """An answer, or a part of one. JSON would write NaN and infinity as null, so it refuses them."""

    model_config = ConfigDict(allow_inf_nan=False)


class Interval(Finite):
    """Holds the exact value of the estimated quantity, for the discretised model, at the given confidence."""

    lower: float
    upper: float
    confidence: float

    @property
    def half_width(self) -> float:
        return (self.upper - self.lower) / 2

    def __contains__(self, value: float) -> bool:
        return self.lower <= value <= self.upper


class ErrorBudget(Finite):
    """The half-width is about sqrt(sampling^2 + bank^2) + surrogate, and never below round-off."""

    sampling: float
    """From this query's own samples."""
    bank: float
    """From the controls' stored means."""
    surrogate: float
    """From the reduced basis or the emulator, or from the tolerance that the spec states for a model."""


class EstimatedModelError(Finite):
    """Estimates of how far the discretised model is from the continuous one. Not bounds, not in the interval."""

    mesh: float | None = None
    truncation: float | None = None
    """From the modes left out of random fields."""


class Estimate(Finite):
    estimate: float
    interval: Interval
    certified: bool
    """Every bound applied and every diagnostic passed. If not, `warnings` says why."""
    converged: bool
    """The asked tolerance was met. If not, the wider interval still holds."""
    guarantee: Promise = "calibrated"
    """`calibrated` rests on the central limit theorem and on checks; `proved` holds at any sample size.

    `emulated` holds for parameters drawn at random from their ranges, but not for each choice of them.
    """
    unseen_probability: float | None = None
    """An event this rare may have escaped every draw. Null if rbcv read the model and searched it for rare events."""
    left_out_probability: float | None = None
    """The probability of the inputs that are left out: where the model is undefined, or beyond a far pole."""
    error_budget: ErrorBudget
    estimated_model_error: EstimatedModelError | None
    method: Literal["bank", "direct"]
    """With the stored controls, or by direct randomised quasi-Monte Carlo."""
    samples: int
    """Model evaluations spent on this answer."""
    controls: int
    basis_size: int | None
    """The size of the reduced basis whose error is bounded; null for an exact model."""
    variance_reduction: float
    """The variance of one plain Monte Carlo sample over that of one sample here."""
    warnings: list[str]


class Derivative(Finite):
    """Of a statistic, in one entry of the parameters."""

    estimate: float
    interval: Interval
    """Holds the exact difference quotient at `step` with the given confidence, and is `estimated_step_error` wider."""
    certified: bool
    """The statistic is, every diagnostic passed, and the step is fine enough. If not, `warnings` says why."""
    converged: bool
    unseen_probability: float | None = None
    """A jump that so small a share of the inputs cross within two steps may have escaped every draw."""
    error_budget: ErrorBudget
    """Of the difference quotient."""
    estimated_step_error: float
    """How far the difference quotient may be from the derivative. An estimate, not a bound."""
    step: float | None
    """Between the quotient's five parameter values. Null if the output is read not to depend on the parameter."""
    warnings: list[str]


class Source(Finite):
    model: str
    version: int


class Levels(Finite):
    """As the request gave them, for a probability, a quantile or a CVaR."""

    above: float | None = None
    below: float | None = None
    level: float | None = None
    tail: Tail | None = None


class Reliability(Levels):
    reliability_index: float | None = None
    """For a probability p: the b with Phi(-b) = p. Null for other statistics, and if the estimate is 0 or 1."""
    design_point: dict[str, float | list[float]] | None = None
    """For a probability: the most likely inputs in the event that the search met. Not certified."""


class Answer(Reliability, Estimate, Source):
    """A statistic of one output."""

    output: str
    statistic: StatisticName
    parameters: dict[str, float | list[float]]
    gradient: dict[str, Derivative] | None = optional()
    """If it was asked for: by parameter, and for a vector by entry, such as `t[2]`. Constants are left out."""
