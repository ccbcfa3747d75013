"""The keys of an `affine` model: matrices and vectors that another code exported."""

from typing import Annotated, Literal

from pydantic import Field

from rbcv_core.contract.variables import Output
from rbcv_core.validation import Number, Strict


class _Stored(Strict):
    variable: str | None = None  # within a .mat or .npz file
    coefficient: Number | str = 1.0


class OperatorTerm(_Stored):
    matrix: str


class LoadTerm(_Stored):
    vector: str


class AffineOutput(LoadTerm, Output):
    offset: Number | str = 0.0


class AffineSpec(Strict):
    kind: Literal["affine"]
    operator: Annotated[list[OperatorTerm], Field(min_length=1, max_length=1000)]
    load: Annotated[list[LoadTerm], Field(min_length=1, max_length=1000)]
    outputs: Annotated[dict[str, AffineOutput], Field(min_length=1)]
