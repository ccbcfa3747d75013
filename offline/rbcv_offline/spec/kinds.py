"""The keys of the model kinds other than `diffusion` and `affine`."""

from typing import Annotated, Any, Literal

from pydantic import Field, JsonValue, StrictBool, field_validator, model_validator

from rbcv_core.contract.variables import Output
from rbcv_core.validation import Count, Number, Positive, Strict

Index = Annotated[int, Field(strict=True, ge=0)]


class FormulaOutput(Output):
    expression: str

    @model_validator(mode="before")
    @classmethod
    def _bare_expression(cls, data: Any) -> Any:
        bare = isinstance(data, str | int | float) and not isinstance(data, bool)
        return {"expression": str(data)} if bare else data


class FormulaSpec(Strict):
    kind: Literal["formula"]
    outputs: Annotated[dict[str, FormulaOutput], Field(min_length=1)]


class ExternalSpec(Strict):
    max_evaluations: Count | None = None
    rel_tol: Positive | None = None
    abs_tol: Positive | None = None


class PythonSpec(ExternalSpec):
    kind: Literal["python"]
    function: str
    vectorised: StrictBool = False
    outputs: Annotated[dict[str, Output], Field(min_length=1)]

    @field_validator("function")
    @classmethod
    def _has_both_parts(cls, value: str) -> str:
        if not all(value.rpartition(":")):
            raise ValueError('should be "file.py:function" or "module:function"')
        return value

    @field_validator("outputs", mode="before")
    @classmethod
    def _bare_names(cls, data: Any) -> Any:
        return {str(name): {} for name in data} if isinstance(data, list) else data


class UmbridgeOutput(Output):
    vector: Index = 0
    index: Index = 0


class UmbridgeSpec(ExternalSpec):
    kind: Literal["umbridge"]
    url: Annotated[str, Field(pattern=r"^https?://[^\s/]+\S*$")]
    name: str = "forward"
    config: dict[str, JsonValue] = Field(default_factory=dict)
    inputs: Annotated[list[Annotated[list[Number | str], Field(min_length=1)]], Field(min_length=1)]
    outputs: Annotated[dict[str, UmbridgeOutput], Field(min_length=1)]
    timeout: Positive = 60.0
    retries: Annotated[Index, Field(le=10)] = 2
    concurrency: Annotated[Count, Field(le=100)] = 4
