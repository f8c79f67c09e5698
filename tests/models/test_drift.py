"""`drift=` against the PyMC model and plain formulas, and in all that a fit does."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, special, stats

import spatialdp as sdp
from cases import (
    LINKED,
    PLANAR,
    brief,
    make_grid,
    make_tiny,
    mcse,
    quick,
    with_counts,
)
from geweke import prior_points
from spatialdp.covariance.knots import Knots
from spatialdp.inputs.sites import sites_from_matrix, sites_from_points
from spatialdp.sampling.moves.field.nugget import integrate_own_slopes
from spatialdp.sampling.predictive.local import errors_by_label, odds_given_others
from spatialdp.sampling.scores.theta import ThetaPosterior


def regional(repeats=0, formula="y ~ x + z", **options):
    options |= {"site": "site"} if repeats else {}
    options = {"clustering": sdp.Regions(4), "family": "gaussian"} | options
    return sdp.RegionalRegression(formula, make_tiny(9, repeats), **options, **PLANAR)


def test_the_sampler_and_the_report_have_the_pymc_models_drift():
    model = regional(3, shared="z", drift="x + z")
    pymc = model.pymc_model
    names = ["drift", "drift_sd", "drift_range", "drift_smoothness", "drift_nugget"]
    outputs = pymc.replace_rvs_by_values([pymc[name] for name in names])
    of_point = pymc.compile_fn(
        [*outputs, pymc.logp(pymc["y"])], inputs=pymc.value_vars, on_unused_input="ignore"
    )
    for point, _ in prior_points(model, 3):
        *declared, density = of_point(point)
        chain = model._sampler.chain(point, np.random.default_rng(0))
        report = model._sampler.reporter(chain, point)
        for name, values in zip(names, declared, strict=True):
            np.testing.assert_allclose(report[name], values, rtol=1e-8, atol=1e-12)
        ours = chain.likelihood.log_density(chain.residual(), chain.factor, chain.noise)
        assert ours - 12 * np.log(model.description.scaling.y_scale) == pytest.approx(density)


@pytest.mark.parametrize("repeats", [0, 5])
def test_leaving_a_row_out_matches_the_conditional_of_one_large_normal(repeats):
    """Given the other sites' labels, effects and own slopes, and the clusters' coefficients."""
    model = regional(repeats, weights="weight", shared="z", drift="x + z")
    target, drift = model._sampler.target, model.description.drift
    point = prior_points(model, 2)[0][0] | {"labels": np.array([0, 0, 1, 1, 0, 1, 0, 1, 1])}
    point |= {
        key: np.log([0.7, 0.4]) for key in ("drift_sd_scaled_log__", "drift_nugget_scaled_log__")
    }
    chain, again = (model._sampler.chain(point, np.random.default_rng(0)) for _ in range(2))
    state, effect, (log_weights, errors, variances) = (
        chain.state,
        chain.draw_effect(),
        errors_by_label(again),
    )

    (x, p, site), parameters = target.design, target.hyperparameters.parameters(state.theta)
    modes = (drift.knots.to_sites @ drift.knots.modes)[site]
    design = np.hstack(drift.z.T[:, :, None] * modes * drift.sds(state.spectra)[:, None])
    inverse = np.linalg.inv(parameters.amplitude * target.covariance.correlation(parameters.phi))
    noise, y = (
        parameters.noise / chain.rows.row_weights,
        target.family.working_rows(chain.state.latent).response,
    )
    occupied, log_odds = odds_given_others(chain)
    for i, s in enumerate(site):
        own, rest, weights = site == s, np.arange(len(y)) != i, []
        w = np.where(own, effect[s] - (inverse @ effect)[s] / inverse[s, s], effect[site])
        freed = 1 / inverse[s, s] + (drift.own_z * np.exp(2 * state.log_nuggets)) @ drift.own_z.T
        for k, beta in enumerate([*state.beta[occupied], state.base.mu]):
            local = np.where(own[:, None], beta, state.beta[state.labels[site]])
            mean = (x[:, :p] * local).sum(axis=1) + x[:, p:] @ state.shared + w
            mean += ~own * drift.by_row(state.own_slopes)
            new = (k == len(occupied)) * (x[:, :p] / state.base.precision) @ x[:, :p].T
            covariance = design @ design.T + np.outer(own, own) * (freed + new)
            among = (covariance + np.diag(noise))[np.ix_(rest, rest)]
            gain = linalg.solve(among, covariance[rest, i])
            assert y[i] - errors[k, i] == pytest.approx(mean[i] + gain @ (y - mean)[rest])
            assert variances[k, i] - noise[i] == pytest.approx(
                covariance[i, i] - gain @ covariance[rest, i]
            )
            weights.append(
                log_odds[s, k] + stats.multivariate_normal.logpdf(y[rest], mean[rest], among)
            )
        np.testing.assert_allclose(
            special.log_softmax(log_weights[:, i]), special.log_softmax(weights), atol=1e-6
        )


@pytest.mark.parametrize("repeats", [0, 4])
@pytest.mark.parametrize("options", [{}, {"approximation": "vecchia", "neighbors": 2}])
def test_the_gradient_in_the_rows_variances_is_that_of_their_density(options, repeats):
    sampler = regional(repeats, noise="z + x", family="t", **options)._sampler
    start = sampler.starts(np.random.SeedSequence(0), 1)[0]
    posterior = ThetaPosterior(sampler.chain(start, np.random.default_rng(0)))
    steps, at = 1e-4 * np.eye(8 if repeats else 7), posterior.start
    slopes = [(posterior.log_density(at + h) - posterior.log_density(at - h)) / 2e-4 for h in steps]
    np.testing.assert_allclose(posterior.gradient(at), slopes, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("repeats", [0, 7])
def test_without_the_own_slopes_the_rows_have_their_marginal_precision(repeats):
    model = regional(repeats, weights="weight")
    target, drift = model._sampler.target, model.description.drift
    point = prior_points(model, 2)[0][0] | {"drift_nugget_scaled_log__": np.log([0.7, 0.4])}
    integrate_own_slopes(chain := model._sampler.chain(point, None))
    state = chain.state
    site, parameters = target.design.site_of_row, target.hyperparameters.parameters(state.theta)
    covariance = parameters.amplitude * target.covariance.correlation(parameters.phi)[site][:, site]
    covariance += (site[:, None] == site) * (
        (drift.own_z * np.exp(2 * state.log_nuggets)) @ drift.own_z.T
    )
    covariance += np.diag(parameters.noise / chain.rows.row_weights)
    errors = chain.rows.response - chain.predictor(np.zeros(9))
    means, within = chain.residual()
    squares = means @ chain.factor.solve(means) + within @ within / parameters.noise
    assert squares == pytest.approx(errors @ linalg.solve(covariance, errors))


def test_knots_interpolate_from_points_and_from_distances_alike():
    xy = np.random.default_rng(0).random((400, 2))
    sites = sites_from_points(np.vstack([xy, xy[:50]]), False, np.arange(450))
    knots, by_matrix = Knots(sites, 60), Knots(sites_from_matrix(sites.distances(False)), 60)
    for each in knots, by_matrix:
        assert len(np.unique(sites.points[each.sites], axis=0)) == 60
        np.testing.assert_allclose(each.to_sites[each.sites].toarray(), np.eye(60), atol=1e-9)
        np.testing.assert_allclose((each.to_sites @ each.modes).mean(axis=0), 0, atol=1e-12)
        gradient = sites.points @ [1, 2]
        assert np.std(each.to_sites @ gradient[each.sites] - gradient) < 0.05 * gradient.std()
    assert len(Knots(sites, 1000)) == 400


@pytest.mark.parametrize("clustering", ["regions", "dp"])
def test_distances_along_a_grid_and_the_papers_priors_in_any_unit(clustering):
    data = make_grid(7)
    xy, table = data.get_coordinates().to_numpy(), pd.DataFrame(data[["y", "x"]])
    options = {"distance": np.abs(xy[:, None] - xy).sum(axis=2), "priors": sdp.Priors.paper()}
    small, large = (
        sdp.RegionalRegression(
            "y ~ x", table.assign(y=unit * table["y"]), clustering=clustering, **options
        )
        for unit in (1, 1e4)
    )
    first, second = small.description.drift, large.description.drift
    np.testing.assert_allclose(second.least_that_matters, 1e4 * first.least_that_matters)
    assert np.abs(first.knots.at_sites.weights).max() < 2
    assert np.isfinite(brief(small, chains=1).lpml())


def test_no_covariates_unit_or_origin_matters():
    data, options = make_grid(5), {"chains": 1, "tune": 5, "draws": 5}
    moved = data.assign(x=1000 * data["x"] + 273, y=data["y"] / 8 + 3)
    first, second = (brief(sdp.RegionalRegression("y ~ x", d), **options) for d in (data, moved))
    slopes = [fit.local_coefficients()["x"] for fit in (first, second)]
    np.testing.assert_allclose(slopes[0], 8000 * slopes[1], rtol=1e-5)
    np.testing.assert_allclose(first.residuals(), 8 * second.residuals(), atol=1e-4)
    np.testing.assert_allclose(first.variation()["p_drift"], second.variation()["p_drift"])


def test_nor_does_its_origin_matter_to_the_drift_of_a_square_or_a_product():
    data, formula = make_tiny(12), "y ~ x * z + I(x**2)"
    first, second = (
        sdp.SpatialRegression(formula, d, drift=True, **PLANAR).description.drift.z
        for d in (data, data.assign(x=3 * data["x"] + 40, z=data["z"] - 7))
    )
    np.testing.assert_allclose(first, second, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({}, ["x", "z"]),
        ({"shared": "z"}, ["x"]),
        ({"drift": "z", "shared": "z"}, ["z"]),
        ({"kernel": "unity"}, ["Intercept", "x", "z"]),
        ({"drift": "1"}, None),
        ({"drift": False}, None),
    ],
)
def test_which_terms_drift(options, terms):
    found = regional(**options).pymc_model.coords.get("drift_term")
    assert (found and list(found)) == terms


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": ["x"]}, "drift must be True, False or terms"),
        ({"drift": "age"}, "drift= names 'age', which the formula lacks"),
        ({"select": True, "drift": True}, "select=True does not go with a drift"),
    ],
)
def test_a_bad_drift_is_refused(options, message):
    with pytest.raises(sdp.InputError, match=message):
        regional(**options)


def test_too_many_drifting_terms_are_refused():
    data = make_tiny(140).assign(g=np.arange(140) // 2)
    with pytest.raises(sdp.InputError, match="70 coefficients would drift.*Name fewer terms"):
        sdp.SpatialRegression("y ~ x + C(g)", data, drift=True, **PLANAR)


@pytest.mark.parametrize("family", LINKED[1:3])
def test_the_predictor_under_a_link_is_the_one_that_was_sampled(family):
    data, options = with_counts(make_grid(5), family)
    model = sdp.RegionalRegression("y ~ x", data, **options)
    fit = brief(model, chains=1, tune=22)
    chain = model._sampler.chain(fit._resumption.position.bookmarks[0].point, None)
    reported = fit._posterior.trend(slice(None))[-1] + fit._posterior.effect(slice(None))[-1]
    sampled = chain.predictor(chain.state.effect) + chain.offset + model.description.scaling.y_shift
    np.testing.assert_allclose(reported, sampled, atol=1e-4)
    assert np.isfinite(fit.lpml())


@pytest.mark.stack
def test_a_fit_resumes_exactly_and_is_saved_whole(tmp_path):
    model = regional(3, family="t", noise="z", approximation="vecchia", neighbors=2)
    whole = brief(model, tune=30, draws=6, chains=1)
    brief(model, tune=30, draws=2, chains=1).save(tmp_path / "fit.nc")
    with pytest.warns(sdp.FitWarning):
        resumed = sdp.load(tmp_path / "fit.nc").resume(4, cores=1, progressbar=False)
    assert isinstance(resumed.model, sdp.RegionalRegression)
    pd.testing.assert_frame_equal(resumed.candidates(), whole.candidates(), check_exact=True)
    pd.testing.assert_frame_equal(
        resumed.local_coefficients(), whole.local_coefficients(), check_exact=True
    )
    assert resumed.lpml() == whole.lpml()


def test_a_prediction_has_the_sites_own_slope_or_its_variance():
    data = make_tiny(9, 6)
    fit = brief(sdp.SpatialRegression("y ~ x", data, site="site", drift=True, **PLANAR))
    known, posterior = data[:9], fit._posterior
    slopes = {}
    for name, rows in {"known": known, "new": known.assign(site=99 + known["site"])}.items():
        found = [fit.predict(rows.assign(x=x), kind="mean") for x in (0, 1e6)]
        slopes[name] = (found[1]["mean"] - found[0]["mean"]) / 1e6, found[1]["sd"] / 1e6
    local = posterior.local(slice(None))[:, :, 1]
    np.testing.assert_allclose(slopes["known"], [local.mean(axis=0), local.std(axis=0)], atol=1e-5)
    smooth = posterior["beta"][:, 1, None] + posterior.fields(slice(None))[:, :, 0]
    sd = np.sqrt(smooth.var(axis=0) + np.mean(posterior["drift_nugget"] ** 2))
    np.testing.assert_allclose(slopes["new"], [smooth.mean(axis=0), sd], atol=1e-5)


def test_tuning_that_ends_before_the_search_for_borders_is_warned_of():
    short, long = (str(brief(regional(), tune=tune, chains=1).summary()) for tune in (29, 30))
    assert "search for borders" in " ".join(short.split())
    assert "search for borders" not in " ".join(long.split())


@pytest.mark.system
def test_a_drift_goes_with_extend_and_with_cross_validation():
    def extend(rows):
        return pm.Normal("bonus") * rows["east"].to_numpy()

    data = make_grid(5)
    model = sdp.SpatialRegression("y ~ x", data, drift=True, extend=extend)
    fit, scaling = brief(model, chains=1), model.description.scaling
    chain = model._sampler.chain(fit._resumption.position.bookmarks[0].point, None)
    np.testing.assert_allclose(fit._posterior.given(9).residual, chain.residual().sites, atol=1e-6)
    assert scaling.y_scale != 1
    models = {str(d): sdp.SpatialRegression("y ~ x", data, drift=d) for d in (False, True)}
    options = {"draws": 60, "tune": 30, "chains": 1, "random_seed": 0, "progressbar": False}
    with pytest.warns(sdp.FitWarning):
        assert sdp.cross_validate(models, 3, **options).index[0] == "True"


@pytest.mark.long
def test_a_small_fit_matches_importance_sampling_of_the_pymc_model_and_a_refit():
    """The prior's draws are weighed by one normal density, with all else integrated out."""
    data = make_tiny(7)
    data["y"] += 2 * data["x"] * (data["u"] - 0.5)
    model = sdp.SpatialRegression("y ~ x", data, drift=True, kernel="exponential", **PLANAR)
    fit, pymc, description = (
        quick(model, draws=2500, tune=100, chains=1),
        model.pymc_model,
        model.description,
    )
    names = [
        "sigma_y",
        "sigma_w",
        "phi",
        "drift_sd",
        "drift_nugget",
        "drift_range",
        "drift_smoothness",
    ]
    prior = dict(
        zip(
            names,
            pm.draw([pymc[n] for n in names], 20_000, random_seed=1, mode="FAST_COMPILE"),
            strict=True,
        )
    )
    prior, scaling, drift = (
        {n: v.ravel() for n, v in prior.items()},
        description.scaling,
        description.drift,
    )

    x, z, extent = (
        scaling.covariates(description.data.design.x),
        drift.z[:, 0],
        description.sites.extent,
    )
    spectra = np.log(
        [prior["drift_sd"] / drift.unit, prior["drift_range"] / extent, prior["drift_smoothness"]]
    )
    fields = z[:, None] * (drift.knots.to_sites @ drift.knots.modes) * drift.sds(spectra.T)[:, None]
    each = {name: values[:, None, None] for name, values in prior.items()}
    effect = each["sigma_w"] ** 2 * np.exp(
        -extent * description.sites.distances(False) / each["phi"]
    )
    covariance = fields @ fields.mT + (x * description.working_priors.common_sd**2) @ x.T
    covariance += (effect + each["sigma_y"] ** 2 * np.eye(7)) / scaling.y_scale**2
    covariance += (each["drift_nugget"] / drift.unit) ** 2 * np.diag(z**2)

    def log_densities(rows):
        y, among = (
            scaling.response(description.data.design.y)[rows],
            covariance[:, rows][:, :, rows],
        )
        misfit = np.linalg.solve(among, y) @ y + np.linalg.slogdet(2 * np.pi * among)[1]
        return -misfit / 2 - len(rows) * np.log(scaling.y_scale)

    whole = log_densities(np.arange(7))
    weights = special.softmax(whole)
    for name, values in prior.items():
        ours, mean = np.log(fit._posterior[name]).reshape(1, -1), weights @ np.log(values)
        error = np.hypot(mcse(ours), np.linalg.norm(weights * (np.log(values) - mean)))
        assert abs(ours.mean() - mean) < 4 * error, name
    # Where the noise is small the inverse densities have no variance, and so no Monte Carlo error.
    least = np.exp(weights @ np.log(prior["sigma_y"]))
    inverses = np.exp(-fit.idata["log_likelihood"]["y"].to_numpy()[0].T)
    for row, inverse in enumerate(inverses * (fit._posterior["sigma_y"] > least)):
        ratios = np.exp(log_densities(np.delete(np.arange(7), row)) - whole)
        ratios *= prior["sigma_y"] > least
        error = np.hypot(mcse(inverse[None]), np.linalg.norm(weights * (ratios - weights @ ratios)))
        assert abs(inverse.mean() - weights @ ratios) < 4 * error, row
