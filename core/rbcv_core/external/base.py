"""What models outside rbcv share."""

from abc import abstractmethod
from collections.abc import Callable, Collection

import numpy as np

from rbcv_core.errors import BundleError, EvaluationError
from rbcv_core.models.base import Model
from rbcv_core.records import Array, Floats, Record


class Fingerprint(Record):
    """Every output at a few samples, as the build saw them."""

    parameters: Array
    draws: Array
    values: Array

    def matches(self, values: Floats) -> bool:
        return bool((np.abs(values - self.values) <= 1e-9 * np.abs(self.values).max(axis=0)).all())


class ExternalModel(Model):
    """It is exact, must be deterministic, and gives all its outputs at once."""

    outputs: list[str]
    fingerprint: Fingerprint | None = None

    @property
    def output_names(self) -> Collection[str]:
        return self.outputs

    @property
    def cheap(self) -> bool:
        return False

    @property
    def batch_rows(self) -> int:
        """How many samples one call of the user's model takes at most."""
        return 1

    @property
    def own_concurrency(self) -> int | None:
        """How many samples `run` has in flight at once, if it sees to that itself and must not be run in parallel."""
        return None

    @abstractmethod
    def run(self, parameters: Floats, draws: Floats) -> Floats:
        """Shape (samples, outputs). A failure is an `EvaluationError` that shows its input."""

    def approximate(self, output: str, parameters: Floats, draws: Floats, size: int) -> Floats:
        return self.through(self.run, output, parameters, draws)

    def through(
        self, run: Callable[[Floats, Floats], Floats], output: str, parameters: Floats, draws: Floats
    ) -> Floats:
        values = np.ascontiguousarray(run(parameters, draws)[:, self.outputs.index(output)])
        return self.finite(values, output, parameters, draws)

    def failure(self, reason: str, parameters: Floats, draws: Floats, sample: int) -> EvaluationError:
        return EvaluationError(f"the model failed at {self.space.describe(parameters, draws, sample)}: {reason}")

    def require_unchanged(self) -> None:
        """The bank's means belong to the model that was built: with any other, no interval would hold."""
        if self.fingerprint and not self.fingerprint.matches(
            self.run(self.fingerprint.parameters, self.fingerprint.draws)
        ):
            raise BundleError("the model has changed since the build: it returns other values now; build it again")
