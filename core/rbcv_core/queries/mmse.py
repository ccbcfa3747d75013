"""Posterior means, and the other statistics of a posterior."""

from typing import TYPE_CHECKING, Any

from rbcv_core.contract.posteriors import MmseAnswer, MmseAnswers, MmseRequest
from rbcv_core.queries.kind import QueryKind

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer


def answer(model: "Answerer", request: MmseRequest) -> MmseAnswer | MmseAnswers:
    """The posterior mean, or a probability, quantile or CVaR, of an output or a random input, given measurements.

    `interval` bounds the numerical error of that number. It is not a credible interval.
    """
    return model.posteriors.answer(request)


def example(model: "Answerer") -> dict[str, Any] | None:
    stored = model.bundle.example_mmse
    return stored.model_dump(exclude_defaults=True) if stored else None


def warm_up(model: "Answerer") -> list[MmseRequest]:
    return [model.bundle.example_mmse] if model.bundle.posterior and model.bundle.example_mmse else []


def searches(request: MmseRequest) -> bool:
    """Whether no bank can serve it."""
    unusual = any(group.dof or isinstance(group.noise_std, str) for group in request.observations)
    return request.is_risk or request.evidence or unusual


KIND = QueryKind(
    "mmse", MmseRequest, MmseAnswer | MmseAnswers, answer, example, upload=True, searches=searches, warm_up=warm_up
)
