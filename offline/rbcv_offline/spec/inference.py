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
    noise_std: Positive | Range | None = None
    count: Annotated[Count, Field(le=10_000)] | Range = 1
    at: Parameters = Field(default_factory=dict)


class LikelihoodSpec(Strict):
    output: str | None = None
    unknown: str
    bandwidth: Positive
    cutoff: Positive
    samples: Annotated[Count, Field(ge=64, le=1 << 20)] = 4096
    nodes: Annotated[Count, Field(ge=9, le=4097)] = 97
    parameter_nodes: Annotated[Count, Field(ge=2, le=129)] = 17


class InferenceSettings(Strict):
    targets: list[str] = Field(default_factory=list)
    observations: list[ObservationTemplate] = Field(default_factory=list)
    likelihood: LikelihoodSpec | None = None
    rel_tol: Positive | None = None
    abs_tol: Positive | None = None
    max_samples: Budget | None = None
    bank: PosteriorBankSettings = PosteriorBankSettings()
