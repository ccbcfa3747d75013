"""The keys of an `affine` model: matrices and vectors that another code exported."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rbcv_core.contract.variables import Output
from rbcv_core.validation import Number, Strict, invalid


class _Stored(Strict):
    variable: str | None = None  # within a .mat or .npz file
    coefficient: Number | str = 1.0


class OperatorTerm(_Stored):
    matrix: str


class LoadTerm(_Stored):
    vector: str


class AffineOutput(_Stored, Output):
    """coefficient * (vector . u) + offset. A matrix gives an array output, with a row for each entry."""

    vector: str | None = None
    matrix: str | None = None
    offset: Number | str = 0.0

    @model_validator(mode="after")
    def _one_file(self) -> Self:
        if (self.vector is None) == (self.matrix is None):
            raise invalid("give either vector, for one number, or matrix, with a row for each entry of an array")
        return self


class AffineSpec(Strict):
    kind: Literal["affine"]
    operator: Annotated[list[OperatorTerm], Field(min_length=1, max_length=1000)]
    load: Annotated[list[LoadTerm], Field(min_length=1, max_length=1000)]
    outputs: Annotated[dict[str, AffineOutput], Field(min_length=1)]
