"""Counts and yes-or-no outcomes, against refits, plain formulas and published fits."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, optimize, special, stats

import spatialdp as sdp
from cases import LINKED, PLANAR, make_tiny, mcse, plain_clusters, quick, with_counts
from geweke import prior_points
from spatialdp.datasets import _libpysal_file
from spatialdp.families.canonical import Counts, log_likelihoods
from spatialdp.families.quadrature import integrate_sites


def law_of(family, n, predictor, dispersion=None):
    if family == "poisson":
        return stats.poisson(n * np.exp(predictor))
    if family == "negativebinomial":
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * n * np.exp(predictor)))
    return stats.binom(np.asarray(n, int) if family == "binomial" else 1, special.expit(predictor))


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {}),
        ("negativebinomial", {"approximation": "vecchia", "neighbors": 2}),
        ("bernoulli", {"kernel": "gaussian"}),
        ("binomial", {"kernel": "unity"}),
    ],
)
def test_the_pymc_model_has_the_samplers_density_and_its_own_gradient(family, options):
    data, own = with_counts(make_tiny(6, repeats=3), family)
    data.loc[0, ["y", "n"]] = 0
    model = sdp.SpatialRegression(
        "y ~ x + offset(z)", data, site="site", **own, **options, **PLANAR
    )
    pymc, target = model.pymc_model, model._sampler.target
    points = model._sampler.starts(np.random.SeedSequence(0), 3)
    logp, dlogp = pymc.compile_logp(mode="FAST_COMPILE"), pymc.compile_dlogp(mode="FAST_COMPILE")

    def ours(point):
        state = (chain := model._sampler.chain(point, None)).state
        at = target.family.scaling.y_shift + chain.predictor(state.effect) + data["z"].to_numpy()
        law = law_of(family, data["n"], at, target.family.report(state.latent).get("dispersion"))
        total = law.logpmf(data["y"]).sum() + target.family.log_prior(state.latent)
        total += chain.factor.prior_density(state.effect).value
        total -= state.base.common_precision @ state.shared**2 / 2
        return total + target.hyperparameters.log_prior(state.theta)[0]

    assert np.ptp([logp(point) - ours(point) for point in points]) < 1e-6
    names = [variable.name for variable in pymc.value_vars]
    sizes = np.cumsum([points[0][name].size for name in names])[:-1]

    def along(flat):
        parts = zip(names, np.split(flat, sizes), strict=True)
        return ours({name: part.reshape(points[0][name].shape) for name, part in parts})

    flat = np.concatenate([points[0][name].ravel() for name in names])
    numeric = optimize.approx_fprime(flat, along, 1e-6) + optimize.approx_fprime(flat, along, -1e-6)
    np.testing.assert_allclose(dlogp(points[0]), numeric / 2, rtol=1e-3, atol=1e-3)
    assert len(prior_points(model, 3)) == 3
    if family == "negativebinomial":
        stated = pm.logp(pymc["dispersion"], 0.3).eval(mode="FAST_COMPILE")
        assert stated == pytest.approx(stats.gamma.logpdf(0.3, 0.5, scale=2))


@pytest.mark.parametrize("logistic", [False, True])
@pytest.mark.parametrize("variance", [1e-6, 0.1, 30.0])
def test_a_sites_integrals_match_adaptive_quadrature(logistic, variance):
    """Sites with no case, with rare and with large counts, and with a dominant outlier."""
    y = np.array([0, 1, 0, 0, 3, 9000, 8500, 2, 400, 7, 0.0])
    size = np.array([50, 1, 1, 1, 40, 2e4, 2e4, 3, 500, 600, 0.0])
    start, predictor = np.array([0, 1, 5, 7, 11]), np.linspace(-3, 1, 11)
    counts = Counts(y, size, np.full(11, -0.5), logistic)
    whole, without = integrate_sites(counts, start, predictor, np.full(4, variance))

    def exact(rows):
        def log_integrand(e):
            own = log_likelihoods(counts, predictor + e)[rows].sum()
            return own + stats.norm.logpdf(e, scale=variance**0.5)

        mode = optimize.minimize_scalar(lambda e: -log_integrand(e), (-1e-3, 1e-3), tol=1e-12).x
        ends = mode + np.sort(np.outer([-1, 1], np.geomspace(1e-3, 12 * variance**0.5, 7)).ravel())
        top = log_integrand(mode)
        parts = [
            integrate.quad(lambda e: np.exp(log_integrand(e) - top), a, b)[0]
            for a, b in pairwise(ends)
        ]
        return top + np.log(sum(parts))

    for first, stop in pairwise(start):
        rows = np.arange(first, stop)
        np.testing.assert_allclose(whole[rows], exact(rows), rtol=0, atol=1e-3)
        expected = [exact(rows[rows != row]) for row in rows]
        np.testing.assert_allclose(without[rows], expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("logistic", [False, True])
def test_integrals_under_a_vast_prior_reach_their_limits(logistic):
    """A likelihood of no cases is a step near 0, and one of three is a spike of known area."""
    counts = Counts(np.array([0, 0, 3, 3.0]), np.full(4, 6.0), np.zeros(4), logistic)
    predictor, sd = np.array([-3000, 3000, -3000, 1400.0]), 1e4
    found = integrate_sites(counts, np.arange(5), predictor, np.full(4, sd**2))[0]
    area = special.beta(3, 3) if logistic else special.gamma(3) / 6**3
    limits = *stats.norm.cdf(-predictor[:2] / sd), *area * stats.norm.pdf(predictor[2:], scale=sd)
    np.testing.assert_allclose(np.exp(found), limits, rtol=5e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "repeats", "options"),
    [
        ("binomial", 12, {"clustering": sdp.Regions(6)}),
        ("negativebinomial", 12, {"approximation": "vecchia", "neighbors": 3}),
        ("poisson", 12, {"drift": True}),
    ],
)
def test_leave_one_out_probabilities_match_refits(family, repeats, options):
    """The paper's priors do not follow the data, and a row of no size is as good as absent."""
    data, own = with_counts(make_tiny(24, repeats), family)
    kind = plain_clusters if "clustering" in options else sdp.SpatialRegression
    options = options | own | {"priors": sdp.Priors.paper(), "site": "site", **PLANAR}
    whole = quick(kind("y ~ x", data, **options), draws=700, tune=100)
    row, without = 1, data.copy()  # It shares its site. Enumeration holds the rows that do not.
    without.loc[row, ["y", "n"]] = 0
    refit = quick(kind("y ~ x", without, **options), draws=700, tune=100)._posterior
    at = (refit.trend(slice(row, row + 1)) + refit.effect(slice(row, row + 1)))[:, 0]
    law = law_of(family, data["n"][row], at, refit.arrays.get("dispersion"))
    chances = law.pmf(data["y"][row]).reshape(2, -1)
    inverse = np.exp(-whole.idata["log_likelihood"]["y"].to_numpy()[..., row])
    error = np.hypot(*(mcse(draws) / draws.mean() for draws in (chances, inverse)))
    assert abs(np.log(whole.cpo()[row] / chances.mean())) < 4 * error < 0.35


@pytest.mark.parametrize("family", LINKED)
def test_densities_and_residuals_follow_scipy(family):
    data, options = with_counts(make_tiny(9), family)
    model = sdp.LinearRegression("y ~ x + offset(z)", data, **options)
    own, rows = model.description.family, model.description.data.observations
    predictor, draw = np.linspace(-2, 1, 9), {"dispersion": 0.3}
    law = law_of(family, rows.size, predictor + rows.offset, 0.3)
    np.testing.assert_allclose(own.log_density(rows, predictor, 0.0, draw), law.logpmf(rows.y))
    nodes = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, scale=0.5)[:, None]
    mixed = law_of(family, rows.size, predictor + rows.offset + nodes, 0.3).pmf(rows.y).mean(axis=0)
    common = mixed > 1e-3
    found = np.exp(own.log_density(rows, predictor, 0.25, draw))
    np.testing.assert_allclose(found[common], mixed[common], rtol=2e-3)
    grid = np.linspace(-25, 25, 50_001)[:, None]
    best = law_of(family, rows.size, grid, 0.3).logpmf(rows.y).max(axis=0)
    expected = np.sign(rows.y - law.mean()) * np.sqrt(2 * (best - law.logpmf(rows.y)))
    np.testing.assert_allclose(own.residuals(rows, predictor, draw), expected, atol=1e-3)


def test_rare_events_and_huge_counts_mix_and_match_their_exact_posteriors():
    for cases, people in (10, 1e5), (5e6, 2e7):
        data = pd.DataFrame({"y": np.full(5, cases / 5), "n": people / 5})
        fit = quick(sdp.LinearRegression("y ~ 1", data, family="binomial", trials="n"), draws=400)
        draws, centre = fit.idata["posterior"]["beta"][..., 0], special.logit(cases / people)
        grid = centre + np.linspace(-8, 8, 2001) / np.sqrt(cases)
        log = (
            stats.binom.logpmf(cases, people, special.expit(grid))
            - ((grid - centre) / 2.5) ** 2 / 2
        )
        assert abs(draws.mean() - special.softmax(log) @ grid) < 4 * mcse(draws)
        assert fit.diagnostics()["ess_bulk"].min() > 400


def test_the_units_of_exposure_and_covariates_do_not_matter():
    data, options = with_counts(make_tiny(10), "negativebinomial")
    first, second = (
        quick(sdp.SpatialRegression(formula, d, **options, **PLANAR), draws=20, tune=10)
        for formula, d in [("y ~ x", data), ("y ~ x", data.eval("n = 1e5 * n\nx = 8 * x + 3"))]
    )
    np.testing.assert_allclose(first.relative_risk(), second.relative_risk(), rtol=1e-5)


def test_without_conjugacy_nuts_has_every_continuous_variable():
    """The density and gradient that it gets, and the sweep beside it, have tests of their own."""
    data, options = with_counts(make_tiny(5), "poisson", size=30)
    model = plain_clusters(
        "y ~ 0 + x", data, clustering=sdp.DirichletProcess(3), **options, **PLANAR
    )
    nuts, gibbs = model.step(conjugate=False).methods
    assert set(nuts.vars) == set(model.pymc_model.continuous_value_vars)
    assert [variable.name for variable in gibbs.vars] == ["labels"]
    fit = quick(model, draws=4, tune=4, chains=1, conjugate=False)
    assert np.isfinite(fit.lpml())


def plain_fit(formula, data, **options):
    fit = quick(sdp.LinearRegression(formula, data, **options), draws=500, tune=50)
    return fit, float((fit.residuals() ** 2).sum())


def test_tokyo_has_its_published_deviance():
    """A posterior mean within a tenth of an sd of the best fit adds 0.01 a term at most."""
    data = pd.read_csv(_libpysal_file("tokyo", "Tokyomortality.csv"))
    formula = "db2564 ~ OCC_TEC + OWNH + POP65 + UNEMP"
    assert 0 < plain_fit(formula, data, family="poisson", exposure="eb2564")[1] - 389.2815 < 0.05


def test_glasgow_and_clearwater_have_their_published_plain_fits(outside_data):
    data = pd.read_csv(outside_data / "glasgow_panel.csv")
    fit = plain_fit("observed ~ jsa + price + pm10", data, family="poisson", exposure="expected")[0]
    for term, published in enumerate([-0.5975, 0.0604, -0.2829, 0.0417]):
        draws = fit.idata["posterior"]["beta"][..., term]
        assert abs(draws.mean() - published) < 4 * mcse(draws) + 5e-5
    assert fit.checks()["figure"]["overdispersion"] == pytest.approx(4.40, abs=0.02)
    formula = "Landslid ~ Elev + Slope + SinAspct + CosAspct + AbsSouth + DistStrm"
    # With 239 rows the posterior is skewed, and its mean is a tenth of an sd or two from its mode.
    deviance = plain_fit(formula, pd.read_csv(outside_data / "clearwater.csv"), family="bernoulli")[
        1
    ]
    assert 0 < deviance - 264.960 < 7 * 0.2**2
