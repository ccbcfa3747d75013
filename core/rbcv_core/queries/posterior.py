"""A posterior to take away."""

from typing import TYPE_CHECKING, Any, Literal

from rbcv_core.contract.answers import Source
from rbcv_core.contract.display import band_csv
from rbcv_core.contract.posteriors import NoiseLaw, PosteriorRequest
from rbcv_core.queries.kind import QueryKind

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer


class Posterior(Source):
    """Weighted draws from a posterior, and what they show. None of it has an interval or is certified."""

    parameters: dict[str, float | list[float]]
    likelihood: Literal[NoiseLaw, "kernel"]
    most_probable: dict[str, float | list[float]] | None
    """The highest point found of the inputs' joint posterior density, in their own units. Null if one is discrete."""
    targets: list[str]
    """The entries of `estimated_mean`, and the rows and columns of `estimated_covariance`."""
    estimated_mean: list[float]
    estimated_covariance: list[list[float]]
    columns: list[str]
    """Of `draws`: every entry of every random input, then the target's if it is an output."""
    draws: list[list[float]]
    weights: list[float]
    """One for each draw. They add up to 1."""
    effective_sample_size: float
    """1 / sum(weights^2)."""
    samples: int
    """Model evaluations spent on this answer."""
    warnings: list[str]

    def to_csv(self) -> str:
        """One row for each draw, with its weight last. A name starts with a letter, so no header reads as a formula."""
        headers = [f"draws.{column}" if column == "weight" else column for column in self.columns]
        return band_csv(headers, self.draws, [self.weights], ["weight"])


def answer(model: "Answerer", request: PosteriorRequest) -> Posterior:
    """Weighted draws from the posterior given measurements, a target's covariance, and the most probable inputs."""
    return Posterior(**model.source, **model.posteriors.draws(request))


def example(model: "Answerer") -> dict[str, Any] | None:
    stored = model.bundle.example_mmse
    if not stored:
        return None
    return stored.model_dump(include={"observations", "parameters", "target"}, exclude_defaults=True) | {"draws": 256}


KIND = QueryKind("posterior", PosteriorRequest, Posterior, answer, example, upload=True, searches=lambda _: True)
