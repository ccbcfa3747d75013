"""Nested sampling (Skilling 2006): the shared population search, with the log-likelihood as its score.

It uses no gradient and no Gaussian fit, so it checks the descents and the proposal by other means.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rbcv_core.inference.explorer import UNAFFORDABLE, Explorer
from rbcv_core.inference.gauss_newton import Linearised
from rbcv_core.inference.posterior import half_squares
from rbcv_core.records import Floats
from rbcv_core.sampling.population import KEPT_SHARE, MOVES, RAREST, climb
from rbcv_core.sampling.streams import Key

_POINTS, _LEAST_POINTS = 256, 32
_SHARE = 3  # It takes at most one in so many of the evaluations that are left.
_STARTS = 4  # from each level
_STAGE = 4  # of the search's stream


class Nested(NamedTuple):
    starts: Floats  # from the highest level first
    log_evidence: float


def sample(explorer: Explorer, modes: Linearised, key: Key) -> Nested | None:
    """Climb to one level beyond the prior probability that the heaviest of `modes` fills; None if that is too dear.

    A level of prior probability p holds the part p mean(likelihood) of the evidence; the largest part is returned.
    The levels' points become witnesses.
    """
    log_volume = max(float(modes.log_masses()[0] + modes.misfit[0] - half_squares(modes.points[0])), math.log(RAREST))
    levels = math.ceil(log_volume / math.log(KEPT_SHARE)) + 1
    count = min(_POINTS, explorer.affordable(_SHARE * (1 + MOVES * levels) * explorer.posterior.evaluations))
    if count < _LEAST_POINTS:
        explorer.fail(UNAFFORDABLE)
        return None
    generator = key._replace(stage=_STAGE).generator()
    points = generator.standard_normal((count, explorer.posterior.dimension))
    starts, log_evidence = [], -np.inf
    for level in itertools.islice(climb(explorer.log_likelihood, points, generator), levels):
        explorer.remember(level.points, half_squares(level.points) - level.scores)
        starts.append(level.points[np.argsort(-level.scores)[:_STARTS]])
        log_evidence = max(log_evidence, math.log(level.probability / count) + np.logaddexp.reduce(level.scores))
    return Nested(np.concatenate(starts[::-1]), float(log_evidence))
