import numpy as np
import pymc as pm
import pytest

import spatialdp as sdp
from cases import plain_clusters, quick
from spatialdp.priors.distributions import as_scalar_prior

PRIORS = {
    "half-normal": lambda: pm.HalfNormal.dist(2),
    "half-Cauchy": lambda: pm.HalfCauchy.dist(2),
    "exponential": lambda: pm.Exponential.dist(3),
    "gamma": lambda: pm.Gamma.dist(2, 3),
    "inverse gamma": lambda: pm.InverseGamma.dist(2, 3),
    "log-normal": lambda: pm.LogNormal.dist(0.5, 2),
    "uniform": lambda: pm.Uniform.dist(0.1, 9),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_law_in_other_units_has_the_density_that_pymc_gives(name):
    prior, unit, values = PRIORS[name](), 1.7, np.array([-1.0, 0.2, 1.1])
    law = as_scalar_prior("sigma_y", prior).in_units_of(unit)
    quantity, slope = np.array([law.quantity(value) for value in values]).T
    expected = pm.logp(prior, unit * quantity).eval(mode="FAST_COMPILE") + np.log(slope)
    density, gradient = np.array([law.log_density(value) for value in values]).T
    np.testing.assert_allclose(np.diff(density), np.diff(expected), atol=1e-6)
    nudged = [law.log_density(value + 1e-7)[0] for value in values]
    np.testing.assert_allclose(gradient, (nudged - density) / 1e-7, atol=1e-5)
    np.testing.assert_allclose([law.value(q) for q in quantity], values)


@pytest.mark.parametrize(
    "prior", [lambda: 2.0, lambda: pm.Normal.dist(), lambda: pm.Uniform.dist(-1, 1), lambda: "wide"]
)
def test_a_prior_that_is_not_on_positive_numbers_is_refused(prior):
    with pytest.raises(ValueError, match="sigma_y must be .* HalfNormal"):
        sdp.Priors(sigma_y=prior())


def test_overrides_are_in_the_users_units(grid):
    priors = sdp.Priors(phi=pm.Uniform.dist(2000, 2100), sigma_w=pm.Uniform.dist(5, 5.1))
    fit = quick(plain_clusters("y ~ x", grid, priors=priors))
    posterior = fit.idata["posterior"]
    assert 2000 < posterior["phi"].min() < posterior["phi"].max() < 2100
    assert 5 < posterior["sigma_w"].min() < posterior["sigma_w"].max() < 5.1
    assert "phi ~ Uniform(2000, 2100)" in " ".join(str(fit.summary()).split())
