"""Independent streams of standard normal draws.

Draws may be *widened*: taken from a broader normal law and weighted back. That reaches rare events and turns a
skewed residual into a bounded one, which is what a t interval needs.
"""

import functools
import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rbcv_core.records import Array, Floats, Record
from rbcv_core.variables.laws import FARTHEST

# In more dimensions the weights cost Sobol points more than they gain.
WIDENED_SOBOL_DIMENSIONS = 3
_CACHED_NUMBERS, _CACHED_NET = 1 << 13, 1 << 18


class Stream(IntEnum):
    BASIS = 0
    BASIS_CHECK = 1
    TRAINING = 2
    HELD_OUT = 3
    GREEDY = 4
    FIT = 5
    TEST = 6
    BANK = 7
    CALIBRATION = 8
    CORRECTION = 9
    DIRECT = 10
    MODEL_ERROR = 11
    VERIFY = 12
    SEARCH = 13
    LIKELIHOOD = 14
    SURVEY = 20
    TAILS = 21
    PILOT = 22


class Key(NamedTuple):
    """Names one stream. Different keys give independent draws."""

    seed: int
    stream: Stream
    query_seed: int | None = None
    stage: int = 0
    replicate: int = 0

    def generator(self) -> np.random.Generator:
        query = (0, 0, 0) if self.query_seed is None else (1, *divmod(self.query_seed, 1 << 32))
        path = (int(self.stream), *query, self.stage, self.replicate)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=path))


class Draws(Record):
    """The mean of `weights * f(points)` is an unbiased estimate of the standard normal mean of f."""

    points: Array  # (samples, dimension)
    weights: Array  # (samples,)


def widening(dimension: int) -> float:
    """The standard deviation of widened draws: the one at which their weights' second moment is 2, or at most 2."""
    c = 2 ** (2 / dimension)
    return min(2.0, math.sqrt(c + math.sqrt(c * c - c)))


def _weighted(normal: Floats, *, widen: bool) -> Draws:
    count, dimension = normal.shape
    if not widen or not dimension:
        return Draws(points=normal.clip(-FARTHEST, FARTHEST), weights=np.ones(count))
    scale = widening(dimension)
    log_weights = dimension * math.log(scale) - 0.5 * (scale**2 - 1) * np.einsum("ij,ij->i", normal, normal)
    return Draws(points=(scale * normal).clip(-FARTHEST, FARTHEST), weights=np.exp(log_weights))


def independent(key: Key, count: int, dimension: int, *, widen: bool = False) -> Draws:
    return _weighted(key.generator().standard_normal((count, dimension)), widen=widen)


def _sobol(key: Key, count: int, dimension: int, widen: bool) -> Draws:
    generator = key.generator()
    shift = generator.random(dimension)
    unit = unit_sobol(generator, count, dimension) + shift
    # A net puts the same number of points beyond a jump in almost every replicate, so that their spread can
    # be zero while their mean is wrong. A random rotation frees the count; folding keeps the map continuous.
    unit = np.abs(2 * (unit - np.floor(unit)) - 1)
    return _weighted(special.ndtri(unit), widen=widen)


_cached_sobol = functools.lru_cache(maxsize=512)(_sobol)


def sobol(key: Key, count: int, dimension: int, *, widen: bool = False) -> Draws:
    """One replicate of scrambled Sobol draws. The result may be shared: do not change it."""
    draw = _cached_sobol if count * dimension <= _CACHED_NUMBERS else _sobol
    return draw(key, count, dimension, widen)


@functools.lru_cache(maxsize=16)
def _net(seed: int, count: int, dimension: int) -> NDArray[np.uint32]:
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, bits=32, rng=seed).random_base2((count - 1).bit_length())
    return np.asarray(points * 2.0**32).astype(np.uint32)


def replicated_sobol(key: Key, replicates: int, size: int, dimension: int) -> Floats:
    """Standard normal points, one replicate after another, for a tenth of the work of scrambling each anew.

    They are one scrambled net, with a digital shift and a rotation for each. Given the net, they are independent.
    """
    net = (_net if size * dimension <= _CACHED_NET else _net.__wrapped__)(key.seed, size, dimension)[:size]
    shift, rotation = key.generator().integers(1 << 32, size=(2, replicates, 1, dimension), dtype=np.uint32)
    return _normal(((net ^ shift) + rotation).reshape(-1, dimension))


def _normal(cells: NDArray[np.uint32]) -> Floats:
    """Folded, as in `_sobol`."""
    return np.asarray(special.ndtri(np.abs((cells + 0.25) * 2.0**-31 - 1)))


def unit_sobol(generator: np.random.Generator, count: int, dimension: int) -> Floats:
    """Scrambled Sobol points in the unit cube, best balanced when `count` is a power of two."""
    from scipy.stats import qmc  # Slow to import, and most queries do without.

    if not dimension:
        return np.empty((count, 0))
    points: Floats = qmc.Sobol(dimension, rng=generator).random_base2((count - 1).bit_length())[:count]
    return points
