"""A proposal for any posterior: the prior and Gaussians at the modes, then more where the weights are largest.

The adaptation is incremental mixture importance sampling (Raftery and Bao 2010).
"""

import math
from typing import NamedTuple

import numpy as np

from rbcv_core.errors import QueryError
from rbcv_core.inference.explorer import SLIGHT, Explorer
from rbcv_core.inference.gauss_newton import Linearised, jacobian_price, linearise
from rbcv_core.inference.integrand import log_proposal
from rbcv_core.inference.pilot import Pilot, run_pilot
from rbcv_core.inference.transport import Transport, laplace, prior
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Draws

WITNESSES = 1024  # at most
_MOST_COMPONENTS = 48  # The proposal's density takes their square in work.
_DRAWS = 1280  # that the budget must leave for each component: the fewest that can be certified, and their checks
_PROBED_MODES, _ADAPTATIONS, _ADDED = 4, 6, 6  # The last is for each adaptation.
_COVERED, _UNREACHED = math.log(4), math.log(200)  # A point's weight, over the weights' mean.
_STEPS = 2.0 ** np.arange(-24, 25)  # along an axis, in local standard deviations
_LONGEST_STEP, _WIDEST = 6.0, 1.2  # in the prior's standard deviations: no posterior needs a wider Gaussian
_CORE, _TAIL = 0.5, 8.0  # the fall of a Gaussian's log density at one and at four standard deviations
_MARGIN = 1.3  # A Gaussian for the tail is so much wider than measured, and one for the core so much narrower.


class Mixture(NamedTuple):
    transports: list[Transport]
    pilot: Pilot
    modes: int  # how many of the heaviest have a Gaussian


def fit_mixture(explorer: Explorer, modes: Linearised, points: Draws, funnel: Transport | None) -> Mixture:
    """As many components as the budget can sample. `points` are standard draws for the pilot samples."""
    posterior = explorer.posterior
    witnesses = explorer.witnesses(min(WITNESSES, len(points.weights) * 4))
    witness_density = explorer.log_density(witnesses)
    count = min(len(modes.points), max(_room(explorer, points) - 1, 1))
    transports = [prior(posterior.dimension), *_at_modes(explorer, modes.take(np.arange(count)), points)]
    transports += [funnel] if funnel else []
    for adaptation in range(_ADAPTATIONS + 1):
        pilot = _pilot(explorer, transports, points)
        candidates = np.concatenate([pilot.draws, witnesses])
        log_density = np.concatenate([pilot.log_density, witness_density]) - pilot.log_mean
        if not funnel:  # A typical point of d dimensions lies d / 2 below the peak; in a funnel, any distance.
            log_density[log_density < log_density.max() - SLIGHT - posterior.dimension / 2] = -np.inf
        excess = log_density - log_proposal(posterior, transports, candidates)
        room = min(_ADDED, _room(explorer, points) - len(transports)) if adaptation < _ADAPTATIONS else 0
        if not (added := _at_largest_weights(explorer, candidates, log_density, excess, room)):
            break
        transports += added
    if excess.max() > _UNREACHED:
        explorer.fail("the posterior has mass that importance sampling does not reach")
    return Mixture(transports, pilot, count)


def _room(explorer: Explorer, points: Draws) -> int:
    """How many components the rest of the budget can pilot and sample."""
    price = (len(points.weights) + _DRAWS) * (explorer.posterior.evaluations + 1) + jacobian_price(explorer)
    return min(_MOST_COMPONENTS, explorer.affordable(price))


def _pilot(explorer: Explorer, transports: list[Transport], points: Draws) -> Pilot:
    explorer.pay(len(transports) * len(points.weights) * explorer.posterior.evaluations)
    pilot = run_pilot(explorer.posterior, transports, points, explorer.size)
    if not pilot.efficiency:
        message = "no simulated output lies within the cutoff of all of them; check them, or raise cutoff"
        raise QueryError(f"observations: the data are impossible under the model: {message}", "observations")
    return pilot


def _at_modes(explorer: Explorer, modes: Linearised, points: Draws) -> list[Transport]:
    """A wide Gaussian for each; for the heaviest, while there is room, a measured pair instead."""
    transports: list[Transport] = []
    for index in range(count := len(modes.points)):
        transport = laplace(modes.take([index]), explorer.size)
        price = 2 * len(_STEPS) * len(transport.scales) * explorer.posterior.evaluations
        spare = _room(explorer, points) - 1 - len(transports) - (count - index)
        if index < _PROBED_MODES and spare > 0 and explorer.affordable(price) > 2:
            transports += _measured(explorer, transport)
        else:
            transports.append(transport.replaced(scales=_MARGIN * transport.scales))
    return transports


def _at_largest_weights(
    explorer: Explorer, candidates: Floats, log_density: Floats, excess: Floats, count: int
) -> list[Transport]:
    """Up to `count` Gaussians, each at the candidate whose log weight `excess` the earlier ones leave largest."""
    added, excess = [], excess.copy()
    for _ in range(count):
        if excess[best := int(np.argmax(excess))] < _COVERED:
            break
        added.append(laplace(linearise(explorer, candidates[[best]]), explorer.size))
        excess = np.minimum(excess, log_density - added[-1].log_density(explorer.posterior, candidates))
        excess[best] = -np.inf
    return added


def _measured(explorer: Explorer, transport: Transport) -> list[Transport]:
    """Gaussians as narrow and as wide as the density's own fall along each axis, which Gauss-Newton can misjudge."""
    posterior, count = explorer.posterior, len(transport.scales)
    steps = np.minimum(_STEPS, _LONGEST_STEP / np.abs(transport.scales)[:, None])
    offsets = np.stack([steps, -steps])[..., None] * np.eye(count, posterior.dimension)[:, None]
    points = np.concatenate([np.zeros((1, posterior.dimension)), offsets.reshape(-1, posterior.dimension)])
    density = explorer.log_density(transport.forward(posterior, points))
    if not np.isfinite(density[0]):
        return [transport]
    fall = (density[0] - density[1:]).reshape(2, count, len(_STEPS))

    def reach(level: float) -> Floats:
        """The standard deviation of a Gaussian that has fallen by `level` where the density first has: (2, axes)."""
        first = np.where((fall > level).any(axis=2), (fall > level).argmax(axis=2), len(_STEPS) - 1)
        return np.asarray(steps[np.arange(count), first] / math.sqrt(2 * level))

    narrow = reach(_CORE).min(axis=0) / _MARGIN
    wide = np.minimum(np.maximum(_MARGIN * reach(_TAIL).max(axis=0), 2 * narrow), _WIDEST / np.abs(transport.scales))
    return [transport.replaced(scales=transport.scales * factors) for factors in (narrow, wide)]
