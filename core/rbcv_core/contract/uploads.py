"""Observations that come in a file."""

from typing import Literal, Self

from pydantic import Field, model_validator

from rbcv_core.contract.answers import Reply
from rbcv_core.contract.posteriors import Dof, NoiseLaw, NoiseName, ObservationGroup, Width, check_noise
from rbcv_core.contract.requests import Parameters
from rbcv_core.validation import Strict


class FileOptions(Strict):
    output: str | None = None
    """The output that the values measure, if the file's headers do not say."""
    noise_std: Width | NoiseName | None = None
    """Where the file has no column for it. It may name a random input or a parameter."""
    noise: NoiseLaw | None = None
    dof: Dof | None = None
    at: Parameters = Field(default_factory=dict)
    """Settings of the measurements, where the file has no column for them."""
    column: str | None = None
    """The header of the column that holds the values."""
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_noise(self.noise, self.dof)
        return self


class ObservationFile(Reply):
    observations: list[ObservationGroup]
    notes: list[str]
    """What was passed over."""
