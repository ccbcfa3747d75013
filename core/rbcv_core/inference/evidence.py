"""The evidence p(data) = E[likelihood], as the mean of a posterior's importance weights."""

from functools import cached_property

import numpy as np

from rbcv_core.estimation.statistics import Mean
from rbcv_core.inference.integrand import PosteriorIntegrand
from rbcv_core.inference.posterior import Target
from rbcv_core.inference.question import TargetName
from rbcv_core.models.base import Entries, Model
from rbcv_core.models.formula import FormulaModel
from rbcv_core.records import Floats

_USUAL_LOG = 32.0  # Near a mode that fits the data, a log density is up to about this size.


class NoTarget(Target):
    """The constant 0, so that the evidence owes nothing to what else a query asks."""

    features, discrete_range = None, 0.0

    def __init__(self, model: Model, parameters: Floats) -> None:
        super().__init__(model, parameters, TargetName(name="zero", entry=0))

    @cached_property
    def source(self) -> tuple[Model, Entries]:
        return FormulaModel(space=self.model.space, outputs={"zero": "0"}), ("zero",)

    def approximate(self, draws: Floats, size: int) -> Floats:
        return np.zeros(len(draws))


class EvidenceIntegrand(PosteriorIntegrand):
    @property
    def analytic(self) -> bool:
        """Equal weights are no sign of a rare event: they mean that the proposal is the posterior."""
        return True


class LogEvidence(Mean):
    """offset + log E[w], for the scaled weight w of a `PosteriorIntegrand`.

    `magnitude` is the size of the logarithms that make up w and the offset; `blur` is what else round-off may add.
    """

    name = "log_evidence"
    linear = False

    def __init__(self, offset: float, magnitude: float, blur: float) -> None:
        self.offset, self.magnitude, self.blur = offset, magnitude, blur

    def origin(self, values: Floats) -> Floats:
        return np.zeros((values.shape[1], 1))

    def value(self, means: Floats, origin: Floats) -> Floats:
        return np.asarray(self.offset + np.log(_weight(means)))

    def gradient(self, means: Floats) -> Floats:
        gradient = np.zeros(means.shape)
        gradient[:, 0] = 1 / _weight(means)
        return gradient

    def remainder(self, means: Floats, half_width: Floats, first_half_width: Floats) -> Floats:
        """A relative error h moves the logarithm by at most -log(1 - h). Infinite from h = 1 / 2."""
        resolved = (half_width < 0.5) & (means[:, 0] > 0)
        return np.where(resolved, -np.log1p(-np.minimum(half_width, 0.5)) - half_width, np.inf)

    def round_off(self, means: Floats, magnitude: Floats) -> Floats:
        return super().round_off(means, np.full(len(means), _USUAL_LOG + self.magnitude)) + self.blur


def _weight(means: Floats) -> Floats:
    return np.where(means[:, 0] > 0, means[:, 0], 1.0)
