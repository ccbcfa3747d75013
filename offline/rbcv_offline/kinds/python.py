"""A user's Python function."""

import inspect
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, field_validator

from rbcv_core.contract.variables import Output
from rbcv_core.errors import BundleError, SpecError, unknown
from rbcv_core.external.base import ExternalModel
from rbcv_core.external.code import Code
from rbcv_core.external.python import BATCH_ROWS, PythonModel, argument_name, variables_behind
from rbcv_core.external.rows import REPEATED_ROWS
from rbcv_core.variables.space import Space
from rbcv_offline.external.budget import Defaults
from rbcv_offline.kinds.external import PROBES, ExternalKind, array_sizes, ignored_variables


class PythonKind(ExternalKind):
    kind: Literal["python"]
    """A Python function gives the outputs."""
    function: str
    """`file.py:function`, relative to the spec, or `package.module:function`."""
    vectorised: StrictBool = False
    """The function takes a batch of samples, one a row."""
    outputs: Annotated[dict[str, Output], Field(min_length=1)]
    """A list of names, or a table by name, in the order in which the function returns them."""

    @field_validator("function")
    @classmethod
    def _has_both_parts(cls, value: str) -> str:
        if not all(value.rpartition(":")):
            raise ValueError('should be "file.py:function" or "module:function"')
        return value

    @field_validator("outputs", mode="before", json_schema_input_type=dict[str, Output] | list[str])
    @classmethod
    def _bare_names(cls, data: Any) -> Any:
        return {str(name): {} for name in data} if isinstance(data, list) else data

    @property
    def defaults(self) -> Defaults:
        return Defaults(4_000_000, 400_000, 8192) if self.vectorised else Defaults(200_000, 40_000, 2048)

    def check_evaluations(self, *, batches: bool) -> int:
        return 3 * PROBES + (batches and self.vectorised) * (BATCH_ROWS + REPEATED_ROWS)

    def restarted(self, model: ExternalModel, folder: Path) -> ExternalModel:
        with suppress(BundleError):  # Some compiled modules cannot be imported twice.
            Code.located(folder, self.function)
        return model.replaced()

    def locate(self, space: Space, folder: Path) -> PythonModel:
        try:
            code = Code.located(folder, self.function)
        except BundleError as error:
            raise SpecError(f"model.function: {error}") from error.__cause__
        declared = inspect.signature(code.load()).parameters.values()
        by_argument = {argument_name(name): name for name in space.scope}
        for argument in declared:
            variadic = argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
            if argument.name not in by_argument and argument.default is argument.empty and not variadic:
                complaint = unknown("parameter or input", argument.name, by_argument)
                raise SpecError(f"model.function: {code.function} takes an {complaint}")
        names = list(space.scope)
        if not any(argument.kind is argument.VAR_KEYWORD for argument in declared):
            taken = {argument.name for argument in declared}
            names = [name for name in names if argument_name(name) in taken]
            if ignored := ignored_variables(space, variables_behind(space, names)):
                missing = argument_name(ignored[0])
                raise SpecError(f"model.function: {code.function} has no argument {missing!r}, which the spec declares")
        return PythonModel(
            space=space,
            outputs=list(self.outputs),
            array_sizes=array_sizes(self.outputs),
            code=code,
            arguments=names,
            vectorised=self.vectorised,
            checked=True,
        )
