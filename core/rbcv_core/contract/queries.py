"""The query methods that a loaded model and a client's model share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from rbcv_core.contract.answers import Answer, Answers
from rbcv_core.contract.catalogue import ModelInfo
from rbcv_core.contract.requests import (
    ExpectationRequest,
    ExpectationsRequest,
    OptionKeywords,
    StatisticName,
    read_request,
)


def _plain(value: Any) -> Any:
    """Lists and Python numbers in place of tuples, arrays and numpy scalars."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [_plain(item) for item in value]
    return value


class Queries(ABC):
    """Every method takes the options `confidence`, `rel_tol`, `abs_tol`, `max_samples`, `seed` and `version`,
    and raises `QueryError` for bad input."""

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
        **options: Unpack[OptionKeywords],
    ) -> Answer:
        """The mean, variance or standard deviation of an output, with its interval."""
        data = {"parameters": parameters or {}, "output": output, "statistic": statistic, **options}
        return self._expectation(read_request(ExpectationRequest, _plain(data)))

    def expectations(
        self,
        points: Iterable[Mapping[str, Any]],
        parameters: Mapping[str, Any] | None = None,
        *,
        output: str | None = None,
        statistic: StatisticName = "mean",
        **options: Unpack[OptionKeywords],
    ) -> list[Answer]:
        """One answer for each point. `parameters` holds the values that all points share."""
        data = {"points": points, "parameters": parameters or {}, "output": output, "statistic": statistic}
        return self._expectations(read_request(ExpectationsRequest, _plain({**data, **options}))).results

    @abstractmethod
    def _expectation(self, request: ExpectationRequest) -> Answer: ...

    @abstractmethod
    def _expectations(self, request: ExpectationsRequest) -> Answers: ...
