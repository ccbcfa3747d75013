"""A model whose outputs are expressions."""

from collections.abc import Collection
from functools import cached_property
from typing import Literal

import numpy as np

from rbcv_core.models.base import Model
from rbcv_core.records import Floats, Integers
from rbcv_core.variables.expressions import Expression, parse_scalar
from rbcv_core.variables.features import Features, read_features


class FormulaModel(Model):
    kind: Literal["formula"] = "formula"
    outputs: dict[str, str]

    @property
    def output_names(self) -> Collection[str]:
        return self.outputs

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        return {
            name: parse_scalar(source, self.space.widths, f"model.outputs.{name}")
            for name, source in self.outputs.items()
        }

    @cached_property
    def _features(self) -> dict[str, Features]:
        return {name: read_features([expression], self.space) for name, expression in self.expressions.items()}

    def features(self, output: str) -> Features:
        return self._features[output]

    def columns(self, output: str) -> Integers:
        return self.space.columns_of(self.expressions[output].names)

    def approximate(self, output: str, parameters: Floats, draws: Floats, size: int) -> Floats:
        expression = self.expressions[output]
        values = np.empty(len(draws))
        with np.errstate(all="ignore"):
            values[:] = expression.evaluate(self.space.values(parameters, draws, expression.names))[:, 0]
        return self.finite(values, output, parameters, draws)
