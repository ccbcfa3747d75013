"""One statistic of one scalar, at one point."""

from typing import TYPE_CHECKING, Any

from rbcv_core.contract.answers import Answer
from rbcv_core.contract.requests import ExpectationRequest
from rbcv_core.queries.kind import QueryKind

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer


def answer(model: "Answerer", request: ExpectationRequest) -> Answer:
    """A moment, a probability, a quantile or a CVaR of an output, with a certified interval."""
    return model.answers(model.space.pack(request.parameters), request)[0]


def example(model: "Answerer") -> dict[str, Any]:
    return {"parameters": model.space.typical_parameters}


def warm_up(model: "Answerer") -> list[ExpectationRequest]:
    return [
        ExpectationRequest(**example(model), output=entries[0])
        for entries in model.bundle.model.output_entries.values()
    ]


KIND = QueryKind("expectation", ExpectationRequest, Answer, answer, example, get=True, warm_up=warm_up)
