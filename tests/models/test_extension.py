"""`extend=`: the sampler against PyMC's density and enumeration, and what results make of it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import spatialdp as sdp
from cases import (
    PLANAR,
    make_grid,
    make_tiny,
    mcse,
    model_named,
    plain_clusters,
    quick,
    with_counts,
)
from enumeration import assert_partitions_match, scale_draws, stick_breaking_law
from geweke import LIMIT, largest_z, prepared, prior_points, z_of_the_step
from spatialdp.sampling.scores.extension import TermPosterior

pytestmark = pytest.mark.filterwarnings("ignore::spatialdp.FitWarning")
TRUE_EFFECTS = np.array([3.0, -4.0, 1.0])


def by_year(data):
    codes, years = pd.factorize(data["year"], sort=True)
    pm.modelcontext(None).add_coord("year", years)
    sd = pm.HalfNormal("sigma_year", 1.0)
    return pm.Normal("effect", 0, sd, dims="year")[codes]


def with_a_switch(data):
    dose = pm.Normal("height", 0, 1) * pt.tanh(pm.LogNormal("rate", 0, 0.5) * data["z"].to_numpy())
    return pm.Bernoulli("on", 0.6) * dose


def tiny(sites=8, repeats=3):
    data = make_tiny(sites, repeats)
    return data.assign(year=2000 + np.arange(len(data)) % 3)


def tiny_model(name):
    data, options = tiny(), {"site": "site", "shared": "z", "extend": by_year, **PLANAR}
    options["clustering"] = (sdp.Regions if name == "regions" else sdp.DirichletProcess)(4)
    if name == "counts":
        data, linked = with_counts(data, "negativebinomial")
        options |= linked
    options |= {
        "regions": {"family": "t", "noise": "z", "approximation": "vecchia", "neighbors": 2},
        "select": {"select": True, "weights": "weight", "extend": with_a_switch},
    }.get(name, {})
    return plain_clusters("y ~ x + z", data, **options)


@pytest.fixture(scope="module")
def panel():
    data = pd.concat([make_grid(5, seed).assign(year=2000 + seed) for seed in range(3)])
    data["y"] += TRUE_EFFECTS[data["year"] - 2000]
    return data.rename_axis("place").reset_index()


@pytest.fixture(scope="module")
def panel_fit(panel):
    model = plain_clusters("y ~ x", panel, site="place", shared="1", extend=by_year)
    return quick(model, draws=60, tune=40)


@pytest.mark.parametrize("name", ["paper", "counts"])
def test_the_terms_posterior_has_the_density_of_the_pymc_model(name):
    model, rng = tiny_model(name), np.random.default_rng(0)
    pymc, target = model.pymc_model, model._sampler.target
    rest = [v for v in pymc.basic_RVs if v.name not in ("effect", "sigma_year")]
    logp = pymc.compile_fn(
        pymc.logp(rest), inputs=pymc.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    point = next(p for p, _ in prior_points(model, 20) if len(set(p["labels"])) > 1)
    moved = point | {"effect": point["effect"] + rng.normal(size=3)}
    start, end = (model._sampler.chain(at, rng).offset for at in (point, moved))
    posterior = TermPosterior(model._sampler.chain(point, rng), start)
    density, gradient = posterior.log_density(end)
    gain = density - posterior.log_density(start)[0]
    nudge = 1e-6 * rng.normal(size=len(end))
    assert posterior.log_density(end + nudge)[0] - density == pytest.approx(
        gradient @ nudge, rel=1e-3
    )
    moved |= target.base.write(posterior.state_at(end).coefficients)
    assert gain == pytest.approx(logp(moved) - logp(point), rel=1e-6, abs=1e-6)
    assert not np.allclose(moved["beta_scaled"], point["beta_scaled"])


@pytest.mark.long
@pytest.mark.parametrize("name", ["paper", "regions", "select", "counts"])
def test_geweke(name, monkeypatch):
    model, points, step = case = prepared(tiny_model(name), 800)
    assert z_of_the_step(case) < LIMIT
    if name == "paper":
        monkeypatch.setattr(TermPosterior, "state_at", lambda self, term: self._chain.state)
        assert largest_z(model, points, lambda point: step.methods[1].step(point)[0]) > LIMIT


@pytest.mark.long
def test_it_matches_the_exact_posterior():
    """Given its sd, the effect of year is normal, and is integrated out with all the rest."""
    data = pd.concat([make_tiny(5, seed=s).assign(year=s) for s in range(3)], ignore_index=True)
    data[["u", "v"]] = data.groupby("site")[["u", "v"]].transform("first")
    data["y"] = data["y"] / 2 + data["year"].map({0: 1.0, 1: -1.0, 2: 0.3})
    options = {"site": "site", "priors": sdp.Priors.paper(), "clustering": sdp.DirichletProcess(2)}
    model = plain_clusters("y ~ x", data, extend=by_year, **options, **PLANAR)
    fit = quick(model, draws=1500, tune=300, target_accept=0.9)

    cube, y = stats.qmc.Sobol(5, seed=0).random_base2(13), data["y"].to_numpy()
    noise, process, spread = scale_draws(data, cube=cube)
    x, years = np.c_[np.ones(15), data["x"]], np.eye(3)[data["year"]]
    variance = stats.halfnorm.ppf(cube[:, 4:]) ** 2
    common = noise * np.eye(15) + process + variance[:, None] * (years @ years.T)
    masses, sums = {}, 0.0
    for partition, chance in stick_breaking_law(5, 2).items():
        labels = np.array(partition)[data["site"]]
        covariances = common + (x @ x.T) * (1 + spread * (labels[:, None] == labels))
        precisions = np.linalg.inv(covariances)
        weights = chance * np.exp(-(np.linalg.slogdet(covariances)[1] + precisions @ y @ y) / 2)
        mean = variance * (precisions @ y @ years)
        square = mean**2 + variance - variance**2 * ((precisions @ years) * years).sum(axis=1)
        sums += weights @ np.c_[mean, square, np.log(variance), np.log(noise[:, 0])]
        masses[partition] = weights.sum()
    total, draws = sum(masses.values()), fit.idata["posterior"]
    assert_partitions_match(fit, {partition: mass / total for partition, mass in masses.items()})
    effect = draws["effect"].to_numpy().transpose(2, 0, 1)
    found = [*effect, *effect**2, *(2 * np.log(draws[name]) for name in ("sigma_year", "sigma_y"))]
    for values, expected in zip(found, sums / total, strict=True):
        assert abs(float(values.mean()) - expected) < 4 * mcse(values)


def test_its_variables_are_in_the_draws_the_diagnostics_and_every_result(panel, panel_fit):
    effect = panel_fit.idata["posterior"]["effect"]
    assert effect["year"].to_numpy().tolist() == [2000, 2001, 2002]
    centred = effect - effect.mean("year")
    np.testing.assert_allclose(centred.mean(["chain", "draw"]), TRUE_EFFECTS, atol=0.2)
    assert {"sigma_year", "worst element of effect"} < set(panel_fit.diagnostics().index)
    assert "extend=, from 'sigma_year', 'effect'" in " ".join(str(panel_fit.summary()).split())
    assert panel_fit.residuals().std() < 0.4
    assert (panel_fit.checks()["verdict"] != "fail").all()
    assert panel_fit.lpml() / len(panel) > -0.7
    assert sdp.rand_index(panel_fit.partition(), panel["east"]) == 1
    assert (panel_fit.to_geodataframe()["extension"][panel["year"] == 2001] < -2).all()
    replicas = panel_fit.sample_predictive(5, random_seed=0)["posterior_predictive"]["y"]
    assert (replicas.mean(["chain", "draw"]) - panel["y"].to_numpy()).std() < 0.4
    assert [type(m) for m in panel_fit.model.step().methods[1].methods] == [pm.NUTS]


@pytest.mark.long
def test_effects_that_trade_off_with_the_intercept_mix(panel):
    """Given the intercept, their level would have a handful of effective draws."""
    model = plain_clusters("y ~ x", panel, site="place", shared="1", extend=by_year)
    table = quick(model, draws=500, tune=150).diagnostics()
    assert table.loc[["sigma_year", "worst element of effect"], "ess_bulk"].min() > 60


def test_new_rows_get_their_own_term_or_a_refusal(panel, panel_fit):
    new = panel[panel["year"] == 2001]  # Alone, the function would number this year 0.
    for rows in new, new.drop(columns="place"):
        assert (panel_fit.predict(rows)["mean"] - new["y"]).abs().mean() < 1.5
    with pytest.raises(sdp.InputError, match="new level"):
        panel_fit.predict(new.assign(year=2003))
    with pytest.raises(sdp.InputError, match="KeyError\\('year'\\)"):
        panel_fit.predict(new.drop(columns="year"))

    def centring(data):
        return pm.Normal("b") * (data["z"] - data["z"].mean()).to_numpy() ** 2

    fit = quick(sdp.LinearRegression("y ~ x", data := tiny(), extend=centring), draws=10, tune=10)
    with pytest.raises(sdp.InputError, match="gives the fitted rows another term"):
        fit.predict(data[:2])


def test_a_saved_fit_has_the_draws_and_no_code(panel, panel_fit, tmp_path):
    panel_fit.save(path := tmp_path / "fit.nc")
    assert b"by_year" not in path.read_bytes()
    back = sdp.load(path)
    assert str(back.summary()) == str(panel_fit.summary())
    pd.testing.assert_frame_equal(back.to_geodataframe(), panel_fit.to_geodataframe())
    for call in (
        lambda: back.predict(panel),
        lambda: back.resume(5),
        back.sample_predictive,
        back.model.fit,
        lambda: back.model.pymc_model,
        lambda: sdp.cross_validate({"back": back.model}),
    ):
        with pytest.raises(sdp.InputError, match="keeps its draws but no code"):
            call()
    back.save(path)
    again = quick(panel_fit.model, checkpoint=path)
    pd.testing.assert_frame_equal(again.predict(panel[:3]), panel_fit.predict(panel[:3]))
    options = {"site": "place", "shared": "1", "extend": lambda data: 2 * by_year(data)}
    with pytest.raises(sdp.InputError, match="another model"):
        quick(plain_clusters("y ~ x", panel, **options), checkpoint=path)


@pytest.mark.stack
@pytest.mark.system
def test_the_draws_are_the_same_when_resumed_and_on_any_worker(tmp_path):
    model = sdp.SpatialRegression("y ~ x", tiny(), extend=lambda d: with_a_switch(d), **PLANAR)
    whole = quick(model, draws=12, tune=20).idata["posterior"]
    assert set(whole["on"].to_numpy().ravel()) == {0, 1}
    quick(model, draws=5, tune=20, cores=2, checkpoint=tmp_path / "fit.nc")
    with ThreadPoolExecutor(1) as pool:
        again = quick(model, draws=12, tune=20, executor=pool, checkpoint=tmp_path / "fit.nc")
    xr.testing.assert_equal(whole["extension"], again.idata["posterior"]["extension"])


def test_a_function_that_has_changed_since_it_was_given_is_refused():
    power = 1
    model = sdp.LinearRegression(
        "y ~ x", tiny(), extend=lambda d: pm.Normal("b") * d["z"].to_numpy() ** power
    )
    power = 2
    for call in model.fit, lambda: sdp.cross_validate({"it": model}):
        with pytest.raises(sdp.InputError, match="no longer gives the model"):
            call()


@pytest.mark.system
def test_it_may_use_derived_laws_categories_and_geometry():
    def extend(data):
        walk = pm.ZeroSumNormal("steps", 1.0, shape=2)[data["side"].cat.codes.to_numpy()]
        return walk + pm.HalfCauchy("tilt", 1) * (data.geometry.y.to_numpy() - 4_600_000) / 5000

    data = make_grid().assign(
        side=lambda d: pd.Categorical(np.where(d["east"], "e", "w"), ["w", "e"])
    )
    fit = quick(model := sdp.LinearRegression("y ~ x", data, extend=extend), draws=10, tune=10)
    new = data[3:5].assign(side="e").to_crs(4326)
    expected = (data["y"] - fit.residuals())[3:5]
    np.testing.assert_allclose(fit.predict(new)["mean"], expected, atol=1e-4)
    assert np.isfinite(
        sdp.cross_validate({"it": model}, 2, draws=4, tune=4, chains=1)["crps"]
    ).all()


@pytest.mark.system
@pytest.mark.parametrize("kind", ["Varying", pytest.param("Linear", marks=pytest.mark.stack)])
def test_other_models_and_samplers_take_it_with_labels_of_any_kind(kind, tmp_path):
    years = pd.to_datetime(tiny()["year"].astype(str), format="%Y")
    data = tiny().assign(year=years if kind == "Varying" else years.dt.to_period("Y"))
    model = model_named(kind)("y ~ x", data, extend=by_year, **PLANAR)
    fit = quick(model, draws=8, tune=8, conjugate=kind == "Varying")
    fit.save(tmp_path / "fit.nc")
    labels = sdp.load(tmp_path / "fit.nc").idata["posterior"]["year"].to_numpy()
    assert [str(label)[:4] for label in labels] == ["2000", "2001", "2002"]
    assert np.isfinite(fit.predict(data)["mean"]).all()
    if kind == "Linear":
        settings = {"chains": 2, "cores": 1, "progressbar": False, "model": model.pymc_model}
        theirs = pm.sample(8, tune=8, step=model.step(tune=8), **settings)["posterior"]
        assert (theirs["effect"].std("draw") > 0).all()


@pytest.mark.long
def test_its_potentials_and_observed_variables_count_as_the_prior_that_they_amount_to(tmp_path):
    """N(0, 1), a reading of 2 ± 0.5 and a factor N(-1, 1/4) make N(4/9, 1/9)."""

    def in_parts(data):
        b = pm.Normal("b", 0, 1)
        pm.Normal("reading", b, 0.5, observed=[2.0])
        pm.Potential("pull", -2 * (b + 1) ** 2)
        return b * data["z"].to_numpy()

    def whole(data):
        return pm.Normal("b", 4 / 9, 1 / 3) * data["z"].to_numpy()

    data = tiny()
    fits = [
        quick(sdp.LinearRegression("y ~ x", data, extend=extend), draws=500, tune=150)
        for extend in (in_parts, whole)
    ]
    first, second = (fit.idata["posterior"]["b"].to_numpy() for fit in fits)
    for a, b in (first, second), (first**2, second**2):
        assert abs(a.mean() - b.mean()) < 4 * np.hypot(mcse(a), mcse(b))
    assert fits[0].lpml() == pytest.approx(fits[1].lpml(), abs=1)
    assert np.isfinite(fits[0].predict(data[:2])["mean"]).all()
    replicas = fits[0].sample_predictive(5, random_seed=0)["posterior_predictive"]
    assert replicas["y"].shape[-1] == len(data)
    fits[0].save(tmp_path / "fit.nc")
    assert str(sdp.load(tmp_path / "fit.nc").summary()) == str(fits[0].summary())


@pytest.mark.system
def test_compare_warns_of_a_variable_for_each_row():
    def by_row(data):
        return pm.Normal("own", 0, float(data["y"].std()), shape=len(data))

    data = make_grid()
    fits = {
        name: quick(sdp.LinearRegression("y ~ x", data, extend=extend), draws=150, tune=50)
        for name, extend in {"plain": None, "by row": by_row}.items()
    }
    with pytest.warns(sdp.FitWarning, match="is unreliable") as caught:
        sdp.compare(fits)
    assert ["'by row'" in str(warning.message) for warning in caught] == [True]


def test_the_function_gets_the_rows_in_use_with_all_their_columns():
    seen, data = [], tiny()
    data.loc[2, "x"] = np.nan
    sdp.LinearRegression(
        "y ~ x", data, missing="drop", extend=lambda d: seen.append(d) or by_year(d)
    )
    pd.testing.assert_frame_equal(seen[0], data.drop(index=2))


@pytest.mark.parametrize(
    ("extend", "said"),
    [
        ("year", "must be a function"),
        (lambda d: None, "must return a PyMC expression"),
        (lambda d: pt.ones(len(d)), "has no variable"),
        (lambda d: pm.Normal("u", shape=3), "3 numbers for 11 rows"),
        (lambda d: pm.Normal("u") + pm.Normal.dist(), "did not declare"),
        (lambda d: pm.Normal("u", shape=2)[d["year"].to_numpy() - 2000], "past the end"),
        (
            lambda d: pm.Normal("u", shape=3)[pd.factorize(d["year"].drop(3).reindex(d.index))[0]],
            "negative index in rows 3",
        ),
        (lambda d: pm.Normal("nu"), "names 'nu'"),
        (lambda d: pm.Normal("u") * pm.modelcontext(None)["sigma_y"], "other variables"),
        (lambda d: pm.Normal("u") * d["z"].where(d.index != 4).to_numpy(), "in rows 4"),
    ],
)
def test_a_function_that_cannot_serve_is_refused_at_once(extend, said):
    with pytest.raises(sdp.InputError, match=said):
        sdp.LinearRegression("y ~ x", tiny(), extend=extend)
