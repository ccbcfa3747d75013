"""Scans of the prior: many Sobol points, of which a few become starts for descents.

A scan resolves the inputs that the data inform, however many others stand beside them.
"""

from typing import NamedTuple

import numpy as np

from rbcv_core.inference.explorer import Explorer
from rbcv_core.inference.gauss_newton import Linearised
from rbcv_core.inference.posterior import half_squares
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key
from rbcv_core.variables.laws import FARTHEST

_POINTS, _LEAST_POINTS, _MOST_NUMBERS = 4096, 16, 1 << 20
_SURROGATE_POINTS = 128  # for a first look at a reduced model of many inputs, where more would double a query's time
_SHARE = 4  # A scan takes at most one in so many of the evaluations that are left.
_FIRST_SPREAD = (1.3,)  # Wide enough for 4 standard deviations, and still dense near the middle.
# Of equal blocks of a scan. At 3, one point in 40 falls in a half-space of probability 1e-9, in any dimension.
_WIDE_SPREADS = (1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 2.0, 3.0)
_STARTS, _POINTS_PER_START = 128, 8  # at most, and at least: a descent costs as much as tens of points
_HINTS = 8  # starts from points that the known optima do not explain, and optima that are asked
_FIRST_STAGE, _WIDE_STAGE = 2, 3  # of the search's stream


class Scan(NamedTuple):
    points: Floats
    data_misfit: Floats  # the negative log-likelihood; infinite where the model has no value

    def fittest(self) -> Floats:
        """By the data alone: the prior's part of the misfit would rank the points by their irrelevant inputs."""
        count = min(_STARTS, len(self.points) // _POINTS_PER_START)
        return np.asarray(self.points[np.argsort(self.data_misfit, kind="stable")[:count]])

    def unexplained(self, optima: Linearised) -> Floats:
        """Points that lie less than half as many standard deviations out as `optima` predict: another may be near."""
        known = optima.take(np.arange(min(len(optima.misfit), _HINTS)))
        # Unless the misfit is a sum of squares, its zero is arbitrary. The heaviest optimum's squares then set it.
        zero = float((known.misfit - known.squares())[:1].sum())
        misfit = self.data_misfit + half_squares(self.points) - zero
        predicted = (known.misfit[:, None] + known.rise(self.points)).min(axis=0, initial=np.inf) - zero
        # The 2 spares points within a few standard deviations of an optimum, which lead back to it.
        hinted = np.flatnonzero(misfit + 2 < predicted / 4)
        return np.asarray(self.points[hinted[np.argsort(misfit[hinted] / predicted[hinted])[:_HINTS]]])


def first(explorer: Explorer, key: Key, *, whole: bool) -> Scan:
    count = _POINTS if whole or not explorer.size else _SURROGATE_POINTS
    return _scan(explorer, key._replace(stage=_FIRST_STAGE), count, _FIRST_SPREAD)


def wide(explorer: Explorer, key: Key, index: int) -> Scan:
    """Each `index` gives an independent scan."""
    return _scan(explorer, key._replace(stage=_WIDE_STAGE, replicate=index), _POINTS, _WIDE_SPREADS)


def _scan(explorer: Explorer, key: Key, count: int, spreads: tuple[float, ...]) -> Scan:
    """Up to `count` points, as the budget allows."""
    dimension = explorer.posterior.dimension
    count = min(count, explorer.affordable(_SHARE * explorer.posterior.evaluations), _MOST_NUMBERS // dimension)
    if count < _LEAST_POINTS:
        return Scan(np.empty((0, dimension)), np.empty(0))
    count = 1 << (count.bit_length() - 1)
    points = streams.sobol(key, count, dimension).points * np.repeat(spreads, count // len(spreads))[:, None]
    points = points.clip(-FARTHEST, FARTHEST)
    misfits = [explorer.posterior.misfit(explorer.predictions(part)) for part in explorer.posterior.blocks(points)]
    return Scan(points, np.fmin(np.concatenate(misfits), np.inf))
