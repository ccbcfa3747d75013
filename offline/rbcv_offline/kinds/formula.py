"""Outputs that are expressions in the parameters and inputs."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from rbcv_core.contract.variables import Output
from rbcv_core.models.formula import FormulaModel
from rbcv_core.validation import Strict
from rbcv_offline.context import BuildContext
from rbcv_offline.prepared import PreparedModel

if TYPE_CHECKING:
    from rbcv_offline.spec.reading import LoadedSpec


class FormulaOutput(Output):
    expression: str
    """In the parameters, inputs and definitions. A vector gives an array output."""


def _bare_expression(data: Any) -> Any:
    bare = isinstance(data, str | int | float) and not isinstance(data, bool)
    return {"expression": str(data)} if bare else data


_Output = Annotated[FormulaOutput, BeforeValidator(_bare_expression, FormulaOutput | str | float)]


class FormulaKind(Strict):
    kind: Literal["formula"]
    """Each output is an expression."""
    outputs: Annotated[dict[str, _Output], Field(min_length=1)]
    """By name: an expression, or a table with `expression`."""

    def prepare(self, loaded: "LoadedSpec", context: BuildContext, *, estimate_error: bool) -> PreparedModel:
        return PreparedModel(loaded.spec, self.full_model(loaded, context.notes))

    def full_model(self, loaded: "LoadedSpec", notes: list[str]) -> FormulaModel:
        expressions = {name: output.expression for name, output in self.outputs.items()}
        return FormulaModel(space=loaded.spec.space, outputs=expressions)

    def forecast(self, loaded: "LoadedSpec") -> str:
        return "The build evaluates only formulas, and takes seconds."
