"""Fits the polynomial that serves Sobol indices as their control, on as many runs as pay."""

import math
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.integrands import OutputIntegrand, in_batches
from rbcv_core.estimation.planning import REPLICATES
from rbcv_core.models.polynomial import Polynomial, law_bends
from rbcv_core.models.polynomial_fit import fit_polynomial
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key

LEAST_POINTS, _MOST_POINTS = 4 * REPLICATES, 64 * REPLICATES  # of a first round, if the budget allows
_FIT_SIZES = (256, 1024, 4096)
# The fit moves on to the next size if the last left at most this share of the error, and if the first round would
# take so many times the fit's runs beyond its least.
_HELPS, _WORTH = 0.8, 8
_AIM = 0.7  # of the error that the least round can bear
_MOST_TERMS = 256  # More would cost each draw far more than a cheap model does.
_WIDTH = 8.0  # n points give about the half-width _WIDTH * error / sqrt(n), for a fit with that relative error.


class Control(NamedTuple):
    polynomial: Polynomial
    spread: float  # of the output, roughly
    points: int  # for the first round
    runs: int = 0


def fit_control(output: OutputIntegrand, size: int, key: Key, tolerance: float, budget: int, price: int) -> Control:
    """For indices of that half-width, whose points take `price` runs each."""
    bends = law_bends(output.model.space, output.parameters)[output.columns]
    enough, values, before = tolerance * LEAST_POINTS**0.5 / _WIDTH, np.empty((0, 1)), math.inf
    for count in sorted({min(count, budget) for count in _FIT_SIZES}):
        draws = streams.sobol(key, count, output.dimension, widen=have_tails(bends))  # A longer one starts the same.
        more = in_batches(lambda points: output.approximate(points, size), draws.points[len(values) :])
        values = np.vstack([values, more[:, 0]])
        fit = fit_polynomial(bends, draws, values, _MOST_TERMS, _AIM * enough)
        points = LEAST_POINTS * min(max(fit.error / enough, 1.0), _MOST_POINTS) ** 2
        if price * (points - LEAST_POINTS) < _WORTH * count or fit.error > _HELPS * before:
            break
        before = fit.error
    points = min(1 << math.ceil(math.log2(points)), _MOST_POINTS)
    return Control(fit.polynomial, float(np.ptp(values)) or 1.0, points, len(values))


def have_tails(bends: Floats) -> bool:
    """Whether a polynomial grows where plain draws are thin, so that they must be widened."""
    return bool((bends < 1).any())
