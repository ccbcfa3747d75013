"""The keys of a spec."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Self

from pydantic import Field, model_validator

from rbcv_core.contract.inputs import Correlation, RandomInput
from rbcv_core.contract.variables import MAX_DIMENSION, MAX_ENTRIES, Argument, Output, Parameter
from rbcv_core.errors import SpecError
from rbcv_core.storage.bundle import QueryDefaults
from rbcv_core.storage.store import NAME_PATTERN
from rbcv_core.validation import Strict, invalid
from rbcv_core.variables.space import Space
from rbcv_core.variables.spelling import check_name, folded
from rbcv_offline.kinds.table import ModelKind
from rbcv_offline.spec.inference import InferenceSettings
from rbcv_offline.spec.settings import BankSettings, BasisSettings, EmulatorSettings, RiskSettings

_MEANINGS = {
    "parameters": "a parameter",
    "random": "a random input",
    "define": "a definition",
    "model.outputs": "an output",
}


def _check_names(tables: Mapping[str, Iterable[str]]) -> None:
    """For tables that may not share a name."""
    seen: dict[str, tuple[str, str]] = {}
    for table, names in tables.items():
        for name in names:
            try:
                check_name(name, output=table == "model.outputs")
            except ValueError as error:
                raise invalid(str(error), f"{table}.{name}") from None
            first, spelt = seen.setdefault(folded(name), (table, name))
            if (first, spelt) != (table, name):
                spelling = f", spelt {spelt!r}" * (spelt != name)
                raise invalid(f"is also the name of {_MEANINGS[first]}{spelling}", f"{table}.{name}")


class Spec(Strict):
    name: str
    """The model's name in the store and in URLs: up to 64 letters, digits, '-', '_' or '.'."""
    description: str = ""
    """What the model is, for the catalogue and the dashboard."""
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    """The settings that a query chooses, by name."""
    random: dict[str, RandomInput] = Field(default_factory=dict)
    """The random inputs, by name."""
    correlations: list[Correlation] = Field(default_factory=list)
    """The dependence between inputs."""
    define: dict[str, Argument] = Field(default_factory=dict)
    """Named numbers, lists and expressions, in any order. Any expression may use them."""
    model: Annotated[ModelKind, Field(discriminator="kind")]
    """What gives the outputs."""
    basis: BasisSettings = BasisSettings()
    """How the reduced basis of a diffusion or affine model is built."""
    bank: BankSettings = BankSettings()
    """How the control variates are trained."""
    risk: RiskSettings = RiskSettings()
    """The tails that get banks of their own, for quick probabilities and quantiles."""
    emulator: EmulatorSettings | None = None
    """Fit a polynomial to a few runs, in place of the banks, so that queries need no run of the model."""
    query: QueryDefaults = QueryDefaults()
    """What a query gets if it sets nothing."""
    inference: InferenceSettings | None = None
    """What to train for posterior means."""

    @model_validator(mode="after")
    def _usable_names(self) -> Self:
        if not re.fullmatch(NAME_PATTERN, self.name):
            raise invalid("use up to 64 letters, digits, '-', '_' or '.', starting with a letter or digit", "name")
        _check_names({"parameters": self.parameters, "random": self.random, "define": self.define})
        _check_names({"model.outputs": self.model.outputs})
        if self.space.dimension + self.space.parameter_count > MAX_DIMENSION:
            raise invalid(f"parameters and random inputs may have {MAX_DIMENSION} entries in all", "random")
        return self

    @model_validator(mode="after")
    def _within_the_runs(self) -> Self:
        if self.emulator and not self.space.dimension + self.space.parameter_count:
            raise invalid("needs a random input or a parameter that varies", "emulator")
        if self.emulator and self.inference and self.inference.likelihood:
            raise invalid("takes runs of its own, so it cannot go with an emulator", "inference.likelihood")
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
