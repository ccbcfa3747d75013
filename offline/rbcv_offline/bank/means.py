"""The replicates of the controls' means, and of their products' means.

A polynomial P is fitted to the controls Y on other draws. Its terms are orthonormal, so with C its coefficients,
E[P P'] = C' C. A replicate's error in that known mean is nearly its error in E[Y Y'], and is taken off.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from rbcv_core.estimation.bank import Controls
from rbcv_core.estimation.integrands import Integrand, OutputIntegrand, in_batches
from rbcv_core.estimation.smoothing import SmoothedIntegrand
from rbcv_core.models.polynomial import Polynomial, law_bends
from rbcv_core.models.polynomial_fit import fit_polynomial
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Draws, Key
from rbcv_offline.bank.calibration import Pool
from rbcv_offline.bank.family import Family

# At least this share of each replicate's error stays. A polynomial can explain all that the draws see, and the
# interval must still cover round-off and what lies beyond their reach.
_LEAST_LEFT = 0.01
_LEAST_GAIN = 1.5  # in the spread, for the polynomial to be used. Chance alone seldom gives that.
# The terms for the draws of the fit. The largest fit takes half a second; a formula's whole build may take less.
_DRAWS_A_TERM, _FORMULA_DRAWS_A_TERM, _MOST_TERMS = 8, 32, 256
_MOST_JUDGES = 64  # replicates that decide for another
_MOST_COORDINATES = 128  # the first ones, which bounds the fit's memory


def _products(table: Floats, draws: Draws) -> Floats:
    return np.asarray(table.T @ (draws.weights[:, None] * table) / len(table))


def sampled_products(
    controls: Controls, sources: Sequence[Integrand], draw: Callable[[Key], Draws], key: Key
) -> Floats:
    """One replicate's means of the controls and of their products."""
    draws = draw(key)
    products = _products(in_batches(functools.partial(controls.at, sources), draws.points), draws)
    # What is known exactly is not estimated: the mean of 1, and of each coordinate, which is 0.
    known = 1 + controls.coordinates
    exact = np.concatenate([[1.0], (-controls.centre @ controls.whitening)[: controls.coordinates]])
    products[0, :known] = products[:known, 0] = exact
    return products


def _to_sources(controls: Controls) -> Floats:
    """Turns the controls, with their column of ones, back into the integrands that were picked, with unit variance.

    Those are typical queries, whereas the last controls are small differences between them that no query has much of.
    """
    inverse = linalg.solve_triangular(controls.whitening, np.eye(len(controls)))
    return np.pad(inverse / np.linalg.norm(inverse, axis=0), ((1, 0), (0, 0)))


def fit_outputs(example: OutputIntegrand, draws: Draws, values: Floats, terms: int, enough: float = 0.0) -> Polynomial:
    """As `fit_polynomial`, in the leading coordinates, for the `values` of integrands like the `example`."""
    bends = law_bends(example.model.space, example.parameters)[example.columns][:_MOST_COORDINATES]
    if isinstance(example, SmoothedIntegrand):  # Lines turn the coordinates, which then belong to no one law.
        bends = np.zeros(len(bends))
    leading = draws.replaced(points=draws.points[:, : len(bends)])
    return fit_polynomial(bends, leading, values, min(terms, _MOST_TERMS), enough).polynomial


def fit_controls(family: Family, controls: Controls, pool: Pool, products: Floats, size: int) -> Polynomial | None:
    """For the column of ones and the controls, whose `products` are each from `size` draws.

    None for posteriors and tails, whose means it did not narrow on the fins even with 300 terms.
    """
    example = family.example
    if not isinstance(example, OutputIntegrand) or not len(controls) or not example.dimension:
        return None
    weights = _to_sources(controls)
    formula = example.model.cheap and not (family.smoothed or max(example.model.sizes))
    terms = len(pool.controls) // (_FORMULA_DRAWS_A_TERM if formula else _DRAWS_A_TERM)
    # Even independent draws average a residual this small to the error that is to be left.
    enough = _LEAST_LEFT * math.sqrt(size * (products[:, 0] @ weights).var(axis=0).mean())
    fit = fit_outputs(example, pool.draws, pool.controls @ weights, terms, enough)
    coefficients = linalg.solve_triangular(weights[1:], fit.coefficients.T, trans="T").T
    return fit.replaced(coefficients=np.column_stack([np.eye(len(coefficients), 1), coefficients]))


def polynomial_error(polynomial: Polynomial, draw: Callable[[Key], Draws], key: Key) -> Floats:
    """What one replicate makes of E[P P'], less its true value."""
    draws, coefficients = draw(key), polynomial.coefficients
    error = (
        _products(polynomial.at_points(draws.points[:, : len(polynomial.bends)]), draws) - coefficients.T @ coefficients
    )
    error[0, 0] = 0.0
    return np.asarray(error)


def sharpened(controls: Controls, products: Floats, errors: Floats) -> tuple[Floats, float]:
    """The `products` less the polynomial's `errors`, where that pays; and how many times narrower the means are then.

    The means and the products of two controls are judged apart, as the latter have heavier tails.
    """
    weights, shares = _to_sources(controls), np.empty(products.shape)
    squares, square_errors = ((part @ weights * weights).sum(axis=1) for part in (products, errors))
    means, mean_errors = products[:, 0] @ weights, errors[:, 0] @ weights
    shares[:] = shares_taken(squares, square_errors)[:, None, None]
    shares[:, 0] = shares[:, :, 0] = of_means = shares_taken(means, mean_errors)[:, None]
    left = float(_left(means, means - of_means * mean_errors))
    return products - shares * errors, 1 / max(left, _LEAST_LEFT) if of_means.any() else 1.0


def _left(before: Floats, after: Floats) -> Floats:
    """Of shapes (..., replicates, sources): the root mean square of the share of each source's spread that is left."""
    variances = before.var(axis=-2)
    ratios = np.divide(after.var(axis=-2), variances, np.ones(variances.shape), where=variances > 0)
    return np.asarray(np.sqrt(ratios.mean(axis=-1)))


def shares_taken(means: Floats, errors: Floats) -> Floats:
    """How much of its error each replicate loses, from shapes (replicates, columns).

    Only the other replicates decide that, so it adds no bias.
    """
    count = len(means)
    others = (np.arange(count)[:, None] + np.arange(1, min(count, _MOST_JUDGES))) % count
    return np.where(_LEAST_GAIN * _left(means[others], (means - errors)[others]) < 1, 1 - _LEAST_LEFT, 0.0)
