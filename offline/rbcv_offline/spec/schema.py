"""The keys of a spec."""

import re
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field, model_validator

from rbcv_core.contract.inputs import Correlation, RandomInput
from rbcv_core.contract.variables import MAX_DIMENSION, MAX_ENTRIES, Argument, Output, Parameter
from rbcv_core.errors import SpecError
from rbcv_core.storage.bundle import QueryDefaults
from rbcv_core.storage.store import NAME_PATTERN
from rbcv_core.validation import Strict, invalid
from rbcv_core.variables.expressions import check_name
from rbcv_core.variables.space import Space
from rbcv_offline.kinds.table import ModelKind
from rbcv_offline.spec.inference import InferenceSettings
from rbcv_offline.spec.settings import BankSettings, BasisSettings


class Spec(Strict):
    name: str
    description: str = ""
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    random: dict[str, RandomInput] = Field(default_factory=dict)
    correlations: list[Correlation] = Field(default_factory=list)
    define: dict[str, Argument] = Field(default_factory=dict)
    model: Annotated[ModelKind, Field(discriminator="kind")]
    basis: BasisSettings = BasisSettings()
    bank: BankSettings = BankSettings()
    query: QueryDefaults = QueryDefaults()
    inference: InferenceSettings | None = None

    @model_validator(mode="after")
    def _usable_names(self) -> Self:
        if not re.fullmatch(NAME_PATTERN, self.name):
            raise invalid("use up to 64 letters, digits, '-', '_' or '.', starting with a letter or digit", "name")
        for table, names in (("parameters", self.parameters), ("random", self.random), ("define", self.define)):
            for name in names:
                try:
                    check_name(name)
                except ValueError as error:
                    raise invalid(str(error), f"{table}.{name}") from None
        for name in self.model.outputs:
            if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,63}", name):
                raise invalid("a name is a letter followed by letters, digits, '-' or '_'", f"model.outputs.{name}")
        for name in self.random.keys() & self.parameters.keys():
            raise invalid("is also the name of a parameter", f"random.{name}")
        for name in self.define.keys() & (self.parameters.keys() | self.random.keys()):
            raise invalid(
                f"is also the name of a {'random input' if name in self.random else 'parameter'}", f"define.{name}"
            )
        if self.space.dimension + self.space.parameter_count > MAX_DIMENSION:
            raise invalid(f"parameters and random inputs may have {MAX_DIMENSION} entries in all", "random")
        return self

    @property
    def space(self) -> Space:
        return Space(
            parameters=self.parameters, inputs=self.random, correlations=self.correlations, definitions=self.define
        )

    def described_outputs(self, widths: Mapping[str, int]) -> dict[str, Output]:
        """As the catalogue gives them. `widths` are the model's sizes, which a stated size must match."""
        if (count := sum(widths.values())) > MAX_ENTRIES:
            raise SpecError(f"model.outputs: they may have {MAX_ENTRIES} entries in all, not {count}")
        described = {}
        for name, output in self.model.outputs.items():
            if "size" in output.model_fields_set and output.size != widths[name]:
                raise SpecError(
                    f"model.outputs.{name}.size: is {output.size}, but the model gives {widths[name]}. Leave it out"
                )
            described[name] = Output(**output.model_dump(include=set(Output.model_fields)) | {"size": widths[name]})
        return described
