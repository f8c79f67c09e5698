"""Priors of any family: their tables against PyMC's densities, and the sampler under them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import spatialdp as sdp
from cases import PLANAR, make_tiny, mcse, plain_clusters, quick, with_counts
from geweke import LIMIT, prepared, z_of_the_step
from spatialdp.priors.centred import CentredBase
from spatialdp.priors.densities import log_density_by_table, log_density_of_log_quantity
from spatialdp.priors.distributions import as_scalar_prior
from spatialdp.sampling.scores.equations import Equations, Solution, regression_of

FAST = {"mode": "FAST_COMPILE"}
POSITIVE = {
    "Weibull": lambda: pm.Weibull.dist(2, 3),
    "half t": lambda: pm.HalfStudentT.dist(3, 2000.0),
    "Pareto": lambda: pm.Pareto.dist(3, 0.2),
    "Wald": lambda: pm.Wald.dist(1, 2),
    "beta": lambda: pm.Beta.dist(0.7, 3),
    "triangular": lambda: pm.Triangular.dist(1, 9, 2),
    "narrow": lambda: pm.TruncatedNormal.dist(100, 0.1, lower=0),
    "truncated": lambda: pm.Truncated.dist(pm.Cauchy.dist(1, 2), lower=0.5, upper=40),
    "mixture": lambda: pm.Mixture.dist([0.3, 0.7], pm.Gamma.dist([2, 90], [20, 10])),
    "transformed": lambda: pt.exp(pm.Logistic.dist(0, 0.5)),
}
REAL = {
    "t": lambda: pm.StudentT.dist(4, mu=1, sigma=2),
    "Laplace": lambda: pm.Laplace.dist(-3, 0.01),
}


@pytest.mark.parametrize("name", POSITIVE | REAL)
def test_a_table_has_the_density_that_pymc_gives(name):
    prior, unit = (POSITIVE | REAL)[name](), 1.7
    table = as_scalar_prior("it", prior, name in POSITIVE).in_units_of(unit)
    drawn = pm.draw(prior, 300, random_seed=1, **FAST)
    if len(table.support) != 2:  # Far into the tails, where the data may overrule a prior.
        drawn = np.append(drawn, drawn.max() + np.ptp(drawn) * np.array([1, 5]))
    density = pm.logp(prior, value := pt.dscalar())
    expected = np.array([density.eval({value: q}, **FAST) for q in drawn[-25:]])
    quantities, expected = drawn[-25:] / unit, expected + np.log(unit)
    found = [log_density_by_table(table.compiled, quantity)[0] for quantity in quantities]
    np.testing.assert_allclose(found, expected, atol=1e-6, rtol=1e-6)
    with pm.Model():
        stated = pm.logp(table.declare("it", shape=25), quantities).eval(**FAST)
    np.testing.assert_allclose(stated, expected, atol=1e-6, rtol=1e-6)
    assert stats.kstest(drawn[:300] / unit, np.vectorize(lambda q: 1 - table.sf(q))).pvalue > 1e-4


def test_a_parameter_that_is_a_whole_number_does_not_overflow():
    table = as_scalar_prior("it", pm.HalfStudentT.dist(3, 2000))
    assert table.ppf(0.5) == pytest.approx(stats.t(3, scale=2000).ppf(0.75), rel=1e-4)


@pytest.mark.parametrize("name", ["Weibull", "Pareto", "truncated"])
def test_above_a_floor_the_sampler_and_the_pymc_model_agree(name):
    table, values = as_scalar_prior("it", POSITIVE[name]()).above(0.6), [-2.0, 0.3, 1.1]
    with pm.Model() as model:
        table.declare("it")
    logp = model.compile_logp(**FAST)
    density, slope = np.array([table.log_density(value) for value in values]).T
    stated = [logp({table.key("it"): value}) for value in values]
    np.testing.assert_allclose(np.diff(density), np.diff(stated), atol=1e-9)
    nudged = [table.log_density(value + 1e-7)[0] for value in values]
    np.testing.assert_allclose(slope, (nudged - density) / 1e-7, atol=1e-4)
    quantity, rate = np.array([table.quantity(value) for value in values]).T
    compiled = [log_density_of_log_quantity(table.compiled, q) for q in quantity]
    np.testing.assert_allclose(np.diff(compiled + np.log(rate / quantity)), np.diff(density))
    assert log_density_of_log_quantity(table.compiled, 0.59) == -np.inf


@pytest.mark.parametrize(
    ("name", "prior", "said"),
    [
        ("phi", lambda: pm.StudentT.dist(3, mu=10), "allows negative values"),
        ("phi", lambda: pm.Poisson.dist(3), "discrete"),
        ("phi", lambda: pm.Weibull.dist(2, [1, 2]), "several numbers"),
        ("phi", lambda: pm.Weibull.dist(2, pm.Gamma.dist(2, 2)), "are random"),
        ("phi", lambda: pm.HalfFlat.dist(), "improper"),
        ("phi", lambda: pm.Censored.dist(pm.Gamma.dist(2, 2), 0.5, 2), "censored"),
        ("phi", lambda: pm.Mixture.dist([0.5, 0.5], pm.Uniform.dist([1, 3], [2, 4])), "gap"),
        ("mu", lambda: pm.HalfNormal.dist(1), "all real numbers.*bounded"),
        ("mu", lambda: pm.Uniform.dist(-5, 5), "bounded"),
    ],
)
def test_a_prior_that_cannot_serve_is_refused_with_its_fault(name, prior, said):
    with pytest.raises(sdp.InputError, match=said):
        sdp.Priors(**{name: prior()})


def unusual(**others):
    return sdp.Priors(
        sigma_w=pm.Triangular.dist(0.1, 2, 0.4),
        phi=pm.Wald.dist(0.5, 1),
        sigma_beta=pm.Weibull.dist(3, 0.7),
        mu=pm.Laplace.dist(0.2, 0.5),
        **others,
    )


@pytest.mark.long
@pytest.mark.parametrize("family", ["gaussian", "t", "negativebinomial"])
def test_geweke(family, monkeypatch):
    data, options, own = make_tiny(8, 3), {"family": family}, {"sigma_y": pm.Weibull.dist(2, 1)}
    if family == "negativebinomial":
        (data, options), own = with_counts(data, family), {"dispersion": pm.Beta.dist(2, 5)}
    options["clustering"] = (sdp.Regions if family == "t" else sdp.DirichletProcess)(4)
    options |= {"site": "site", "shared": "z", "priors": unusual(**own), **PLANAR}
    case = prepared(plain_clusters("y ~ x + z", data, **options), 800)
    assert z_of_the_step(case) < LIMIT
    if family == "gaussian":
        monkeypatch.setattr(CentredBase, "log_prior", lambda *_: 0.0)
        assert z_of_the_step(case) > LIMIT


@pytest.mark.long
def test_coefficients_far_out_in_a_heavy_tail_have_the_posterior_that_a_grid_gives():
    data = make_tiny(12).assign(y=lambda d: d["y"] + 8 * d["x"])
    priors = sdp.Priors(mu=pm.Cauchy.dist(0, 0.3), sigma_y=pm.Uniform.dist(1.999, 2.001))
    beta = quick(sdp.LinearRegression("y ~ x", data, priors=priors), draws=1000).idata["posterior"][
        "beta"
    ]
    grid = np.stack(np.meshgrid(np.linspace(-5, 5, 401), np.linspace(2, 14, 401)), axis=-1)
    fits = stats.norm(grid @ [np.ones(12), data["x"]], 2).logpdf(data["y"]).sum(axis=-1)
    chances = special.softmax(fits + stats.cauchy(0, 0.3).logpdf(grid).sum(axis=-1))
    for term in range(2):
        for power in 1, 2:
            draws, expected = beta[..., term] ** power, (chances * grid[..., term] ** power).sum()
            assert abs(draws.mean() - expected) < 4 * mcse(draws) < 0.3 * draws.std()


@pytest.mark.filterwarnings("ignore::spatialdp.FitWarning")
@pytest.mark.system
def test_a_fit_with_tables_is_saved_whole_and_resumes(tmp_path):
    priors = unusual(sigma_y=pm.HalfStudentT.dist(3, 1), alpha=pm.Pareto.dist(3, 0.5))
    model = plain_clusters("y ~ x", data := make_tiny(10), priors=priors, **PLANAR)
    (fit := quick(model, draws=10, tune=20)).save(tmp_path / "fit.nc")
    back = sdp.load(tmp_path / "fit.nc")
    assert back.model.priors == priors
    assert "sigma_w ~ Triangular (90% from 0.2688 to 1.61)" in " ".join(str(back.summary()).split())
    assert (
        0.1 < fit.idata["posterior"]["sigma_w"].min() < fit.idata["posterior"]["sigma_w"].max() < 2
    )
    longer = (each.resume(5, cores=1, progressbar=False).predict(data) for each in (fit, back))
    pd.testing.assert_frame_equal(*longer)
    assert back.sample_predictive(20)["prior"]["alpha"].min() > 0.5
    with pytest.raises(sdp.InputError, match="select=True"):
        sdp.LinearRegression("y ~ x", data, priors=sdp.Priors.paper(mu=priors.mu), select=True)


def test_the_evidence_for_labels_keeps_its_digits_far_from_a_narrow_prior():
    data = make_tiny(8).assign(y=lambda d: d["y"] + 3e4)
    priors, found = sdp.Priors.paper(mu=pm.Cauchy.dist(0, 0.1)), []
    model = plain_clusters("y ~ x + z", data, shared="1", priors=priors, **PLANAR)
    target, rng = model._sampler.target, np.random.default_rng(0)
    point = model._sampler.starts(np.random.SeedSequence(0), 1)[0]
    chain = model._sampler.chain(point | {"centre_scaled": np.array([3e4, 1.0, 0.5])}, rng)
    state = chain.state
    parameters = target.hyperparameters.parameters(state.theta)
    noise = parameters.amplitude * target.covariance.correlation(parameters.phi)
    noise += parameters.noise * np.eye(8)
    left = data["y"] - 3e4 - data["x"] - 0.5 * data["z"]
    x = (data[["x", "z"]] - data[["x", "z"]].mean()).to_numpy()
    for labels in np.zeros(8, dtype=int), np.arange(8) % 2:
        covariance = noise + (labels == labels[:, None]) * (x @ x.T) / state.base.precision[0]
        evidence = Solution(Equations(regression_of(chain), labels)).log_evidence
        found.append(evidence - stats.multivariate_normal(cov=covariance).logpdf(left))
    assert found[0] == pytest.approx(found[1], abs=1e-3)
