"""The user's own regions, units and neighbours."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from libpysal import graph

import spatialdp as sdp
from cases import brief, make_squares, mcse, plain_clusters, quick, with_counts
from plain import assert_same_posterior
from spatialdp.cli import main

DATA = make_squares(10, 8)
ROOK = graph.Graph.build_contiguity(DATA, rook=True)
FAST = {"draws": 10, "tune": 10, "chains": 1, "progressbar": False, "random_seed": 0}
pytestmark = pytest.mark.filterwarnings("ignore::spatialdp.FitWarning")


@pytest.mark.long
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_known_regions_match_the_model_with_interactions(family):
    """Both have independent N(0, 1) coefficients, if `mu` and `sigma_beta` are all but fixed."""
    data, options = (DATA, {}) if family == "gaussian" else with_counts(DATA, family)
    scalars = {"sigma_w": pm.Gamma.dist(2, 4)} | (
        {} if options else {"sigma_y": pm.Gamma.dist(4, 4)}
    )
    pinned = {"mu": pm.Normal.dist(0, 1e-3), "sigma_beta": pm.Uniform.dist(0.999, 1.001)}
    models = (
        plain_clusters(
            "y ~ x",
            data,
            clustering=sdp.Known("side"),
            priors=sdp.Priors(**pinned, **scalars),
            **options,
        ),
        sdp.SpatialRegression(
            "y ~ 0 + side + side:x",
            data,
            priors=sdp.Priors(mu=pm.Normal.dist(), **scalars),
            **options,
        ),
    )
    known, plain = (quick(model, draws=400, tune=100) for model in models)
    first = known.idata["posterior"]["beta"].to_numpy()[:, :, ::-1].transpose(3, 2, 0, 1)
    second = plain.idata["posterior"]["beta"].to_numpy().transpose(2, 0, 1)
    for ours, theirs in zip(first.reshape(second.shape), second, strict=True):
        for a, b in (ours, theirs), ((ours - ours.mean()) ** 2, (theirs - theirs.mean()) ** 2):
            assert abs(a.mean() - b.mean()) < 4 * np.hypot(mcse(a), mcse(b))
    assert known.lpml() == pytest.approx(plain.lpml(), abs=0.6)  # Four sds between seeds.


@pytest.mark.parametrize("options", [{}, {"drift": True, "family": "t"}, {"select": True}])
def test_known_regions_have_the_usual_results_under_their_own_names(options, tmp_path):
    fit = quick(plain_clusters("y ~ x", DATA, clustering=sdp.Known("side"), **options))
    names = fit.clusters()["region"]
    assert names[fit.partition()].tolist() == DATA["side"].tolist()
    assert abs(fit.contrasts().loc[(1, 2, "x"), "mean"]) == pytest.approx(3, abs=1)
    assert "in east" in fit.summary().sections["Finding"][0]
    assert fit.borders()["p_border"].sum() == 8
    assert {text.get_text() for text in fit.plot_clusters().get_legend().get_texts()} == {
        "east (40)",
        "west (40)",
    }
    fit.save(tmp_path / "fit.nc")
    new = DATA.iloc[[0, 0]].assign(side=["east", "west"], x=10.0)
    found = sdp.load(tmp_path / "fit.nc").predict(new)
    pd.testing.assert_frame_equal(found, fit.predict(new))
    assert found["mean"].iloc[0] > found["mean"].iloc[1] + 15
    with pytest.raises(sdp.InputError, match=r"was not fitted \('north'\)"):
        fit.predict(new.assign(side="north"))
    with pytest.raises(sdp.InputError, match="need the column 'side'"):
        fit.predict(new.drop(columns="side"))


def test_my_regions_found_regions_and_none_are_cross_validated_together():
    models = {
        "mine": plain_clusters("y ~ x", DATA, clustering=sdp.Known("side")),
        "found": plain_clusters("y ~ x", DATA, clustering="regions", adjacency="rook"),
        "none": sdp.SpatialRegression("y ~ x", DATA),
    }
    assert sdp.cross_validate(models, 3, **FAST).index[-1] == "none"


def test_wrong_regions_are_refused_by_name():
    with pytest.raises(sdp.InputError, match=r"pass Known\('side'\)"):
        plain_clusters("y ~ x", DATA, clustering="side")
    with pytest.raises(sdp.InputError, match="differs within a site, in rows 's0'"):
        plain_clusters("y ~ x", DATA, clustering=sdp.Known("side"), site="v")
    gap = DATA.assign(side=DATA["side"].mask(DATA.index == "s3"))
    with pytest.raises(sdp.InputError, match="'side' is missing in rows 's3'"):
        plain_clusters("y ~ x", gap, clustering=sdp.Regions(units="side"))


@pytest.mark.parametrize("family", ["t", "poisson"])
def test_borders_run_between_units_and_are_reported_by_unit(family, tmp_path):
    data = make_squares(12, 8)
    data["y"] += np.where(data["side"] == "east", 3, -3)  # By its slope alone, a unit is unsure.
    data, options = (data, {"family": "t"}) if family == "t" else with_counts(data, family, size=30)
    model = plain_clusters("y ~ x", data, clustering=sdp.Regions(units="state"), **options)
    fit = quick(model, draws=30, tune=30)
    labels = pd.DataFrame(fit._posterior["labels"].T).groupby(data["state"].to_numpy())
    assert (labels.nunique() == 1).all(axis=None)
    assert sdp.rand_index(fit.partition("vi"), data["side"]) == 1
    assert fit.clusters(partition="vi")["places"].tolist() == [12, 12]
    sure = fit.borders().query("p_border > 0.9").index
    assert set(sure) == {(f"2-{row}", f"3-{row}") for row in range(4)}
    fit.save(tmp_path / "fit.nc")
    new = data.iloc[[0, 0]].assign(state=["0-0", "5-0"], x=1.0)
    assert np.diff(sdp.load(tmp_path / "fit.nc").predict(new)["mean"]) > 0
    assert "12 states" in fit.plot_clusters(partition="vi").get_legend().get_texts()[0].get_text()


def test_a_graph_needs_no_coordinates_and_refuses_places_outside_it(tmp_path):
    table = pd.DataFrame(DATA.drop(columns="geometry")).reset_index(names="area")
    cut = {k: [n for n in v if "s0" not in (k, n)] for k, v in ROOK.neighbors.items()}
    model = sdp.RegionalRegression(
        "y ~ x", table, site="area", adjacency=graph.Graph.from_dicts(cut)
    )
    fit = quick(model, draws=40, chains=1)
    assert model.kernel == "car"
    assert sdp.rand_index(fit.partition(), table["side"]) > 0.85
    assert "1 are single places ('s0')" in " ".join(fit.summary().sections["Model"])
    assert len(fit.borders()) == ROOK.n_edges // 2 - 2
    fit.save(tmp_path / "fit.nc")
    loaded = sdp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(table[:3]), fit.predict(table[:3]))
    first, second = (each.resume(2, progressbar=False).idata["posterior"] for each in (fit, loaded))
    np.testing.assert_array_equal(first["phi"], second["phi"])
    with pytest.raises(sdp.InputError, match="only the places of its graph"):
        fit.predict(table[:1].assign(area="new"))
    with pytest.raises(sdp.InputError, match="cannot predict held-out"):
        sdp.cross_validate({"car": model}, **FAST)
    with pytest.raises(sdp.InputError, match="between 0 and 1"):
        sdp.SpatialRegression(
            "y ~ x", DATA, kernel="car", priors=sdp.Priors(phi=pm.HalfNormal.dist())
        )


def test_morans_test_follows_the_graph():
    fit = brief(sdp.LinearRegression("y ~ x", DATA, adjacency="rook"))
    z, w = fit.residuals() - fit.residuals().mean(), ROOK.transform("r").sparse
    shuffled = np.random.default_rng(0).permuted(np.tile(z, (4000, 1)), axis=1)
    null = (shuffled * (w @ shuffled.T).T).sum(axis=1) / (z @ z)
    found = fit.moran()
    assert found["I"] == pytest.approx(z @ (w @ z) / (z @ z))
    assert (found["I"] - found["expected"]) / found["z"] == pytest.approx(null.std(), rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_car_effect_matches_plain_pymc(family):
    data = make_squares(4, 3).eval("y = y + u")
    data, options = (data, {}) if family == "gaussian" else with_counts(data, family, size=1.5)
    scalars = {"sigma_w": pm.Gamma.dist(3, 4)} | (
        {} if options else {"sigma_y": pm.Gamma.dist(6, 4)}
    )
    priors = sdp.Priors(mu=pm.Normal.dist(0, 2), **scalars)
    fit = quick(
        sdp.SpatialRegression("y ~ x", data, kernel="car", priors=priors, **options), draws=800
    )
    w = graph.Graph.build_contiguity(data, rook=False).sparse.toarray()
    values, vectors = np.linalg.eigh(np.diag(w.sum(axis=1)) - w)
    with pm.Model() as plain:
        beta, phi = pm.Normal("beta", 0, 2, shape=2), pm.Uniform("phi", 0, 1)
        sds = pm.Gamma("sigma_w", 3, 4) / pt.sqrt(phi * values + 1 - phi)
        mean = beta[0] + beta[1] * data["x"].to_numpy()
        mean += (vectors * sds * pm.Normal("normals", shape=12)).sum(axis=1)
        if options:
            pm.Poisson("y", data["n"].to_numpy() * pt.exp(mean), observed=data["y"])
        else:
            pm.Normal("y", mean, pm.Gamma("sigma_y", 6, 4), observed=data["y"])
    assert_same_posterior(fit, plain, ["beta", "phi", *scalars])


@pytest.mark.system
@pytest.mark.parametrize("flags", [["--known", "side"], ["--units", "state", "--kernel", "car"]])
def test_the_command_takes_them(flags, tmp_path):
    DATA.to_file(path := tmp_path / "map.gpkg")
    short = ["--draws", "10", "--tune", "10", "--chains", "1", "--quiet", "--adjacency", "rook"]
    assert not main(["fit", str(path), "y ~ x", "--out", str(tmp_path / "out"), *flags, *short])
    assert {"places", "region"} & set(pd.read_csv(tmp_path / "out" / "clusters.csv"))
