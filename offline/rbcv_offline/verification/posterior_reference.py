"""Reference values for posteriors, with no controls, the whole basis, and streams that no build uses."""

import numpy as np

from rbcv_core.answering.posteriors import pilot_draws
from rbcv_core.contract.requests import MAX_SAMPLES, StatisticOptions
from rbcv_core.inference.posterior import Posterior, Target
from rbcv_core.inference.proposal import propose, run_pilot
from rbcv_core.inference.search import Search
from rbcv_core.inference.transport import Transport, prior
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key, Stream
from rbcv_offline.verification.reference import REPLICATES, Reference, per_replicate
from rbcv_offline.verification.risk_reference import UNRESOLVED, from_sample, resolved

_LEAST_EFFECTIVE = 300


def posterior_reference(
    posterior: Posterior, target: Target, request: StatisticOptions, samples: int, seed: int
) -> Reference:
    """Weighted prior draws cannot miss a mode, but are coarse. Guided draws count only if those agree or fail."""
    size, dimension = max(posterior.model.sizes), posterior.dimension
    search = Search(posterior, size, MAX_SAMPLES)
    guide = propose(search, search.modes(Key(seed, Stream.VERIFY, stage=4)), target, pilot_draws(seed, dimension))
    transports = guide.integrand.transports
    guided = _ratio(posterior, target, request, transports, samples // len(transports), seed)[0]
    plain, effective = _ratio(posterior, target, request, [prior(dimension)], samples // 4, seed + 1)
    agrees = guided.error < plain.error and abs(guided.value - plain.value) < 5 * plain.error
    chosen = guided if agrees or effective < _LEAST_EFFECTIVE else plain
    return resolved(chosen, samples) if request.is_risk else chosen


def _ratio(
    posterior: Posterior,
    target: Target,
    request: StatisticOptions,
    transports: list[Transport],
    samples: int,
    seed: int,
) -> tuple[Reference, float]:
    """Also the effective sample size."""
    size, dimension = max(posterior.model.sizes), posterior.dimension
    count, widen = per_replicate(samples, dimension * len(transports)), dimension <= streams.WIDENED_SOBOL_DIMENSIONS
    values, shares = np.zeros((2, REPLICATES, count * len(transports)))
    log_masses, effective = np.zeros(REPLICATES), 0.0
    for replicate in range(REPLICATES):
        points = streams.sobol(Key(seed, Stream.VERIFY, None, 5, replicate), count, dimension, widen=widen)
        pilot = run_pilot(posterior, transports, points, size)
        counted = pilot.shares > 0
        values[replicate, counted], shares[replicate] = target.approximate(pilot.draws[counted], size), pilot.shares
        log_masses[replicate], effective = pilot.log_mean, effective + pilot.efficiency * count
    if not effective:
        return UNRESOLVED, 0.0
    weights = np.exp(log_masses - log_masses.max())
    weights /= weights.mean()
    if request.is_risk:
        return from_sample(values, weights[:, None] * shares, request), effective
    means = np.vecdot(shares, values)
    mean = float((weights * means).mean())
    return Reference(mean, float((weights * (means - mean)).std(ddof=1) / np.sqrt(REPLICATES))), effective
