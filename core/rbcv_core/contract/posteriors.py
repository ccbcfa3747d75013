"""Observations, and what a caller may ask of their posterior."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StrictBool, model_validator

from rbcv_core.contract.answers import Estimate, Finite, Reliability, Reply, Source
from rbcv_core.contract.names import RiskName, StatisticName
from rbcv_core.contract.requests import Budget, Options, Parameters, StatisticOptions
from rbcv_core.validation import Number, Strict, invalid, optional

MAX_GROUPS = 1_000
MAX_VALUES = 100_000
MAX_DRAWS = 100_000

Moderate = Annotated[Number, Field(ge=-1e100, le=1e100)]
Width = Annotated[Number, Field(ge=1e-100, le=1e100)]
NoiseName = Annotated[str, Field(strict=True, min_length=1, max_length=80)]
NoiseLaw = Literal["gaussian", "student_t"]
Dof = Annotated[Number, Field(ge=0.1, le=300)]  # Beyond it, the gamma function overflows, and the law is Gaussian.


def check_noise(noise: NoiseLaw | None, dof: float | None) -> None:
    if noise == "student_t" and dof is None:
        raise invalid("is required for student_t noise: its degrees of freedom, such as 4", "dof")
    if noise != "student_t" and dof is not None:
        raise invalid("goes with noise = student_t", "dof")


class ObservationGroup(Strict):
    """Independent measurements of one output at one setting."""

    output: str | None = None
    """Default: the model's first output."""
    values: Annotated[list[Moderate], Field(min_length=1, max_length=MAX_VALUES, fail_fast=True)]
    """For an array output, whole readings one after another."""
    noise_std: Width | Annotated[list[Width], Field(max_length=MAX_VALUES, fail_fast=True)] | NoiseName | None = None
    """Of the noise: one for all values, one each, or one for each entry of an array output.

    It may also name a positive random input, which is then inferred, or a parameter. Leave it out to use the simulated
    likelihood.
    """
    noise: NoiseLaw | None = optional()
    """Default: `gaussian`. `student_t` tolerates outliers, and takes `noise_std` as its scale."""
    dof: Dof | None = optional()
    """The degrees of freedom of `student_t` noise."""
    at: Parameters = Field(default_factory=dict)
    """The settings of the measurement, where they differ from the query's parameters."""
    bandwidth: Width | None = None
    """For the simulated likelihood. Default: the model's."""
    cutoff: Width | None = None
    """For the simulated likelihood. Default: the model's."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.noise_std is not None and (self.bandwidth or self.cutoff):
            raise invalid("cannot be combined with bandwidth or cutoff", "noise_std")
        if self.noise_std is None and self.noise:
            raise invalid(f"is required for {self.noise} noise", "noise_std")
        check_noise(self.noise, self.dof)
        return self


def _few_values(groups: list[ObservationGroup]) -> list[ObservationGroup]:
    if (count := sum(len(group.values) for group in groups)) > MAX_VALUES:
        raise invalid(f"may hold {MAX_VALUES} values in all, not {count}")
    return groups


Groups = Annotated[list[ObservationGroup], Field(max_length=MAX_GROUPS, fail_fast=True), AfterValidator(_few_values)]


class MmseRequest(StatisticOptions):
    statistic: Literal["mean", RiskName] = Field(default="mean", exclude_if=lambda name: name == "mean")
    """Of the target's posterior."""
    observations: Groups
    """With none, the answer describes the prior."""
    target: str | None = None
    """An output, a random input, or one entry such as `z[0]`. Default: the model's first output."""
    parameters: Parameters = Field(default_factory=dict)
    """They set the prior and the target, and every observation's settings that `at` does not."""
    credible_probability: Annotated[Number, Field(gt=0, le=0.99)] = 0.95
    """The posterior probability of `estimated_credible_range`."""
    density: StrictBool = False
    """Also estimate the target's posterior density."""
    evidence: StrictBool = Field(default=False, exclude_if=lambda asked: not asked)
    """Also give `log_evidence`. The request's tolerances apply to it too, and it has a budget of its own."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.require_calibrated()
        return self


class PosteriorRequest(Options):
    """Of the options it takes `max_samples`, `runs`, `seed` and `version`: its figures have no interval."""

    observations: Groups
    """With none, the answer describes the prior."""
    target: str | None = None
    """An output, a random input or one entry, for the mean and the covariance. Default: all random inputs."""
    parameters: Parameters = Field(default_factory=dict)
    """They set the prior and the target, and every observation's settings that `at` does not."""
    draws: Budget | None = None
    """The most draws to give, from 64 to 100,000. Default: 4,096, or what the budget allows."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("confidence", "rel_tol", "abs_tol", "guarantee"):
            if getattr(self, key) != Options.model_fields[key].default:
                raise invalid("does not apply: these figures have no interval. Raise draws, or ask mmse for one", key)
        if (self.draws or 0) > MAX_DRAWS:
            raise invalid(f"should be at most {MAX_DRAWS}, got {self.draws}", "draws")
        return self


class CredibleRange(Finite):
    """Where the target itself probably lies, given the data. Estimated from a small sample; not certified."""

    low: float
    high: float
    probability: float


class Density(Finite):
    """The target's posterior density at evenly spaced values; empty if the target has only one value."""

    values: list[float]
    density: list[float]


class MmseAnswer(Reliability, Estimate, Source):
    """A statistic of a posterior. `interval` bounds its numerical error: it is not a credible interval."""

    target: str
    statistic: StatisticName = "mean"
    parameters: dict[str, float | list[float]]
    likelihood: Literal[NoiseLaw, "kernel"]
    """The last of these that any group has. With `kernel`, the interval takes the stored likelihood as exact."""
    posterior_std: float
    effective_sample_size: float
    estimated_credible_range: CredibleRange
    estimated_density: Density | None
    log_evidence: Estimate | None = optional()
    """With `evidence`: the natural logarithm of the density of all the readings, under the prior and the noise."""


class MmseAnswers(Reply):
    """For a vector target: one answer for each entry."""

    results: list[MmseAnswer]
