"""Hold a factorised covariance to the matrix that it stands for."""

import numpy as np
import pytest
from scipy import stats


def as_matrix(precision):
    return precision.full if precision.full.size else np.diag(precision.diagonal)


def assert_is_factor_of(factor, plain, parameters, residual):
    """`plain(parameters)` is the covariance matrix that the factor should stand for."""

    def density(at):
        return stats.multivariate_normal(cov=plain(at)).logpdf(residual)

    inverse = np.linalg.inv(plain(parameters))
    assert factor.log_density(residual) == pytest.approx(density(parameters), rel=1e-8)
    np.testing.assert_allclose(factor.solve(residual), inverse @ residual, atol=1e-7)
    np.testing.assert_allclose(as_matrix(factor.precision), inverse, atol=1e-7)
    np.testing.assert_allclose(factor.precision.diagonal, np.diag(inverse), atol=1e-7)
    rng = np.random.default_rng(0)
    for name, gradient in factor.gradient(residual)._asdict().items():
        value = getattr(parameters, name)
        step = 1e-6 * rng.uniform(0.5, 1, np.shape(value))
        step = (step + np.transpose(step)) / 2
        up, down = (density(parameters._replace(**{name: value + s})) for s in (step, -step))
        assert np.sum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-11)
