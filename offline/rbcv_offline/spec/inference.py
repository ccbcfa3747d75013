"""The keys of `[inference]`: which posterior queries to train for."""

from typing import Annotated

from pydantic import Field

from rbcv_core.contract.requests import Budget, Parameters
from rbcv_core.validation import Count, Positive, Strict
from rbcv_offline.spec.settings import PosteriorBankSettings

Range = Annotated[list[Positive], Field(min_length=2, max_length=2)]


class ObservationTemplate(Strict):
    """A kind of observation group that queries will hold. A pair is a range to train over."""

    output: str | None = None
    """The observed output. Default: the model's first."""
    noise_std: Positive | Range | None = None
    """Default: 0.1 to 3 times the output's standard deviation."""
    count: Annotated[Count, Field(le=10_000)] | Range = 1
    """The number of values; for an array, of whole readings."""
    at: Parameters = Field(default_factory=dict)
    """The parameters at which it is measured."""


class LikelihoodSpec(Strict):
    output: str | None = None
    """The observed output. Default: the model's first."""
    unknown: str
    """The scalar input that all observations share. The others are drawn afresh for each."""
    bandwidth: Positive
    """The standard deviation of the Gaussian kernel."""
    cutoff: Positive
    """The kernel is zero beyond this distance."""
    samples: Annotated[Count, Field(ge=64, le=1 << 20)] = 4096
    """Simulated outputs for each value of the unknown."""
    nodes: Annotated[Count, Field(ge=9, le=4097)] = 97
    """Values of the unknown in the table."""
    parameter_nodes: Annotated[Count, Field(ge=2, le=129)] = 17
    """Values of each parameter in the table."""


class InferenceSettings(Strict):
    targets: list[str] = Field(default_factory=list)
    """The outputs and inputs whose posterior means are trained for. Default: every output."""
    observations: list[ObservationTemplate] = Field(default_factory=list)
    """The kinds of observation group that queries will hold."""
    likelihood: LikelihoodSpec | None = None
    """A kernel estimate from simulated outputs, for observations without `noise_std`."""
    rel_tol: Positive | None = None
    """The relative half-width for posterior queries that set none."""
    abs_tol: Positive | None = None
    """The half-width for posterior queries that set none."""
    max_samples: Budget | None = None
    """The budget of posterior queries that set none."""
    bank: PosteriorBankSettings = PosteriorBankSettings()
    """As `[bank]`, for posterior means."""
