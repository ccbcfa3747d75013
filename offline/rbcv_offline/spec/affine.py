"""The keys of an `affine` model: matrices and vectors that another code exported."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rbcv_core.contract.variables import Output
from rbcv_core.validation import Number, Strict, invalid


class _Stored(Strict):
    variable: str | None = None
    """The array's name within a .mat or .npz file."""
    coefficient: Number | str = 1.0
    """A number or an expression that multiplies the array."""


class OperatorTerm(_Stored):
    matrix: str
    """The file of a square matrix, relative to the spec."""


class LoadTerm(_Stored):
    vector: str
    """The file of a vector, relative to the spec."""


class AffineOutput(_Stored, Output):
    """coefficient * (vector . u) + offset. A matrix gives an array output, with a row for each entry."""

    vector: str | None = None
    """The file of a vector, for one number."""
    matrix: str | None = None
    """The file of a matrix, with a row for each entry of an array."""
    offset: Number | str = 0.0
    """A number or an expression that is added."""

    @model_validator(mode="after")
    def _one_file(self) -> Self:
        if (self.vector is None) == (self.matrix is None):
            raise invalid("give either vector, for one number, or matrix, with a row for each entry of an array")
        return self


class AffineSpec(Strict):
    kind: Literal["affine"]
    """A linear system, from matrices that another code exported."""
    operator: Annotated[list[OperatorTerm], Field(min_length=1, max_length=1000)]
    """The terms whose sum is the system's matrix."""
    load: Annotated[list[LoadTerm], Field(min_length=1, max_length=1000)]
    """The terms whose sum is the right-hand side."""
    outputs: Annotated[dict[str, AffineOutput], Field(min_length=1)]
    """By name: linear functions of the solution."""
