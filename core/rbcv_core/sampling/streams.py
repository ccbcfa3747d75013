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

Bits = NDArray[np.uint32]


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


def _reversed_bits(x: Bits) -> Bits:
    x = x.byteswap()
    for width, mask in ((4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        x = np.asarray(((x >> width) & mask) | ((x & mask) << width))
    return x


@functools.lru_cache(maxsize=16)
def _net(count: int, dimension: int) -> Bits:
    """Sobol points, with the first binary digit as the lowest bit."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, scramble=False, bits=32).random_base2((count - 1).bit_length())
    return _reversed_bits(np.asarray(points[:count] * 2.0**32).astype(np.uint32))


def replicated_sobol(key: Key, replicates: int, size: int, dimension: int) -> Floats:
    """Standard normal points, one replicate after another, all scrambled at once.

    In a sum or a product, each bit depends only on those below it. So these permute each digit by the ones before it,
    as Owen's scrambling does (Laine and Karras 2011). The last shift makes every point exactly uniform. Unlike those of
    `sobol`, all replicates may put the same number of points beyond a jump, which an interval must allow for.
    """
    x = (_net if size * dimension <= _CACHED_NET else _net.__wrapped__)(size, dimension)
    first, second, third, last = key.generator().integers(1 << 32, size=(4, replicates, 1, dimension), dtype=np.uint32)
    x = x + first
    x ^= x * (second << 1)
    x *= third | 1
    x ^= x * (third << 1)
    return np.asarray(special.ndtri((_reversed_bits(x ^ last).reshape(-1, dimension) + 0.5) * 2.0**-32))


def unit_sobol(generator: np.random.Generator, count: int, dimension: int) -> Floats:
    """Scrambled Sobol points in the unit cube, best balanced when `count` is a power of two."""
    from scipy.stats import qmc  # Slow to import, and most queries do without.

    if not dimension:
        return np.empty((count, 0))
    points: Floats = qmc.Sobol(dimension, rng=generator).random_base2((count - 1).bit_length())[:count]
    return points
