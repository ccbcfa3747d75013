"""The joint law of a model's inputs: a map from standard normal draws to their values.

Copulas first correlate some draws. Then each input, in the spec's order, transforms its own by its law, whose arguments
may be earlier inputs. So an input may use other columns of the draws than its own: see `columns_of`.
"""

import hashlib
import math
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field, SerializationInfo, SerializerFunctionWrapHandler, field_serializer

from rbcv_core.contract.inputs import Correlation
from rbcv_core.errors import EvaluationError, SpecError
from rbcv_core.records import Array, Floats, Integers
from rbcv_core.variables.copula import Copula, copulas
from rbcv_core.variables.enclosures import Enclosure
from rbcv_core.variables.expressions import Expression
from rbcv_core.variables.laws import FARTHEST
from rbcv_core.variables.layout import Layout
from rbcv_core.variables.marginal import Marginal
from rbcv_core.variables.steps import step_margins

_MOST_KEPT = 64  # inputs at recurring draws, of at most a few megabytes each
_SCORE = "{} score"  # Among the values, this holds what a discrete input's steps are measured in.
_FARTHEST_CORRELATED = 37.0  # Beyond it, a tail probability underflows.
_TRIED_ROWS = 32  # of parameters, at which `check` tries the correlations


class Space(Layout):
    correlations: list[Correlation] = Field(default_factory=list)
    samples: dict[str, Array] = Field(default_factory=dict)  # the values of each empirical input

    @field_serializer("samples", mode="wrap", when_used="json")
    def _stored(self, samples: dict[str, Floats], store: SerializerFunctionWrapHandler, info: SerializationInfo) -> Any:
        """Outside a bundle, JSON serves as a fingerprint, and there is nowhere to put an array."""
        if info.context is None:
            return {name: hashlib.sha256(values.tobytes()).hexdigest() for name, values in samples.items()}
        return store(samples)

    @cached_property
    def marginals(self) -> dict[str, Marginal]:
        """Each input's own law, given the inputs that its arguments name. Raises `SpecError` for a bad one."""
        found: dict[str, Marginal] = {}
        for name, declared in self.inputs.items():
            marginal = Marginal(name, declared, self.scope, self.samples.get(name))
            for key, argument in zip(marginal.keys, marginal.arguments, strict=True):
                for other in (other for other in argument.names if other in self.inputs and other not in found):
                    remedy = "an input cannot name itself" if other == name else f"declare {other} above {name}"
                    raise SpecError(f"random.{name}.{key}: may use only parameters and earlier inputs: {remedy}")
            for other in marginal.shape_names & found.keys() if marginal.law.added_up else ():
                if not found[other].law.discrete:
                    raise SpecError(
                        f"random.{name}: a shape of {declared.law} cannot name the continuous input {other}: scipy has "
                        "no quick formula for this law, so each draw would take a sum or an integral of its own"
                    )
            found[name] = marginal
        return found

    @cached_property
    def law_arguments(self) -> dict[str, list[Expression]]:
        return {name: marginal.arguments for name, marginal in self.marginals.items()}

    @cached_property
    def copulas(self) -> list[Copula]:
        return copulas(self.correlations, self, self.marginals)

    def check(self) -> None:
        """Raises `SpecError` for a bad law, or for correlations that fail at parameters across their ranges."""
        for copula in self.copulas:
            unit = np.random.default_rng(0).random((_TRIED_ROWS if copula.names else 0, self.parameter_count))
            unit[::2] = unit[::2].round()
            rows = self.from_unit(np.vstack([np.zeros(self.parameter_count), np.ones(self.parameter_count), unit]))
            try:
                with np.errstate(all="ignore"):
                    copula.correlate(rows, np.zeros((len(rows), self.dimension)))
            except EvaluationError as error:
                raise SpecError(str(error)) from None

    @cached_property
    def _lineage(self) -> dict[str, frozenset[str]]:
        """Each input, with those that its law names, and theirs in turn."""
        found: dict[str, frozenset[str]] = {}
        for name, marginal in self.marginals.items():
            found[name] = frozenset([name]).union(*(found[other] for other in marginal.names if other in found))
        return found

    @cached_property
    def _copulas_of(self) -> dict[str, list[Copula]]:
        return {name: [copula for copula in self.copulas if name in copula.inputs] for name in self.inputs}

    def with_ancestors(self, names: Collection[str]) -> frozenset[str]:
        """The inputs among `names`, and those that their laws name, at any remove."""
        return frozenset().union(*(self._lineage[name] for name in names if name in self.inputs))

    def random_parts(self, node: Expression) -> list[Expression]:
        """What a node is a function of, as far as that is random: its operands, or an input's law's arguments."""
        parts = node.operands or self.law_arguments[min(node.names)]
        return [part for part in parts if not part.names.isdisjoint(self.inputs)]

    def columns_of(self, names: Collection[str]) -> Integers:
        """The columns of `draws` that the inputs among `names` use."""
        used = np.zeros(self.dimension, dtype=bool)
        for name in self.with_ancestors(names):
            used[span := self.input_columns[name]] = True
            for copula in self._copulas_of[name]:  # Its factor is lower triangular.
                used[copula.columns[copula.columns < span.stop]] = True
        return np.flatnonzero(used)

    @cached_property
    def _parameters_of(self) -> dict[str, frozenset[str]]:
        """Those on which each input's value at a given draw depends."""
        found: dict[str, frozenset[str]] = {}
        for name, marginal in self.marginals.items():
            own = marginal.names.union(*(copula.names for copula in self._copulas_of[name]))
            found[name] = frozenset().union(*(found.get(other, [other]) for other in own))
        return found

    @cached_property
    def prior_parameters(self) -> frozenset[str]:
        """The parameters on which the inputs' joint law depends."""
        return frozenset().union(*self._parameters_of.values())

    def input_range(self, name: str, enclose: Callable[[Expression], Enclosure]) -> Enclosure:
        """Holds the input at any draw, given what holds its law's arguments."""
        tied = max((len(copula.columns) for copula in self._copulas_of[name]), default=1)
        ranges = [enclose(argument) for argument in self.law_arguments[name]]
        with np.errstate(all="ignore"):
            return self.marginals[name].enclosure(ranges, min(FARTHEST * math.sqrt(tied), _FARTHEST_CORRELATED))

    def steep(self, name: str) -> bool:
        """Whether the input can grow faster than any power of its draws, or be nearly always zero."""
        return self.marginals[name].steep or len(self._lineage[name]) > 1

    @cached_property
    def power_tailed(self) -> list[str]:
        """Also those that a law names: a mixture of light tails can be heavy, as Student's law is of normal ones."""
        named = frozenset().union(*(marginal.names for marginal in self.marginals.values()))
        return [name for name, marginal in self.marginals.items() if marginal.law.power_tail or name in named]

    @cached_property
    def hierarchical(self) -> list[str]:
        """The inputs whose laws name others."""
        return [name for name, lineage in self._lineage.items() if len(lineage) > 1]

    @cached_property
    def discrete(self) -> list[str]:
        return [name for name, marginal in self.marginals.items() if marginal.law.discrete]

    def steps(self, name: str) -> list[Expression]:
        """Margins that change sign where the input's law jumps."""
        key = _SCORE.format(name)
        score = Expression(lambda values: values[key], self.widths[name], self._lineage[name])
        return step_margins(self.marginals[name], score)

    @cached_property
    def _transformed(self) -> dict[tuple[str, bytes, int], tuple[bytes, dict[str, Floats]]]:
        """Inputs at read-only draws, which queries reuse: the draws' bytes and the input, by name, start and length."""
        return {}

    @np.errstate(all="ignore")
    def values(self, parameters: Floats, draws: Floats, names: Collection[str] | None = None) -> dict[str, Floats]:
        """By name: every parameter, the inputs among `names` (default: all), and what those and their steps need.

        An input is NaN where those that its law names make the law invalid, as a function is outside its domain.
        """
        values = self.parameter_values(parameters)
        content = None if draws.flags.writeable else draws.tobytes()
        correlated: dict[Copula, Floats] = {}
        for name in self.inputs if names is None else filter(self.with_ancestors(names).__contains__, self.inputs):
            if content is None or self._parameters_of[name]:
                values |= self._transform(name, values, parameters, draws, correlated)
                continue
            known = self._transformed.get(key := (name, content[:64], len(content)))
            if known is None or known[0] != content:
                known = content, self._transform(name, values, parameters, draws, correlated)
                if len(self._transformed) >= _MOST_KEPT:
                    self._transformed.clear()
                self._transformed[key] = known
            values |= known[1]
        return values

    def _transform(
        self, name: str, values: dict[str, Floats], parameters: Floats, draws: Floats, correlated: dict[Copula, Floats]
    ) -> dict[str, Floats]:
        marginal, span = self.marginals[name], self.input_columns[name]
        distribution, g = marginal.at(values), draws[:, span]
        invalid = marginal.names and np.count_nonzero(valid := distribution.valid) < valid.size
        if invalid and len(self._lineage[name]) == 1:
            at = self.unpack(parameters[int(np.argmin(valid.all(axis=1))) % len(parameters)])
            raise EvaluationError(f"{marginal.requirement}, which fails at {at}")
        for copula in self._copulas_of[name]:
            if copula not in correlated:
                correlated[copula] = copula.correlate(parameters, draws)
            start, stop = copula.columns.searchsorted([span.start, span.stop])
            g = g.copy()
            g[:, copula.columns[start:stop] - span.start] = correlated[copula][:, start:stop]
        if marginal.law.discrete:
            scores = distribution.scores(g)
            found = {name: distribution.at_score(scores), _SCORE.format(name): scores}
        else:
            found = {name: distribution(g)}
        return found | {name: np.where(valid, found[name], np.nan)} if invalid else found

    @np.errstate(all="ignore")
    def correlated(self, parameters: Floats, draws: Floats) -> Floats:
        """The draws that the inputs' own laws get."""
        own = draws.copy() if self.copulas else draws
        for copula in self.copulas:
            own[:, copula.columns] = copula.correlate(parameters, draws)
        return own

    def describe(self, parameters: Floats, draws: Floats, sample: int) -> str:
        """One sample's parameters and inputs, for an error message."""
        values, parts = self.values(parameters[[sample % len(parameters)]], draws[[sample]]), []
        for name in self.widths:
            value = values[name]
            text = ", ".join(map(repr, value[0, :20].tolist())) + ", ..." * (value.shape[1] > 20)
            parts.append(f"{name} = {text}" if value.shape[1] == 1 else f"{name} = [{text}]")
        invalid = (name for name in self.hierarchical if np.isnan(values[name]).any())
        return ", ".join(parts) + next((f" ({self.marginals[name].requirement})" for name in invalid), "")

    def first_invalid(self, values: dict[str, Floats]) -> int | None:
        """The first sample at which one of the inputs among `values` has no valid law."""
        failed = [np.flatnonzero(np.isnan(values[name]).any(axis=1)) for name in self.hierarchical if name in values]
        return min((int(samples[0]) for samples in failed if len(samples)), default=None)
