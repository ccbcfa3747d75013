"""Small weighted samples of a posterior, which test a proposal and describe the target."""

import math
from typing import NamedTuple

import numpy as np

from rbcv_core.inference.integrand import mapped
from rbcv_core.inference.posterior import Joint, Posterior
from rbcv_core.inference.transport import Transport
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Draws


class Pilot(NamedTuple):
    draws: Floats
    log_density: Floats
    log_weights: Floats  # of the posterior against the proposal
    shares: Floats  # each draw's share of the posterior
    log_mean: float  # of the weights: an estimate of the log evidence
    efficiency: float  # the effective sample size for each point, mean(w)^2 / mean(w^2)
    target: Floats | None = None  # at the draws, if their runs gave it


def run_pilot(
    posterior: Posterior, transports: list[Transport], points: Draws, size: int, joint: Joint | None = None
) -> Pilot:
    """With `joint`, the pilot has the target too."""
    draws, proposal = mapped(posterior, transports, points.points)
    density, target = joint.approximate(draws, size) if joint else (posterior.log_density(draws, size), None)
    return weighted(draws, density, density - proposal, points.weights)._replace(target=target)


def weighted(draws: Floats, log_density: Floats, log_weights: Floats, point_weights: Floats) -> Pilot:
    """From a block of draws for each transport, all made of the same standard points."""
    blocks = log_weights.reshape(-1, len(point_weights))
    top = float(blocks.max())
    weights = np.exp(blocks - top if top > -np.inf else blocks)
    masses = weights * point_weights
    total = float(masses.sum())
    if not total:
        return Pilot(draws, log_density, log_weights, masses.ravel(), -np.inf, 0.0)
    mean = total / point_weights.sum()
    efficiency = mean * total / float(point_weights @ weights.sum(axis=0) ** 2)
    return Pilot(draws, log_density, log_weights, masses.ravel() / total, top + math.log(mean), efficiency)
