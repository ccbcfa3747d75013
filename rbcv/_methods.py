"""The query methods that a loaded model and a client's model share."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, Unpack

from rbcv_core.contract.answers import Answer
from rbcv_core.contract.catalogue import ModelInfo
from rbcv_core.contract.names import RiskName, StatisticName
from rbcv_core.contract.optima import Optimum
from rbcv_core.contract.posteriors import MmseAnswer, MmseAnswers, NoiseLaw
from rbcv_core.contract.requests import OptionKeywords, PointKeywords, StatisticKeywords, read_request
from rbcv_core.contract.uploads import FileOptions
from rbcv_core.errors import QueryError
from rbcv_core.queries import (
    distribution,
    expectation,
    expectations,
    field,
    inputs,
    mmse,
    optimum,
    posterior,
    sensitivity,
    surface,
)
from rbcv_core.queries.distribution import Distribution
from rbcv_core.queries.field import Field
from rbcv_core.queries.inputs import Inputs
from rbcv_core.queries.kind import QueryKind, Reply, Request
from rbcv_core.queries.posterior import Posterior
from rbcv_core.queries.sensitivity import Sensitivity
from rbcv_core.queries.surface import Surface
from rbcv_core.readers.limits import MAX_BYTES
from rbcv_core.readers.uploads import read_file

_SCALARS = frozenset({float, int, str, bool, type(None)})


def _plain(value: Any) -> Any:
    """Lists and Python numbers in place of tuples, arrays and numpy scalars."""
    if type(value) in _SCALARS:  # The tests for abstract classes below are slow.
        return value
    if type(value) is dict or isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [_plain(item) for item in value]
    return value


def _given(values: Any) -> Any:
    return {} if values is None else values


class Queries(ABC):
    """Every method takes the options `confidence`, `rel_tol`, `abs_tol`, `max_samples`, `seed`, `version`,
    `guarantee` and `runs`, and raises `QueryError` for bad input.

    Where there is a `statistic`, "probability" takes `above`, `below` or both; "quantile" takes `level`; and "cvar"
    takes `level` and `tail`.
    """

    @property
    @abstractmethod
    def info(self) -> ModelInfo:
        """Parameters, random inputs, outputs and the build record."""

    def expectation(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        output: str | None = None,
        statistic: StatisticName = "mean",
        **options: Unpack[PointKeywords],
    ) -> Answer:
        """A moment, a probability, a quantile or a CVaR of an output, with its interval.

        With `gradient=True`, the answer to one of the first two also has its derivatives in the parameters.
        """
        return self._ask(expectation.KIND, parameters, {"output": output, "statistic": statistic, **options})

    def expectations(
        self,
        points: Iterable[Mapping[str, Any]],
        parameters: Mapping[str, Any] | None = None,
        *,
        output: str | None = None,
        statistic: StatisticName = "mean",
        **options: Unpack[PointKeywords],
    ) -> list[Answer]:
        """One answer for each point. `parameters` holds the values that all points share."""
        fields = {"points": points, "output": output, "statistic": statistic}
        return self._ask(expectations.KIND, parameters, {**fields, **options}).results

    def surface(
        self,
        axes: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        *,
        output: str | None = None,
        statistic: StatisticName = "mean",
        observations: Iterable[Mapping[str, Any]] | None = None,
        target: str | None = None,
        simultaneous: bool = False,
        **options: Unpack[StatisticKeywords],
    ) -> Surface:
        """A statistic on a grid; with `observations`, that of the posterior of `target`.

        Each axis has `values`, or any of `count`, `min`, `max` and `scale`. With `simultaneous`, the intervals
        form a band that holds at all points at once.
        """
        fields = {"axes": axes, "output": output, "statistic": statistic, "simultaneous": simultaneous}
        return self._ask(
            surface.KIND, parameters, {**fields, "observations": observations, "target": target, **options}
        )

    def field(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        output: str | None = None,
        statistic: StatisticName = "mean",
        simultaneous: bool = False,
        **options: Unpack[StatisticKeywords],
    ) -> Field:
        """A statistic of every entry of an array output. With `simultaneous`, one band holds at all of them at once."""
        fields = {"output": output, "statistic": statistic, "simultaneous": simultaneous}
        return self._ask(field.KIND, parameters, {**fields, **options})

    def distribution(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        output: str | None = None,
        values: Iterable[float] | float | None = None,
        count: int | None = None,
        **options: Unpack[OptionKeywords],
    ) -> Distribution:
        """P(output <= v) at `values`, or at `count` of them from tail to tail, under one band; and a density."""
        fields = {"output": output, "values": values, "count": count}
        return self._ask(distribution.KIND, parameters, {**fields, **options})

    def sensitivity(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        output: str | None = None,
        inputs: Iterable[str] | str | None = None,
        by_entry: bool = False,
        simultaneous: bool = False,
        **options: Unpack[OptionKeywords],
    ) -> Sensitivity:
        """First-order and total Sobol indices of every random input, or of the `inputs`, entries and groups named."""
        fields = {"output": output, "inputs": inputs, "by_entry": by_entry, "simultaneous": simultaneous}
        return self._ask(sensitivity.KIND, parameters, {**fields, **options})

    def mmse(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        observations: Iterable[Mapping[str, Any]],
        target: str | None = None,
        statistic: Literal["mean", RiskName] = "mean",
        credible_probability: float = 0.95,
        density: bool = False,
        evidence: bool = False,
        **options: Unpack[StatisticKeywords],
    ) -> MmseAnswer | list[MmseAnswer]:
        """A statistic of the posterior of an output or a random input; for a vector, one answer for each entry.

        Each observation group has `values`, and may have `output`, `noise_std`, `noise`, `dof` and `at`. With
        `evidence`, the answer has `log_evidence`.
        """
        fields = {"observations": observations, "target": target, "statistic": statistic, "density": density}
        more = {"credible_probability": credible_probability, "evidence": evidence}
        found = self._ask(mmse.KIND, parameters, {**fields, **more, **options})
        return found.results if isinstance(found, MmseAnswers) else found

    def posterior(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        observations: Iterable[Mapping[str, Any]],
        target: str | None = None,
        draws: int | None = None,
        max_samples: int | None = None,
        runs: int | None = None,
        seed: int | None = None,
        version: int | None = None,
    ) -> Posterior:
        """Weighted draws of a posterior, the covariance of `target` (default: all inputs), and its highest point."""
        fields = {"observations": observations, "target": target, "draws": draws, "runs": runs}
        return self._ask(
            posterior.KIND, parameters, {**fields, "max_samples": max_samples, "seed": seed, "version": version}
        )

    def optimum(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        minimise: Mapping[str, Any] | str | None = None,
        maximise: Mapping[str, Any] | str | None = None,
        minimize: Mapping[str, Any] | str | None = None,
        maximize: Mapping[str, Any] | str | None = None,
        over: Iterable[str] | None = None,
        within: Mapping[str, Iterable[float]] | None = None,
        subject_to: Iterable[Mapping[str, Any]] = (),
        starts: int = 4,
        max_evaluations: int | None = None,
        **options: Unpack[OptionKeywords],
    ) -> Optimum:
        """The best values found for the parameters `over`, which are not proved to be the global optimum.

        The objective is an output's name, for its mean, or has the keys of `expectation`. So has each constraint,
        with `at_most`, `at_least` or both.
        """
        objectives = {"minimise": minimise, "maximise": maximise, "minimize": minimize, "maximize": maximize}
        design = {"over": over, "within": _given(within), "subject_to": subject_to}
        effort = {"starts": starts, "max_evaluations": max_evaluations}
        return self._ask(optimum.KIND, parameters, {**objectives, **design, **effort, **options})

    def inputs(
        self, parameters: Mapping[str, Any] | None = None, *, input: str | None = None, version: int | None = None
    ) -> Inputs:
        """Each random input's mean, standard deviation, range and density, or those of the one that `input` names."""
        return self._ask(inputs.KIND, parameters, {"input": input, "version": version})

    def read_observations(
        self,
        path: str | os.PathLike[str],
        *,
        output: str | None = None,
        noise_std: float | str | None = None,
        noise: NoiseLaw | None = None,
        dof: float | None = None,
        at: Mapping[str, Any] | None = None,
        column: str | int | None = None,
        decimal: Literal[".", ","] | None = None,
        sheet: str | None = None,
    ) -> list[dict[str, Any]]:
        """Observation groups for `mmse`, from a CSV, TSV or xlsx file. What is passed over raises a `UserWarning`.

        `noise_std` and `at` apply where the file has no column for them; `noise` and `dof` apply to every group.
        """
        given = {
            "output": output,
            "noise_std": noise_std,
            "noise": noise,
            "dof": dof,
            "at": _given(at),
            "column": column and str(column),
            "decimal": decimal,
        }
        options = read_request(FileOptions, _plain({**given, "sheet": sheet}))
        try:
            with Path(path).open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise QueryError(f"cannot read {path}: {error.strerror}", "file") from None
        found = read_file(data, options, self.info.outputs, self.info.parameters)
        for note in found.notes:
            warnings.warn(f"{path}: {note}", stacklevel=2)
        return [group.model_dump(exclude_none=True) for group in found.observations]

    def _ask(self, kind: QueryKind[Request, Reply], parameters: Any, fields: dict[str, Any]) -> Reply:
        return self._answer(kind, read_request(kind.request, _plain({"parameters": _given(parameters), **fields})))

    @abstractmethod
    def _answer(self, kind: QueryKind[Request, Reply], request: Request) -> Reply: ...
