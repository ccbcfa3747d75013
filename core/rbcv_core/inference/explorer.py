"""Evaluates a posterior at points that a search chooses, within a budget.

Such a point is not a sample. It may hit a removable singularity or leave the model's domain, and then it has no value.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rbcv_core.errors import EvaluationError, QueryError, UpstreamError
from rbcv_core.inference.posterior import Posterior, half_squares
from rbcv_core.records import Floats

NEGLIGIBLE = 30.0  # A log density this far below the peak is near round-off, and does not count.
SLIGHT = 14.0  # This far below the peak, it counts for a millionth: less than a mixture's own error.
UNAFFORDABLE = "the budget cannot pay for the search for other modes; raise max_samples"
_PARTS = 16  # into which a failed batch is split. More parts repeat fewer evaluations, in more calls.
_LARGEST_RESIDUAL = 1e100  # Its square must not overflow.


@dataclass
class Explorer:
    """`spent` counts model evaluations, and never passes `budget`. `size` is the surrogate's."""

    posterior: Posterior
    size: int
    budget: int
    spent: int = 0
    failed_checks: list[str] = field(default_factory=list)
    failure: EvaluationError | None = None  # the model's latest
    _visited: list[tuple[Floats, Floats]] = field(default_factory=list)

    def affordable(self, price: float) -> int:
        """How many times the rest of the budget pays `price` evaluations."""
        return int((self.budget - self.spent) / max(price, 1))

    def require(self, evaluations: int) -> None:
        """Refuse the query if the budget cannot pay for work without which there is no answer."""
        if self.spent + evaluations > self.budget:
            message = f"max_samples: a budget of {self.budget} leaves too few to sample this posterior"
            raise QueryError(message, "max_samples", self.budget, f"about {2 * (self.spent + evaluations)}")

    def pay(self, evaluations: int) -> None:
        self.require(evaluations)
        self.spent += evaluations

    def fail(self, check: str) -> None:
        if check not in self.failed_checks:
            self.failed_checks = [*self.failed_checks, check]  # A new list, which copies of the explorer do not share.

    def attempt(self, function: Callable[[Floats], Floats], points: Floats, price: int, *shape: int) -> Floats:
        """`function` at each point, for `price` each: (points, *shape). NaN if the model fails or the budget ends."""
        if self.spent + len(points) * price > self.budget:
            self.fail(UNAFFORDABLE)
        elif len(points):
            self.spent += len(points) * price
            try:
                return function(points)
            except UpstreamError:
                raise
            except EvaluationError as error:
                self.failure = error
            if len(points) > 1:
                parts = np.array_split(points, min(_PARTS, len(points)))
                return np.concatenate([self.attempt(function, part, price, *shape) for part in parts])
        return np.full((len(points), *shape), np.nan)

    def predictions(self, points: Floats) -> Floats:
        """As `Posterior.predictions`, with NaN for no value."""
        posterior = self.posterior
        values = self.attempt(
            lambda part: posterior.predictions(part, self.size), points, posterior.evaluations, posterior.groups
        )
        return np.asarray(values.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL))

    def log_density(self, points: Floats) -> Floats:
        """As `Posterior.log_density`, with minus infinity for no value."""
        posterior = self.posterior
        values = self.attempt(lambda part: posterior.log_density(part, self.size), points, posterior.evaluations)
        return np.asarray(np.fmax(values, -np.inf))

    def log_likelihood(self, points: Floats) -> Floats:
        return self.log_density(points) + half_squares(points)

    def remember(self, points: Floats, misfit: Floats) -> None:
        self._visited.append((points, misfit))

    def witnesses(self, most: int) -> Floats:
        """Remembered points whose density counts, evenly thinned to `most`. A proposal must reach them all."""
        points, misfit = map(np.concatenate, zip(*self._visited, strict=True))
        # A typical point of d dimensions lies d / 2 below the peak.
        rows = np.flatnonzero(misfit < misfit.min() + max(NEGLIGIBLE, SLIGHT + self.posterior.dimension / 2))
        if len(rows) > most:
            rows = rows[np.linspace(0, len(rows) - 1, most).astype(np.int64)]
        return np.asarray(points[rows])
