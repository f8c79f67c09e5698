"""`select=True`: each term is absent, shared or clustered."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import enumeration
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
from geweke import LIMIT, prepared, z_of_a_move, z_of_the_step
from spatialdp._compat import container, groups
from spatialdp.cli import main
from spatialdp.priors.selection import SelectingBase
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.moves.regression import selection

VECCHIA = {"approximation": "vecchia", "neighbors": 2}
CASES = {
    "gaussian": ("gaussian", {"clustering": sdp.DirichletProcess(4)}),
    "t": ("t", {"clustering": sdp.Regions(4), **VECCHIA}),
    "poisson": ("poisson", {"clustering": sdp.FiniteMixture(4), "keep": "x"}),
    "bernoulli": ("bernoulli", VECCHIA),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return case_of(request.param)


@cache
def case_of(name):
    family, options = CASES[name]
    data, own = make_tiny(8, repeats=3).assign(kind=[*"abc" * 3, *"ab"]), {"family": family}
    if family in ("poisson", "bernoulli"):
        data, own = with_counts(data, family, size=2.0)
        own["priors"] = sdp.Priors.paper(mu=pm.Normal.dist(0.2, 0.7), sigma_w=pm.Gamma.dist(4, 6))
    options = options | own | {"site": "site", "select": True, **PLANAR}
    if "clustering" not in options:
        return prepared(sdp.SpatialRegression("y ~ 0 + x + z", data, **options), 1000)
    return prepared(plain_clusters("y ~ x + z + kind", data, shared="z", **options), 1000)


def z_of_the_move(case):
    return z_of_a_move(case, selection.select_terms, refresh=False)


@pytest.mark.long
def test_the_step_keeps_the_joint_distribution(case):
    assert z_of_the_step(case) < LIMIT
    assert z_of_the_move(case) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("case", ["gaussian"], indirect=True)
@pytest.mark.parametrize("fault", ["evidence", "rates"])
def test_a_wrong_move_fails(case, fault, monkeypatch):
    right, chances = selection._Everything.log_evidence, SelectingBase.log_chances
    if fault == "evidence":
        monkeypatch.setattr(selection._Everything, "log_evidence", lambda *given: right(*given) / 2)
    else:
        monkeypatch.setattr(SelectingBase, "log_chances", lambda *given: chances(*given) / 2)
    assert z_of_the_move(case) > LIMIT


@pytest.mark.long
@pytest.mark.parametrize("case", ["poisson"], indirect=True)
def test_a_move_that_trusts_the_surrogate_fails(case, monkeypatch):
    monkeypatch.setattr(Chain, "remainder", lambda *given: 0.0)
    assert z_of_the_move(case) > LIMIT


@pytest.mark.long
def test_the_states_match_enumeration():
    data, partitions = make_tiny(5), enumeration.stick_breaking_law(5, 3)
    noise, process, spread = enumeration.scale_draws(data, power=12)
    products, law = [np.outer(data[name], data[name]) for name in "xz"], {}
    for states, (partition, chance) in product(product(range(3), repeat=2), partitions.items()):
        present, varies = np.count_nonzero(states), states.count(2)
        chance *= special.beta(1 + present, 3 - present) * special.beta(
            1 + varies, 1 + present - varies
        )
        same, covariances = np.equal.outer(partition, partition), noise * np.eye(5) + process
        for state, own in zip(states, products, strict=True):
            covariances = covariances + own * ((state > 0) + (state > 1) * spread * same)
        evidence = enumeration.evidence(data["y"].to_numpy(), covariances)
        law[states] = law.get(states, 0) + chance * evidence
    options = {"clustering": sdp.DirichletProcess(3), "priors": sdp.Priors.paper(), **PLANAR}
    fit = quick(plain_clusters("y ~ 0 + x + z", data, select=True, **options), draws=2000)
    total = sum(law.values())
    for states, mass in law.items():
        hits = (fit.idata["posterior"]["term_state"].to_numpy() == states).all(axis=2)
        assert abs(hits.mean() - mass[0] / total[0]) < 4.5 * mcse(hits) < 0.06
    enumeration.assert_cpo_matches(fit, np.log(total[0] / total[1:]))


def with_terms(data):
    """Beside `x`, `common` matters everywhere, and a factor and `idle` do not."""
    common, idle = np.random.default_rng(1).normal(size=(2, len(data)))
    kind = np.resize([*"abc"], len(data))
    return data.assign(y=data["y"] + common, common=1000 * common + 5000, idle=idle, kind=kind)


FORMULA = "y ~ x + common + idle + kind"


@pytest.fixture(scope="module")
def fit():
    model = plain_clusters(FORMULA, with_terms(make_grid(8)), clustering="regions", select=True)
    return quick(model, draws=150, tune=60)


def test_each_term_is_put_in_its_class(fit):
    table = fit.terms() > 0.5
    assert table.index.tolist() == ["Intercept", "x", "common", "idle", "kind"]
    assert table["p_matters"].tolist() == [True, True, True, False, False]
    assert table["p_varies"].tolist() == [False, True, False, False, False]
    absent = fit._posterior["term_state"][:, 4] == 0
    assert ((fit._posterior["beta"][:, :, 4:] == 0).all(axis=(1, 2)) == absent).all()
    assert fit.summary().sections["Terms"].equals(fit.terms())
    assert "worst indicator of a term" in fit.diagnostics().index
    assert len(fit.plot_terms().patches) == 15


def test_the_pymc_model_gives_the_stored_coefficients(fit):
    model, draw = fit.model.pymc_model, fit._posterior.at(7)
    given = {variable: draw[variable.name] for variable in model.free_RVs}
    beta = model["beta"].eval(given, on_unused_input="ignore", mode="FAST_COMPILE")
    np.testing.assert_allclose(beta, draw["beta"], atol=1e-9)


def test_contrasts_are_differences_draw_by_draw(fit):
    table, slopes = fit.contrasts(), fit.coefficients()["mean"].xs("x", level="term")
    found = table.loc[1, 2, "x"]
    assert found["mean"] == pytest.approx(slopes[1] - slopes[2])
    assert found["lower"] < 4 * np.sign(found["mean"]) < found["upper"]
    assert (found["p_sign"], found["supported"]) == (1, True)
    assert table.loc[1, 2, "common"]["p_sign"] <= fit.terms()["p_varies"]["common"]
    assert fit.contrasts(partition=np.ones(64, dtype=int)).empty


def test_places_of_unsure_sign_are_marked_and_keep_their_colour(fit):
    for term, marked in ("idle", [64]), ("common", []):
        plain, faded = (fit.plot_local_coefficients(term, fade=fade) for fade in (None, 0.95))
        shaded, *marks = faded.collections
        np.testing.assert_array_equal(shaded.get_facecolor(), plain.collections[0].get_facecolor())
        assert [len(mark.get_offsets()) for mark in marks] == marked


def test_a_fit_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    back, new = sdp.load(tmp_path / "fit.nc"), with_terms(make_grid(3))
    assert str(back.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(back.predict(new), fit.predict(new))
    assert "term_state" in back.sample_predictive(5)["prior"]


def test_when_no_term_varies_the_results_say_so():
    data = with_terms(make_grid(8).eval("y = y - (4 * east - 2) * x"))
    model = plain_clusters(FORMULA, data, select=True, keep="idle", shared="kind")
    fit = quick(model, draws=150)
    assert "of draws no term differs between places" in fit.summary().sections["Finding"][0]
    constant = (fit._posterior["term_state"] < 2).all(axis=1)
    assert (fit._posterior["n_clusters"][constant] == 1).all()
    assert (fit.terms()["p_matters"]["idle"], fit.terms()["p_varies"]["kind"]) == (1, 0)


@pytest.mark.parametrize("kind", ["Linear", "Spatial", "Clustered"])
@pytest.mark.parametrize("family", ["gaussian", "negativebinomial"])
def test_a_model_can_lose_every_term(kind, family):
    data = with_terms(make_grid(5)).assign(y=np.resize([1, 0, 2, 1, 1], 25), n=1.0)
    options = {"family": family, "select": True} | ({} if kind == "Linear" else VECCHIA)
    fit = quick(model_named(kind)("y ~ 0 + idle", data, **options), draws=30, tune=20)
    assert fit.terms()["p_matters"]["idle"] < 0.9
    assert np.isfinite(fit.lpml())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "x"}, "Pass that too"),
        ({"select": "x"}, "True or False"),
        ({"select": True, "keep": "z"}, "keep= names 'z'"),
        ({"select": True, "priors": sdp.Priors(mu=pm.Normal.dist(0, 1))}, "Priors.paper"),
    ],
)
def test_mistakes_are_named(grid, options, message):
    with pytest.raises(sdp.InputError, match=message):
        plain_clusters("y ~ x", grid, **options)


def test_terms_need_selection_and_contrasts_do_not(grid_fit):
    with pytest.raises(sdp.InputError, match="select=True"):
        grid_fit.terms()
    assert grid_fit.contrasts().loc[1, 2, "x"]["p_sign"] == 1


@pytest.mark.system
def test_the_command_selects(tmp_path):
    with_terms(make_grid(5)).to_file(tmp_path / "a.gpkg")
    short = ["--draws", "20", "--tune", "20", "--chains", "1", "--quiet", "--out", str(tmp_path)]
    assert (
        main(["fit", str(tmp_path / "a.gpkg"), FORMULA, "--select", "--keep", "idle", *short]) == 0
    )
    assert pd.read_csv(tmp_path / "terms.csv", index_col=0)["p_matters"]["idle"] == 1
    assert (tmp_path / "terms.png").exists()
    assert (tmp_path / "contrasts.csv").exists()


@pytest.mark.parametrize(
    ("formula", "term", "options"),
    [
        ("y ~ 0 + kind + year", "year", {}),
        ("y ~ year", "year", {"shared": "1"}),
        ("product ~ year * x", "year:x", {}),
        ("square ~ year + I(year**2)", "I(year**2)", {}),
    ],
)
def test_a_covariate_far_from_its_origin_keeps_its_effect(formula, term, options):
    data, rng = with_terms(make_grid(10)), np.random.default_rng([0, 1])  # Not the stream of x.
    t, noise = 5 * rng.normal(size=100), 0.5 * rng.normal(size=100)
    data = data.assign(year=2000 + t, y=10 + 0.2 * t + noise, square=0.2 * t**2 + noise)
    data["product"] = 0.2 * t * data["x"] + noise
    fit = quick(
        plain_clusters(formula, data, clustering="regions", select=True, **options),
        chains=1,
    )
    local, sd = (fit.local_coefficients(stat).iloc[:, -1] for stat in ("mean", "sd"))
    assert fit.terms()["p_matters"].iloc[[0, -1]].tolist() == [1, 1], term
    assert abs(local.mean() - 0.2) < 3.5 * sd.mean() < 0.1


def test_terms_that_take_turns_to_vary_are_not_called_constant(fit):
    datasets = {name: group.copy(deep=True) for name, group in groups(fit.idata).items()}
    draws = datasets["posterior"]
    draws["term_state"][:] = 1 + (np.arange(150)[:, None] % 5 == np.arange(5))
    draws["n_clusters"][:] = 2
    draws["labels"][:] = np.random.default_rng(0).integers(2, size=draws["labels"].shape)
    finding = type(fit)(fit.model, container(datasets)).summary().sections["Finding"][0]
    assert "One relationship" not in finding
    assert "no term differs" not in finding


def test_a_merged_pair_has_no_contrast_even_beside_a_stray_cluster(fit):
    datasets = {name: group.copy(deep=True) for name, group in groups(fit.idata).items()}
    datasets["posterior"]["labels"][:] = np.arange(64) == 63
    merged = type(fit)(fit.model, container(datasets))
    assert (merged.contrasts(partition=1 + np.arange(64) // 32)["mean"] == 0).all()
