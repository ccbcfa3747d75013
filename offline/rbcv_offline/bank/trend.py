"""A polynomial in the leading coordinates of a draw, as a control for the controls' own means.

Its terms are products of Hermite polynomials, whose means are zero. It is fitted on draws other than the means', so it
adds no bias. It takes the slow, unbounded part of a control, on which Sobol points converge worst.
"""

import functools
import itertools
import math

import numpy as np
from numpy.polynomial import hermite_e

from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Draws

_COORDINATES = {1: 16, 2: 8, 3: 2, 4: 2}  # in the terms of each degree: 61 terms, which 512 draws fit well
_DRAWS_A_TERM = 4


@functools.cache
def _powers(dimension: int) -> Floats:
    """Shape (terms, coordinates)."""
    terms = [
        term
        for degree, count in _COORDINATES.items()
        for term in itertools.combinations_with_replacement(range(min(count, dimension)), degree)
    ]
    return np.array([np.bincount(term, minlength=min(dimension, _COORDINATES[1])) for term in terms])


def hermite_terms(points: Floats) -> Floats:
    """Shape (draws, terms). They are orthonormal."""
    powers, degree = _powers(points.shape[1]), max(_COORDINATES)
    table = hermite_e.hermevander(points[:, : powers.shape[1]], degree)
    table /= np.sqrt([math.factorial(k) for k in range(degree + 1)])
    return np.asarray(math.prod(table[:, i, column] for i, column in enumerate(powers.T)))


def fit_trend(draws: Draws, values: Floats) -> Floats | None:
    """The terms' coefficients for each column of `values`; None if the draws are too few."""
    design, roots = hermite_terms(draws.points), np.sqrt(draws.weights)[:, None]
    if len(design) < _DRAWS_A_TERM * design.shape[1]:
        return None
    design = np.column_stack([np.ones(len(design)), design])
    return np.asarray(np.linalg.lstsq(roots * design, roots * values)[0][1:])
