"""A posterior's weight and its target side by side, for the statistics of a threshold."""

import numpy as np

from rbcv_core.inference.integrand import PosteriorIntegrand, log_proposal, mapped
from rbcv_core.models.base import Bounded
from rbcv_core.records import Floats


class TargetIntegrand(PosteriorIntegrand):
    """The components w and t at the draws of one transport. The weights of all transports add up to the posterior."""

    def __init__(self, whole: PosteriorIntegrand, index: int, blur: float) -> None:
        """`blur` is the round-off of the draws, in the target's units."""
        super().__init__(whole.joint, [whole.transports[index]], whole.scaling)
        self._all, self._blur = whole.transports, blur
        if len(self._all) > 1:
            self.evaluations += sum(transport.evaluations(self.posterior) for transport in self._all)

    def draws(self, points: Floats) -> Floats:
        return self.transports[0].forward(self.posterior, points)

    def approximate(self, points: Floats, size: int) -> Floats:
        return self.evaluate(points, size).values

    def evaluate(self, points: Floats, size: int) -> Bounded:
        draws, proposal = mapped(self.posterior, self.transports, points)
        if len(self._all) > 1:
            proposal = log_proposal(self.posterior, self._all, draws)
        density, target = self.joint.evaluate(draws, size)
        weights, largest = (
            self._scaled(density.values + more - proposal, 0 * proposal)[0] for more in (0, density.bounds)
        )
        errors = np.where(np.isfinite(density.bounds), largest - weights, np.inf)
        both = np.array([[weights, target.values], [errors, target.bounds + self._blur]]).transpose(0, 2, 1)
        return Bounded(both[0, :, None], both[1, :, None])
