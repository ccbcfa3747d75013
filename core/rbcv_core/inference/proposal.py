"""Chooses where to sample a posterior: one bent Gaussian if that reaches all of it, else an adapted mixture.

The choice rests on its own draws, so it cannot bias the estimate.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbcv_core.errors import EvaluationError, QueryError
from rbcv_core.inference.integrand import PosteriorIntegrand, Scaling, log_proposal, mapped
from rbcv_core.inference.posterior import Posterior, Target, half_squares
from rbcv_core.inference.search import NEGLIGIBLE, SLIGHT, Linearised, Search, joined
from rbcv_core.inference.transport import Transport, laplace, prior
from rbcv_core.records import EPSILON, Floats
from rbcv_core.sampling.streams import Draws

_LEAST_EFFICIENCY = 0.5
_AXIS_PROBES = np.array([-7.0, -4.5, 4.5, 7.0])
_MAX_MODES, _MAX_COMPONENTS, _ADAPTATIONS, _ADDED = 24, 48, 6, 6
_COVERED, _UNREACHED = math.log(4), math.log(200)  # A point's weight, over the weights' mean.


class Pilot(NamedTuple):
    """A small weighted sample of the posterior."""

    draws: Floats
    log_density: Floats
    log_weights: Floats  # of the posterior against the proposal
    shares: Floats  # each draw's share of the posterior
    log_mean: float  # of the weights
    efficiency: float  # the effective sample size for each point


def run_pilot(posterior: Posterior, transports: list[Transport], points: Draws, size: int) -> Pilot:
    draws, proposal = mapped(posterior, transports, points.points)
    density = posterior.log_density(draws, size)
    log_weights = density - proposal
    counted = np.where(points.weights > 0, log_weights.reshape(len(transports), -1), -np.inf)
    top = float(counted.max())
    weights = np.exp(counted - top if top > -np.inf else counted)
    masses = weights * points.weights
    total = float(masses.sum())
    if not total:
        return Pilot(draws, density, log_weights, masses.ravel(), -np.inf, 0.0)
    mean = total / points.weights.sum()
    efficiency = mean * total / float(points.weights @ weights.sum(axis=0) ** 2)
    return Pilot(draws, density, log_weights, masses.ravel() / total, top + math.log(mean), efficiency)


@dataclass(frozen=True)
class Proposal:
    integrand: PosteriorIntegrand
    efficiency: float
    values: Floats  # the target at the pilot's draws
    shares: Floats
    doubts: list[str]

    @property
    def single(self) -> bool:
        return len(self.integrand.transports) == 1


def propose(search: Search, modes: Linearised, target: Target, points: Draws) -> Proposal:
    """`points` are standard draws for the pilot samples. What it evaluates is added to `search.spent`."""
    if single := fit_single(search, modes, target, points):
        return single
    doubts: list[str] = []
    return _scaled(search, target, *_mixture(search, modes, points, doubts), doubts)


def fit_single(search: Search, modes: Linearised, target: Target, points: Draws) -> Proposal | None:
    if len(modes.points) > 1:
        return None
    search.spent += target.evaluations * (search.posterior.dimension + 1)
    transport = laplace(modes, search.size, target.gradient(modes.points[0], search.size), bend=True)
    pilot = _single(search, transport, points)
    return None if pilot is None else _scaled(search, target, [transport], pilot, [])


def _scaled(search: Search, target: Target, transports: list[Transport], pilot: Pilot, doubts: list[str]) -> Proposal:
    # Draws with no share may lie where the target is undefined.
    counted = pilot.shares > 0
    values, shares = target.approximate(pilot.draws[counted], search.size), pilot.shares[counted]
    search.spent += target.evaluations * len(values)
    start = values[np.argmax(shares)]
    centre = float(start + shares @ (values - start))
    scale = math.hypot(*(np.sqrt(shares) * (values - centre)).tolist())
    scaling = Scaling(log_weight=pilot.log_mean, centre=centre, scale=max(scale, EPSILON * abs(centre)) or 1.0)
    integrand = PosteriorIntegrand(search.posterior, target, transports, scaling)
    return Proposal(integrand, pilot.efficiency, values, shares, doubts)


def _probes(search: Search) -> Floats:
    visited = joined(search.visited)
    return np.asarray(visited.points[visited.misfit < visited.misfit.min() + NEGLIGIBLE])


def _single(search: Search, transport: Transport, points: Draws) -> Pilot | None:
    """The pilot sample, if its weights are even and no point that the search saw lies beyond the transport's reach."""
    posterior, size, count = search.posterior, search.size, len(points.weights)
    axes = np.eye(len(transport.scales), posterior.dimension)
    on_axes = (_AXIS_PROBES[:, None, None] * axes).reshape(-1, posterior.dimension)
    try:
        probes = np.concatenate([on_axes, transport.inverse(posterior, _probes(search))])
        # The probes ride along with no weight.
        both = Draws(
            points=np.concatenate([points.points, probes]), weights=np.append(points.weights, [0.0] * len(probes))
        )
        search.spent += (count + 2 * len(probes)) * (posterior.evaluations + transport.evaluations(posterior))
        pilot = run_pilot(posterior, [transport], both, size)
    except EvaluationError:  # The bend may leave the model's domain; if the posterior does, the mixture says so.
        return None
    if not pilot.efficiency > _LEAST_EFFICIENCY:
        return None
    # The weights' variance is finite if they grow more slowly than exp(|point|^2 / 4).
    heavy = pilot.log_weights - pilot.log_mean > 2 + half_squares(both.points) / 4
    return None if (heavy & (pilot.log_density > pilot.log_density.max() - NEGLIGIBLE)).any() else pilot


def _mixture(search: Search, modes: Linearised, points: Draws, doubts: list[str]) -> tuple[list[Transport], Pilot]:
    """The prior and Gaussians at each mode; then more where the weights are largest (Raftery and Bao, 2010)."""
    posterior, size = search.posterior, search.size
    transports = [prior(posterior.dimension)]
    for index in range(min(len(modes.points), _MAX_MODES)):
        transport = laplace(modes.take([index]), size)
        transports += _probed(search, transport) if index < 4 else [transport]
    if len(modes.points) > _MAX_MODES:
        doubts.append(f"the posterior has {len(modes.points)} modes, and only {_MAX_MODES} are sampled")

    probes = _probes(search)
    probe_density = posterior.log_density(probes, size)
    search.spent += len(probes) * posterior.evaluations
    for adaptation in range(_ADAPTATIONS + 1):
        pilot = run_pilot(posterior, transports, points, size)
        price = len(pilot.draws) * posterior.evaluations
        search.spent += price
        if not pilot.efficiency:
            message = "no simulated output lies within the cutoff of all of them; check them, or raise cutoff"
            raise QueryError(f"observations: the data are impossible under the model: {message}", "observations")
        candidates = np.concatenate([pilot.draws, probes])
        density = np.concatenate([pilot.log_density, probe_density])
        excess = density - log_proposal(posterior, transports, candidates) - pilot.log_mean
        excess[density < density.max() - SLIGHT - posterior.dimension / 2] = -np.inf
        room = min(_ADDED, _MAX_COMPONENTS - len(transports))
        if excess.max() < _COVERED or adaptation == _ADAPTATIONS or room <= 0 or search.spent + price > search.budget:
            break
        for _ in range(room):
            best = int(np.argmax(excess))
            if excess[best] < _COVERED:
                break
            transports.append(laplace(search.linearise(candidates[[best]]), size))
            added = transports[-1].log_density(posterior, candidates)
            excess = np.minimum(excess, density - added - pilot.log_mean)
            excess[best] = -np.inf
    if excess.max() > _UNREACHED:
        doubts.append("the posterior has mass that importance sampling does not reach")
    return transports, pilot


def _probed(search: Search, transport: Transport) -> list[Transport]:
    """Gaussians as narrow and as wide as the density's own fall along each axis, which Gauss-Newton can misjudge."""
    posterior, count = search.posterior, len(transport.scales)
    steps = 2.0 ** np.arange(-24, 25)
    # No posterior needs a step beyond a few prior deviations.
    steps = np.minimum(steps, 6 / np.abs(transport.scales)[:, None])
    offsets = np.stack([steps, -steps])[..., None] * np.eye(count, posterior.dimension)[:, None]
    points = np.concatenate([np.zeros((1, posterior.dimension)), offsets.reshape(-1, posterior.dimension)])
    density = posterior.log_density(transport.forward(posterior, points), search.size)
    search.spent += len(points) * posterior.evaluations
    if not np.isfinite(density[0]):
        return [transport]
    fall = (density[0] - density[1:]).reshape(2, count, -1)

    def reach(level: float) -> Floats:
        """The standard deviation of a Gaussian that has fallen by `level` where the density first has: (2, axes)."""
        first = np.where((fall > level).any(axis=2), (fall > level).argmax(axis=2), steps.shape[1] - 1)
        return np.asarray(steps[np.arange(count), first] / math.sqrt(2 * level))

    narrow, wide = 0.7 * reach(0.5).min(axis=0), reach(8.0).max(axis=0)
    wide = np.minimum(np.maximum(1.3 * wide, 2 * narrow), 1.2 / np.abs(transport.scales))
    return [transport.replaced(scales=transport.scales * factors) for factors in (narrow, wide)]
