"""One statistic of one scalar, at each of many points."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from rbcv_core.contract.answers import Answer, Reply
from rbcv_core.contract.requests import Parameters, PointOptions
from rbcv_core.queries.kind import QueryKind

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer

MAX_POINTS = 20_000


class ExpectationsRequest(PointOptions):
    points: Annotated[list[Parameters], Field(min_length=1, max_length=MAX_POINTS, fail_fast=True)]
    """The parameters of each query."""
    parameters: Parameters = Field(default_factory=dict)
    """Values shared by all points; a point's own value wins."""


class Answers(Reply):
    results: list[Answer]


def answer(model: "Answerer", request: ExpectationsRequest) -> Answers:
    """One answer for each point."""
    import numpy as np

    rows = [model.space.pack(request.parameters | point, f"points[{i}]") for i, point in enumerate(request.points)]
    return Answers(results=model.answers(np.concatenate(rows), request))


def example(model: "Answerer") -> dict[str, Any]:
    return {"points": [model.space.typical_parameters]}


KIND = QueryKind("expectations", ExpectationsRequest, Answers, answer, example, size=lambda asked: len(asked.points))
