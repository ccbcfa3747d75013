import numpy as np
import pytest
from scipy import integrate, stats

from rbcv_core.models.polynomial import BENDS, coordinates, univariate
from rbcv_core.models.polynomial_fit import fit_polynomial
from rbcv_core.sampling import streams


@pytest.mark.parametrize("bend", BENDS)
def test_the_factors_are_orthonormal(bend):
    def products(g):
        bends = np.array([bend])
        values = univariate(bends, coordinates(bends, np.array([[g]])), 20 if bend else 6).ravel()
        return np.outer(values, values) * stats.norm.pdf(g)

    gram = integrate.quad_vec(products, -14, 14, epsabs=1e-12)[0]
    assert gram == pytest.approx(np.eye(len(gram)), abs=1e-11)


def test_a_sparse_polynomial_is_recovered_with_its_partial_variances():
    """y = 3 + 2 a + b c + (d^2 - 1) e, among 20 inputs. No input but the first has an effect alone."""
    draws = streams.sobol(streams.Key(0, streams.Stream.FIT), 512, 20, widen=True)
    a, b, c, d, e = draws.points.T[:5]
    fit = fit_polynomial(np.zeros(20), draws, (3 + 2 * a + b * c + (d * d - 1) * e)[:, None], 100)
    assert fit.polynomial.coefficients[0, 0] == pytest.approx(3)
    assert np.ravel(fit.polynomial.partial_variances(np.arange(20) < 4)) == pytest.approx([5, 7])
