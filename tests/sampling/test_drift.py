"""The drift's updates leave the PyMC model's joint distribution alone, and wrong ones do not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytest

import spatialdp as sdp
from cases import PLANAR, make_tiny, plain_clusters, with_counts
from geweke import LIMIT, chain_of, largest_z, prepared, z_of_a_move, z_of_the_step
from spatialdp.families import normal
from spatialdp.families.noise_drift import NoiseDrift
from spatialdp.models import assembly, drifting
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.sampling.moves.field import drift, nugget, rebalancing, spectra, theta
from spatialdp.sampling.moves.regions import toggle
from spatialdp.sampling.moves.regression import latent
from spatialdp.sampling.scores.correction import Correction
from spatialdp.sampling.scores.theta import ThetaPosterior
from spatialdp.sampling.tuning.surrogate import Surrogate
from toggles import toggle_twice

pytestmark = pytest.mark.long

REGIONS = {"clustering": sdp.Regions(4), "drift": "x + z", "shared": "z", "site": "site"}
VECCHIA = {"approximation": "vecchia", "neighbors": 1}
OWN_PRIORS = sdp.Priors(
    drift_sd=pm.Uniform.dist(0.2, 1.5),
    drift_range=pm.InverseGamma.dist(3, 1),
    drift_smoothness=pm.Uniform.dist(0.5, 3),
    drift_nugget=pm.Uniform.dist(0.1, 0.8),
    sigma_site=pm.HalfNormal.dist(1),
    noise_drift_sd=pm.Uniform.dist(0.1, 1),
)
CASES = {
    "normal": REGIONS | {"weights": "weight"},
    "t": REGIONS | VECCHIA | {"family": "t", "noise": "z"},
    "poisson": REGIONS | {"priors": sdp.Priors(mu=pm.Normal.dist(0, 0.5))},
    "one row": VECCHIA | {"drift": True, "clustering": sdp.Regions(4), "family": "t", "noise": "z"},
    "no clusters": {"drift": True, "kernel": "unity"},
    "own priors": {"drift": True, "site": "site", "priors": OWN_PRIORS},
}


@cache
def case_of(name):
    """Five knots for eight sites, and a drift that is seldom small, so that it matters."""
    options, usual = CASES[name], assembly.with_drift
    data = make_tiny(8, repeats=3 * ("site" in options))
    if name == "own priors":  # One prior is then another for each term on the working scale.
        data["z"] *= 3
    if name == "poisson":
        data, more = with_counts(data, "poisson", size=2.0)
        options = options | more

    def larger(working, chosen, typical, names):
        sd = ScalarPrior("Gamma", (3.0, 4 / typical))
        found = usual(working, chosen, typical, names)
        if name == "own priors":
            return found
        of_noise = found.noise_drift_sd and ScalarPrior("Gamma", (3.0, 5.0))
        return replace(found, drift_sd=sd, drift_nugget=sd, noise_drift_sd=of_noise)

    kind = plain_clusters if "clustering" in options else sdp.SpatialRegression
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drifting, "_knots_for", lambda sites, terms: 5)
        patch.setattr(assembly, "with_drift", larger)
        return prepared(kind("y ~ x + z", data, **options, **PLANAR), 700)


def z_of(name, move, repeats=1):
    return z_of_a_move(case_of(name), move, repeats)


def a_round(monkeypatch, effort=20, holds_spectra=False):
    """With an anchor and a surrogate that are poor, so that corrections matter."""
    monkeypatch.setattr(drift, "_SMALL_EFFORT", effort)
    monkeypatch.setattr(drift, "_REGROUPINGS", 4)
    if holds_spectra:
        monkeypatch.setattr(drift, "move_spectra", lambda chain, _: (chain.state.spectra, 0.0))

    def move(chain):
        tuning, usual = chain.tuning, chain.tuning.surrogate
        tuning.anchor = 4 * np.cos(np.arange(8.0))
        if chain.target.linked:
            tuning.surrogate = Surrogate()
            tuning.surrogate.learn(chain.target.family, chain.state.latent, np.cos(np.arange(11.0)))
        drift.move_drift(chain)
        tuning.surrogate = usual  # The test's features go by the surrogate too.

    return move


@pytest.mark.parametrize("name", CASES)
def test_the_whole_step(name):
    assert z_of_the_step(case_of(name)) < LIMIT


def test_the_noises_drift_and_one_whose_sd_ignores_the_rows(monkeypatch):
    for name in "normal", "t":
        assert z_of(name, latent.draw_noise_drift, repeats=2) < LIMIT, name
    right = NoiseDrift.draw_sd
    monkeypatch.setattr(NoiseDrift, "draw_sd", lambda s, at, _, rng: right(s, at, lambda _: 0, rng))
    monkeypatch.setattr(normal, "draw_scales", lambda *given: None)
    assert z_of("normal", latent.draw_noise_drift, repeats=2) > LIMIT


def test_spectra_and_ones_that_ignore_the_other_terms(monkeypatch):
    assert z_of("no clusters", a_round(monkeypatch)) < LIMIT
    right = spectra._eliminate
    monkeypatch.setattr(spectra, "_eliminate", lambda s, at, prior: right(s, at, 1e6 * prior))
    assert z_of("no clusters", a_round(monkeypatch)) > LIMIT


def test_patches_and_ones_that_the_fields_do_not_follow(monkeypatch):
    move = a_round(monkeypatch, effort=60, holds_spectra=True)
    assert z_of("normal", move) < LIMIT
    knots = case_of("normal")[0].description.drift.knots
    monkeypatch.setattr(knots, "projection", np.zeros_like(knots.projection))
    assert z_of("normal", move) > LIMIT


def test_walks_of_the_range_and_ones_that_temper_its_density(monkeypatch):
    def move(chain):
        nugget.integrate_own_slopes(chain)
        theta.walk_range(chain)
        nugget.draw_own_slopes(chain)

    assert z_of("t", move, 2) < LIMIT
    right = ThetaPosterior.log_density
    monkeypatch.setattr(ThetaPosterior, "log_density", lambda *given: right(*given) / 3)
    assert z_of("t", move, 2) > LIMIT


def test_toggles_and_ones_that_omit_a_part_of_their_ratio(monkeypatch):
    monkeypatch.setattr(toggle, "STEPS", 3)
    for name in "t", "poisson":
        assert z_of(name, toggle_twice) < LIMIT, name
    shifted = toggle._shifted
    monkeypatch.setattr(toggle, "_shifted", lambda *given: (shifted(*given)[0], 0.0))
    assert z_of("t", toggle_twice) > LIMIT


@pytest.mark.parametrize("name", ["t", "poisson"])
def test_a_corrected_round_and_one_that_omits_the_correction(name, monkeypatch):
    move = a_round(monkeypatch, effort=10)
    assert z_of(name, move, repeats=2) < LIMIT
    monkeypatch.setattr(Correction, "_level", lambda self: -np.inf)
    assert z_of(name, move, repeats=2) > LIMIT


def test_a_round_without_the_own_slopes_and_one_that_draws_them_from_their_prior(monkeypatch):
    between, right = a_round(monkeypatch, 10, holds_spectra=True), nugget.filter_columns

    def move(chain):
        nugget.integrate_own_slopes(chain)
        between(chain)
        nugget.draw_own_slopes(chain)

    assert z_of("t", move) < LIMIT
    monkeypatch.setattr(nugget, "filter_columns", lambda kalman, errors: right(kalman, 0 * errors))
    assert z_of("t", move) > LIMIT


def test_the_nugget_and_one_that_ignores_the_remainder(monkeypatch):
    def with_a_poor_surrogate(chain):
        usual, chain.tuning.surrogate = chain.tuning.surrogate, Surrogate()
        chain.tuning.surrogate.learn(chain.target.family, chain.state.latent, np.full(11, 1.5))
        nugget.move_nuggets(chain)
        chain.tuning.surrogate = usual

    assert z_of("normal", nugget.move_nuggets, repeats=2) < LIMIT
    assert z_of("poisson", with_a_poor_surrogate, repeats=2) < LIMIT
    chain = chain_of(case_of("poisson")[0])[0]

    def surrogate(counts, predictor):
        return -chain.rows.row_weights * (chain.rows.response - predictor) ** 2 / 2

    monkeypatch.setattr(nugget, "log_likelihoods", surrogate)
    assert z_of("poisson", with_a_poor_surrogate, repeats=2) > LIMIT


def test_rebalancing_and_one_that_ignores_the_modes_evidence(monkeypatch):
    for name in "normal", "poisson":
        assert z_of(name, rebalancing.rebalance_slopes, repeats=2) < LIMIT, name
    monkeypatch.setattr(rebalancing, "log_evidence", lambda *given: 0.0)
    assert z_of("normal", rebalancing.rebalance_slopes, repeats=2) > LIMIT


@pytest.mark.parametrize("name", ["t", "one row"])
def test_nuts_on_the_rows_variances_and_one_without_their_prior(name, monkeypatch):
    model, points, step = case_of(name)

    def move(point):
        return step.methods[0].step(point)[0]

    assert largest_z(model, points[:400], move, repeats=1) < LIMIT
    log_prior = model.description.hyperparameters.log_prior
    monkeypatch.setattr(ThetaPosterior, "_log_prior", lambda self, at: log_prior(at[:3])[0])
    assert largest_z(model, points, move, repeats=2) > LIMIT
