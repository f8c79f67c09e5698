"""The whole sampler against the exact posterior of five sites."""

import pymc as pm
import pytest
from scipy import stats

import spatialdp as sdp
from cases import PLANAR, make_tiny, quick
from enumeration import (
    assert_cpo_matches,
    assert_partitions_match,
    exact_posterior,
    stick_breaking_law,
)
from spatialdp.inputs.ordering import order_sites

pytestmark = pytest.mark.long


def tiny_model(data, size, formula="y ~ 0 + x + z", priors=None, **options):
    clustering, priors = sdp.DirichletProcess(size), priors or sdp.Priors.paper()
    return sdp.ClusteredRegression(
        formula, data, priors=priors, clustering=clustering, **PLANAR, **options
    )


@pytest.mark.parametrize(("conjugate", "size"), [(True, 6), (True, 3), (False, 4)])
def test_partitions_and_lpml_match_enumeration(conjugate, size):
    data = make_tiny()
    law, log_cpo = exact_posterior(data, stick_breaking_law(5, size), ["x", "z"])
    fit = quick(tiny_model(data, size), draws=2000, tune=400, conjugate=conjugate)
    assert_partitions_match(fit, law)
    assert_cpo_matches(fit, log_cpo)


def test_repeated_rows_and_shared_terms_match_enumeration():
    data = make_tiny(repeats=3).assign(one=1.0)
    law, log_cpo = exact_posterior(data, stick_breaking_law(5, 4), ["one", "x"], ["z"])
    fit = quick(tiny_model(data, 4, "y ~ z + x", site="site", shared="z"), draws=2000, tune=200)
    assert_partitions_match(fit, law)
    assert_cpo_matches(fit, log_cpo)


@pytest.mark.parametrize("conjugate", [True, False])
def test_vecchias_approximation_matches_its_own_enumeration(conjugate):
    data = make_tiny()
    model = tiny_model(data, 4, approximation="vecchia", neighbors=2)
    near = order_sites(model.description.sites, 2).neighbors
    law, log_cpo = exact_posterior(data, stick_breaking_law(5, 4), ["x", "z"], neighbors=near)
    fit = quick(model, draws=2000 if conjugate else 500, tune=200, conjugate=conjugate)
    assert_partitions_match(fit, law)
    assert_cpo_matches(fit, log_cpo)


@pytest.mark.parametrize("repeats", [0, 3], ids=["one row a site", "site="])
def test_weighted_rows_match_enumeration(repeats):
    data = make_tiny(repeats=repeats)
    law, log_cpo = exact_posterior(data, stick_breaking_law(5, 4), "xz", weights=data["weight"])
    model = tiny_model(data, 4, weights="weight", site="site" if repeats else None)
    fit = quick(model, draws=2000, tune=200)
    assert_partitions_match(fit, law)
    assert_cpo_matches(fit, log_cpo)


def test_a_nonconjugate_prior_on_alpha_matches_enumeration():
    data = make_tiny()
    prior = stick_breaking_law(5, 4, stats.halfnorm(scale=4))
    model = tiny_model(data, 4, priors=sdp.Priors.paper(alpha=pm.HalfNormal.dist(4)))
    assert_partitions_match(
        quick(model, draws=1500, tune=200), exact_posterior(data, prior, "xz")[0]
    )


def test_enumeration_tells_a_wrong_prior():
    data = make_tiny()
    wrong = stick_breaking_law(5, 4, stats.expon(scale=2))
    fit = quick(tiny_model(data, 4), draws=1000, tune=200)
    with pytest.raises(AssertionError):
        assert_partitions_match(fit, exact_posterior(data, wrong, "xz")[0])
