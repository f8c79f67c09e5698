"""The whole sampler against the exact posterior of five sites."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import spatialdp as sdp
from cases import PLANAR, make_tiny, plain_clusters, quick
from enumeration import (
    assert_cpo_matches,
    assert_partitions_match,
    exact_posterior,
    exact_posterior_of_counts,
    exact_posterior_of_t,
    stick_breaking_law,
)
from spatialdp.inputs.ordering import order_sites

pytestmark = pytest.mark.long


def tiny_model(data, size, formula="y ~ 0 + x + z", priors=None, **options):
    clustering, priors = sdp.DirichletProcess(size), priors or sdp.Priors.paper()
    return plain_clusters(formula, data, priors=priors, clustering=clustering, **PLANAR, **options)


def assert_matches(fit, law, log_cpo, **options):
    assert_partitions_match(fit, law)
    assert_cpo_matches(fit, log_cpo, **options)


def test_the_papers_model_matches_its_own_prior_and_no_other():
    data = make_tiny()
    fit = quick(tiny_model(data, 6), draws=2000, tune=200)
    assert_matches(fit, *exact_posterior(data, stick_breaking_law(5, 6), "xz"))
    wrong = stick_breaking_law(5, 6, stats.expon(scale=2))
    with pytest.raises(AssertionError):
        assert_partitions_match(fit, exact_posterior(data, wrong, "xz")[0])


def test_repeated_weighted_rows_shared_terms_and_a_cap_that_binds():
    data, prior = make_tiny(repeats=3).assign(one=1.0), stick_breaking_law(5, 3)
    model = tiny_model(data, 3, "y ~ z + x", site="site", shared="z", weights="weight")
    exact = exact_posterior(data, prior, ["one", "x"], ["z"], weights=data["weight"])
    assert_matches(quick(model, draws=2000, tune=200), *exact)


def test_vecchias_approximation_with_one_weighted_row_a_site():
    data, prior = make_tiny(), stick_breaking_law(5, 4)
    model = tiny_model(data, 4, approximation="vecchia", neighbors=2, weights="weight")
    near = order_sites(model.description.sites, 2).neighbors
    exact = exact_posterior(data, prior, "xz", neighbors=near, weights=data["weight"])
    assert_matches(quick(model, draws=2000, tune=200), *exact)


def test_students_t_matches_its_own_law_and_not_the_normal():
    """Two rows of one site differ by five times the noise's scale, and in nothing else."""
    data, prior, scale = (
        make_tiny(repeats=1),
        stick_breaking_law(5, 3),
        stats.lognorm(0.1, scale=0.4),
    )
    data.loc[5, ["x", "z", "y"]] = data.loc[0, ["x", "z", "y"]] + [0, 0, 2.0]
    priors = sdp.Priors.paper(sigma_y=pm.LogNormal.dist(np.log(0.4), 0.1))
    fit = quick(tiny_model(data, 3, priors=priors, family="t", site="site"), draws=1500, tune=200)
    assert_matches(fit, *exact_posterior_of_t(data, prior, "xz", scale), quadrature=0.025)
    with pytest.raises(AssertionError):
        assert_cpo_matches(fit, exact_posterior_of_t(data, prior, "xz", scale, 1e6)[1], 0.025)


def test_poisson_counts_match_their_own_exposures_and_no_others():
    data, prior = (
        make_tiny().assign(y=[3, 14, 5, 2, 9], n=[4, 2, 3, 5, 2]),
        stick_breaking_law(5, 3),
    )
    fit = quick(tiny_model(data, 3, family="poisson", exposure="n"), draws=1500, tune=200)
    assert_matches(fit, *exact_posterior_of_counts(data, prior, "xz"), quadrature=0.025)
    with pytest.raises(AssertionError):
        assert_partitions_match(fit, exact_posterior_of_counts(data.assign(n=1), prior, "xz")[0])
