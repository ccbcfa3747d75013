"""What every model offers."""

from abc import abstractmethod
from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np

from rbcv_core.deadline import checkpoint
from rbcv_core.errors import EvaluationError, QueryError, unknown
from rbcv_core.records import Floats, Integers, Record
from rbcv_core.variables.features import Features
from rbcv_core.variables.space import Space


class Bounded(NamedTuple):
    """Values, and how far the truth can be from each. An infinite bound means that there is no proof."""

    values: Floats
    bounds: Floats


Shape = Literal["smooth", "kinked", "jumping", "unknown"]


class Model(Record):
    """A batch function of parameters (samples or 1, p) and standard normal draws (samples, d).

    A surrogate comes in nested sizes. An exact model has the one size 0, and bounds of zero.
    """

    space: Space

    @property
    @abstractmethod
    def output_names(self) -> Collection[str]: ...

    @property
    def cheap(self) -> bool:
        """Whether evaluations take microseconds, so that a default budget may grow with a query's size."""
        return True

    @property
    def why_unbounded(self) -> str:
        """What an infinite bound means, for a warning."""
        return "coercivity is not proved"

    def require_unchanged(self) -> None:
        """Raise `BundleError` if something outside the bundle is no longer as it was at the build."""

    def output_named(self, name: str | None, field: str = "output") -> str:
        """`name`, checked; without one, the first output."""
        outputs = self.output_names
        if name is None:
            return next(iter(outputs))
        if name not in outputs:
            raise QueryError(f"{field}: {unknown('output', name, outputs)}", field, name, ", ".join(outputs))
        return name

    @property
    def sizes(self) -> dict[int, float]:
        """Each size on offer, ascending, with its error bound relative to the other sizes'."""
        return {0: 0.0}

    def cost(self, output: str, size: int, *, bounded: bool) -> float:
        """The work of one sample, relative to other sizes of this model."""
        return 1.0

    def features(self, output: str) -> Features | None:
        """Where the output jumps, bends or grows steeply; None if the model cannot be read."""
        return None

    def shape(self, output: str) -> Shape:
        if (features := self.features(output)) is None:
            return "unknown"
        return "jumping" if features.jumps else "kinked" if features.groups else "smooth"

    def columns(self, output: str) -> Integers:
        """The columns of the draws on which `output` can depend."""
        return np.arange(self.space.dimension)

    @abstractmethod
    def approximate(self, output: str, parameters: Floats, draws: Floats, size: int) -> Floats:
        """The output at each sample, without the work of a bound."""

    def evaluate(self, output: str, parameters: Floats, draws: Floats, size: int) -> Bounded:
        """The output at each sample, with its bound."""
        values = self.approximate(output, parameters, draws, size)
        return Bounded(values, np.zeros_like(values))

    def finite(self, values: Floats, output: str, parameters: Floats, draws: Floats, hint: str = "") -> Floats:
        """Return `values`, or raise at the first that is not finite: dropping it would bias the mean."""
        checkpoint()  # Every batch of every model passes here.
        good = np.isfinite(values)
        if np.count_nonzero(good) == len(good):
            return values
        sample = int(np.argmin(good))
        raise EvaluationError(
            f"output {output!r} is {values[sample]} at {self.space.describe(parameters, draws, sample)}. "
            f"{hint}The model must be finite wherever its inputs can fall: "
            "narrow a range, or use a bounded law such as truncated_normal"
        )
