"""Chooses where to sample a posterior: one bent Gaussian if that reaches all of it, else an adapted mixture.

The choice rests on its own draws, so it cannot bias the estimate.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rbcv_core.inference.explorer import NEGLIGIBLE
from rbcv_core.inference.gauss_newton import Linearised
from rbcv_core.inference.integrand import PosteriorIntegrand, Scaling, mapped
from rbcv_core.inference.mixture import fit_mixture
from rbcv_core.inference.pilot import Pilot, run_pilot, weighted
from rbcv_core.inference.posterior import Joint, Target, half_squares
from rbcv_core.inference.search import Search
from rbcv_core.inference.transport import Transport, laplace
from rbcv_core.records import EPSILON, Floats
from rbcv_core.sampling.streams import Draws

__all__ = ["Proposal", "fit_single", "propose", "run_pilot"]

_LEAST_EFFICIENCY = 0.5  # Below this, a mixture is worth its several evaluations for each point.
_TAIL_POINTS = np.array([-7.0, -4.5, 4.5, 7.0])  # along a transport's own axes, beyond its pilot's reach
_UNEVEN = 2.0  # The log weight that a point near the mode may have above the weights' mean.
# Nested sampling's evidence is nearly unbiased, so by Markov's inequality it is 100 times too high once in 100 at most.
_EVIDENCE_ERROR = math.log(100)


@dataclass(frozen=True)
class Proposal:
    integrand: PosteriorIntegrand
    efficiency: float
    values: Floats  # the target at the pilot's draws
    shares: Floats
    spread: Floats  # (d,): the standard deviations of those draws
    left_out: float = 0.0  # how far the modes that have no component may move the mean
    unsampled: float = 0.0  # their share of the posterior

    @property
    def single(self) -> bool:
        return len(self.integrand.transports) == 1


def propose(search: Search, modes: Linearised, target: Target, points: Draws) -> Proposal:
    """`points` are standard draws for the pilot samples. Its evaluations and failed checks are added to `search`."""
    proposal = fit_single(search, modes, target, points)
    if proposal is None:
        transports, pilot, count = fit_mixture(search, modes, points, search.funnel)
        proposal = _scaled(search, Joint(search.posterior, target), transports, pilot)
        if count < len(modes.points):
            unsampled = float(special.softmax(modes.log_masses())[count:].sum())
            proposal = replace(proposal, left_out=_left_out(search, modes, count, proposal), unsampled=unsampled)
    if search.log_evidence > proposal.integrand.scaling.log_weight + _EVIDENCE_ERROR:
        search.fail("nested sampling finds more of the posterior than importance sampling reaches")
    return proposal


def fit_single(search: Search, modes: Linearised, target: Target, points: Draws) -> Proposal | None:
    if len(modes.points) > 1 or search.funnel:
        return None
    gradient = None
    price = target.evaluations * (search.posterior.dimension + 1)
    if search.affordable(price) > 2:
        search.pay(price)
        gradient = target.gradient(modes.points[0], search.size)
    transport = laplace(modes, search.size, gradient, bend=True)
    joint = Joint(search.posterior, target)
    pilot = _tested(search, transport, points, joint)
    return None if pilot is None else _scaled(search, joint, [transport], pilot)


def _tested(search: Search, transport: Transport, points: Draws, joint: Joint) -> Pilot | None:
    """The pilot sample, if its weights are even and no witness lies beyond the transport's reach."""
    posterior, count, dimension = search.posterior, len(points.weights), search.posterior.dimension
    shift_price = transport.evaluations(posterior)

    def at(standard: Floats, *, targeted: bool) -> Floats:
        """Rows of a draw, its log density, its log weight and, if `targeted`, the target."""
        draws, proposal = mapped(posterior, [transport], standard)
        if targeted:
            density, values = joint.approximate(draws, search.size)
        else:
            density, values = posterior.log_density(draws, search.size), np.zeros(len(draws))
        return np.column_stack([draws, density, density - proposal, values])

    def tried(standard: Floats, *, targeted: bool) -> Floats:
        price = posterior.evaluations + shift_price
        return search.attempt(functools.partial(at, targeted=targeted), standard, price, dimension + 3)

    tails = (_TAIL_POINTS[:, None, None] * np.eye(len(transport.scales), dimension)).reshape(-1, dimension)
    witnesses = search.attempt(
        lambda draws: transport.inverse(posterior, draws), search.witnesses(count), shift_price, dimension
    )
    standard = np.concatenate([points.points, tails, witnesses[~np.isnan(witnesses[:, 0])]])
    table = tried(standard, targeted=joint.shared)
    if joint.shared and len(again := count + np.flatnonzero(np.isnan(table[count:, dimension]))):
        table[again] = tried(standard[again], targeted=False)  # A tail is tested even where the target has no value.
    draws, (density, log_weights, values) = table[:, :dimension], table[:, dimension:].T
    # The bend may leave the model's domain; if the posterior does, a mixture fails.
    if np.isnan(density[:count]).any():
        return None
    pilot = weighted(draws[:count], density[:count], log_weights[:count], points.weights)
    pilot = pilot._replace(target=values[:count] if joint.shared else None)
    if not pilot.efficiency > _LEAST_EFFICIENCY:
        return None
    # The weights' variance is finite if they grow more slowly than exp(|point|^2 / 4). These keep to half that rate.
    heavy = log_weights - pilot.log_mean > _UNEVEN + half_squares(standard) / 4
    return None if (heavy & (density > np.nanmax(density) - NEGLIGIBLE)).any() else pilot


def _scaled(search: Search, joint: Joint, transports: list[Transport], pilot: Pilot) -> Proposal:
    """With the target's mean and standard deviation under the pilot as the integrand's units."""
    target, counted = joint.target, pilot.shares > 0  # Draws with no share may lie where the target is undefined.
    draws, shares = pilot.draws[counted], pilot.shares[counted]
    if pilot.target is None:
        search.pay(target.evaluations * len(draws))
    values = target.approximate(draws, search.size) if pilot.target is None else pilot.target[counted]
    start = values[np.argmax(shares)]
    centre = float(start + shares @ (values - start))
    scale = math.hypot(*(np.sqrt(shares) * (values - centre)).tolist())
    scaling = Scaling(log_weight=pilot.log_mean, centre=centre, scale=max(scale, EPSILON * abs(centre)) or 1.0)
    integrand = PosteriorIntegrand(joint, transports, scaling)
    return Proposal(integrand, pilot.efficiency, values, shares, np.sqrt(shares @ (draws - shares @ draws) ** 2))


def _left_out(search: Search, modes: Linearised, count: int, proposal: Proposal) -> float:
    """sum_j m_j (|t_j - mean| + std) over the modes after the first `count`, with shares m and target values t."""
    target, scaling = proposal.integrand.target, proposal.integrand.scaling
    values = search.attempt(lambda at: target.approximate(at, search.size), modes.points[count:], target.evaluations)
    distances = np.nan_to_num(np.abs(values - scaling.centre)) + scaling.scale
    return float(special.softmax(modes.log_masses())[count:] @ distances)
