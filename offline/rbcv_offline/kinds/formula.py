"""Outputs that are expressions in the parameters and inputs."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, model_validator

from rbcv_core.contract.variables import Output
from rbcv_core.models.formula import FormulaModel
from rbcv_core.validation import Strict
from rbcv_offline.context import BuildContext
from rbcv_offline.prepared import PreparedModel

if TYPE_CHECKING:
    from rbcv_offline.spec.reading import LoadedSpec


class FormulaOutput(Output):
    expression: str

    @model_validator(mode="before")
    @classmethod
    def _bare_expression(cls, data: Any) -> Any:
        bare = isinstance(data, str | int | float) and not isinstance(data, bool)
        return {"expression": str(data)} if bare else data


class FormulaKind(Strict):
    kind: Literal["formula"]
    outputs: Annotated[dict[str, FormulaOutput], Field(min_length=1)]

    def prepare(self, loaded: "LoadedSpec", context: BuildContext, *, estimate_error: bool) -> PreparedModel:
        expressions = {name: output.expression for name, output in self.outputs.items()}
        return PreparedModel(loaded.spec, FormulaModel(space=loaded.spec.space, outputs=expressions))

    def forecast(self, loaded: "LoadedSpec") -> str:
        return "The build evaluates only formulas, and takes seconds."
