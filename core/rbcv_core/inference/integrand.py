"""The numerator and denominator of a posterior mean, as one integrand."""

import functools
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from rbcv_core.inference.kernel_table import KernelTable
from rbcv_core.inference.posterior import Joint, Posterior, Target, half_squares
from rbcv_core.inference.question import Data, TargetName
from rbcv_core.inference.transport import Transport
from rbcv_core.models.base import Bounded, Model
from rbcv_core.records import Floats, Record
from rbcv_core.sampling.landscape import Landscape
from rbcv_core.sampling.survey import where_defined
from rbcv_core.variables.expressions import Values
from rbcv_core.variables.features import Features

LINEAR_COORDINATES = 4  # A transport puts the target's linear part into this many leading coordinates, or nearly.
_LARGEST_LOG = 100.0  # A weight this far above the mean fails the tail check anyway; it must not overflow first.


class Scaling(Record):
    """Brings the weights' mean near 1, and the target's posterior near mean 0 and standard deviation 1."""

    log_weight: float
    centre: float
    scale: float
    largest_log: float = _LARGEST_LOG  # of a scaled weight


def mapped(posterior: Posterior, transports: list[Transport], points: Floats) -> tuple[Floats, Floats]:
    """Each transport's draws, one block after another, and the log of the sum of all their densities there."""
    draws = np.concatenate([transport.forward(posterior, points) for transport in transports])
    if len(transports) == 1:
        return draws, -half_squares(points) - transports[0].log_volume
    return draws, log_proposal(posterior, transports, draws)


def log_proposal(posterior: Posterior, transports: list[Transport], draws: Floats) -> Floats:
    return functools.reduce(np.logaddexp, (transport.log_density(posterior, draws) for transport in transports))


class PosteriorIntegrand:
    """The components w, w t and w t^2 - (w t)^2, for the importance weight w and the scaled target t.

    Several transports form a mixture: each maps the same point, and their terms are added.
    """

    cases, weighted = 1, True

    def __init__(self, joint: Joint, transports: list[Transport], scaling: Scaling) -> None:
        posterior, self.joint, self.transports, self.scaling = joint.posterior, joint, transports, scaling
        self.posterior, self.target = posterior, joint.target
        self.model, self.dimension = posterior.model, posterior.dimension
        self.evaluations = max(1, sum(joint.evaluations + transport.evaluations(posterior) for transport in transports))

    def only(self, cases: Sequence[int]) -> Self:
        return self

    @property
    def readable(self) -> bool:
        return self.model.features((self.model.output_named(None),)) is not None

    @property
    def analytic(self) -> bool:
        """Data can leave a discrete input one value. The search has then found any other that counts, as a mode."""
        return self.readable and self.target.discrete_range > 0

    @property
    def featureless(self) -> bool:
        return self.readable and not any(self.landscapes())

    def landscapes(self) -> Iterator[Landscape]:
        """The target's features and those of what is measured at each setting, as each transport sees them."""
        found = [(self.target.features, self.target.parameters), *self.posterior.features()]
        for transport in self.transports if any(features for features, _ in found) else ():
            both = (transport, transport.replaced(gain=transport.gain[:0]))  # The bend takes runs of the model.
            for features, parameters in found:
                if features:
                    yield Landscape(
                        features, *(functools.partial(self._variables, t, features, parameters) for t in both)
                    )

    def _variables(self, transport: Transport, features: Features, parameters: Floats, points: Floats) -> Values:
        draws = where_defined(functools.partial(transport.forward, self.posterior), points, self.dimension)
        return self.posterior.model.space.values(parameters, draws, features.names)

    def cost(self, size: int, *, bounded: bool) -> float:
        return self.joint.cost(size, bounded=bounded)

    def approximate(self, points: Floats, size: int) -> Floats:
        draws, proposal = mapped(self.posterior, self.transports, points)
        density, target = self.joint.approximate(draws, size)
        return self._components(*self._scaled(density - proposal, target))

    def evaluate(self, points: Floats, size: int) -> Bounded:
        draws, proposal = mapped(self.posterior, self.transports, points)
        density, target = self.joint.evaluate(draws, size)
        log_weights = density.values - proposal
        w, t = self._scaled(log_weights, target.values)
        proved = np.isfinite(density.bounds + target.bounds)
        log_error, t_error = np.where(proved, [density.bounds, target.bounds / self.scaling.scale], 0.0)
        largest = self._scaled(log_weights + log_error, target.values)[0]
        w_error = np.where(proved, -largest * np.expm1(-log_error), np.inf)
        product_error = np.abs(t) * np.where(proved, w_error, 0.0) + largest * t_error
        # The second moment gives the posterior's spread, which carries no interval.
        return Bounded(self._components(w, t), self._summed(w_error, product_error, np.zeros(len(w))))

    def _scaled(self, log_weights: Floats, target: Floats) -> tuple[Floats, Floats]:
        scaling = self.scaling
        weights = np.exp(np.minimum(log_weights - scaling.log_weight, scaling.largest_log))
        return weights, (target - scaling.centre) / scaling.scale

    def _components(self, w: Floats, t: Floats) -> Floats:
        table = self._summed(w, w * t, w * t * t)
        table[..., 2] -= table[..., 1] ** 2
        return table

    def _summed(self, *components: Floats) -> Floats:
        table = np.stack(components, axis=1)[:, None]
        return table if len(self.transports) == 1 else table.reshape(len(self.transports), -1, 1, 3).sum(axis=0)


class PosteriorSource(Record):
    """A training query that serves as a control."""

    data: Data
    target: TargetName
    transport: Transport
    scaling: Scaling

    def integrand(self, model: Model, table: KernelTable | None) -> PosteriorIntegrand:
        target = Target(model, self.data.parameters, self.target)
        return PosteriorIntegrand(Joint(Posterior(model, table, self.data), target), [self.transport], self.scaling)
