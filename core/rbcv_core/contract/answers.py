"""What a caller gets back."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from rbcv_core.contract.requests import StatisticName


class Reply(BaseModel):
    """Unknown fields are ignored, so that an older client reads a newer service."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class Interval(Reply):
    """Holds the exact value of the estimated quantity, for the discretised model, at the given confidence."""

    lower: float
    upper: float
    confidence: float

    @property
    def half_width(self) -> float:
        return (self.upper - self.lower) / 2

    def __contains__(self, value: float) -> bool:
        return self.lower <= value <= self.upper


class ErrorBudget(Reply):
    """The half-width is about sqrt(sampling^2 + bank^2) + surrogate, and never below round-off."""

    sampling: float
    """From this query's own samples."""
    bank: float
    """From the controls' stored means."""
    surrogate: float
    """From the reduced basis."""


class ModelError(Reply):
    """Estimates of how far the discretised model is from the continuous one. Not bounds, not in the interval."""

    mesh: float | None = None
    truncation: float | None = None
    """From the modes left out of random fields."""


class Estimate(Reply):
    estimate: float
    interval: Interval
    certified: bool
    """Every bound applied and every diagnostic passed. If not, `warnings` says why."""
    converged: bool
    """The asked tolerance was met. If not, the wider interval still holds."""
    error_budget: ErrorBudget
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


class Source(Reply):
    model: str
    version: int


class Answer(Estimate, Source):
    """A statistic of one output."""

    output: str
    statistic: StatisticName
    parameters: dict[str, float | list[float]]
    estimated_model_error: ModelError | None


class Answers(Reply):
    results: list[Answer]
