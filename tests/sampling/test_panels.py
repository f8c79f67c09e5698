"""The updates of a panel leave the PyMC model's joint distribution alone, and wrong ones do not."""

from dataclasses import replace
from functools import cache

import pymc as pm
import pytest

import spatialdp as sdp
from cases import PLANAR, make_tiny, plain_clusters, with_counts
from geweke import LIMIT, chain_of, largest_z, prepared, z_of_a_move, z_of_the_step
from spatialdp import thresholds
from spatialdp.families.serial import Differences
from spatialdp.models import assembly, drifting
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.sampling.moves.field import levels
from spatialdp.sampling.moves.partition import patches
from spatialdp.sampling.moves.regions import toggle
from spatialdp.sampling.scores import within
from toggles import toggle_twice

pytestmark = pytest.mark.long

DATA = make_tiny(5).sample(15, replace=True, random_state=3, ignore_index=True)
DATA = DATA.assign(**make_tiny(15)[["y", "x", "z", "weight"]])
DATA["when"] = DATA.groupby("site").cumcount() + (DATA.index > 9) * 1.5
TIMED = {"site": "site", "time": "when", "clustering": sdp.Regions(3), "drift": "x"}
CASES = {
    "t": ("y ~ x", TIMED | {"family": "t", "noise": "z", "weights": "weight"}),
    "site effects": ("y ~ x + C(site)", TIMED | {"shared": "C(site)"}),
    "poisson": ("y ~ x", {"site": "site", "drift": True, "clustering": sdp.Regions(3)}),
}


@pytest.fixture(autouse=True)
def few_columns_are_held(monkeypatch):
    """For all of a test, as each new response makes a new target."""
    monkeypatch.setattr(thresholds, "MANY_SHARED_COLUMNS", 2)


@cache
def case_of(name):
    """The common coefficients' prior is narrow, so that it matters."""
    (formula, options), data = CASES[name], DATA
    if name == "poisson":
        data, more = with_counts(data, "poisson", size=2.0)
        options = options | more
    usual = assembly.with_drift

    def larger(working, chosen, typical, names):
        sd = ScalarPrior("Gamma", (3.0, 4 / typical))
        found = usual(working, chosen, typical, names)
        return replace(found, drift_sd=sd, drift_nugget=sd, sigma_site=found.sigma_site and sd)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drifting, "_knots_for", lambda sites, terms: 4)
        patch.setattr(assembly, "with_drift", larger)
        priors = sdp.Priors(mu=pm.Normal.dist(0, 0.15))
        case = prepared(plain_clusters(formula, data, priors=priors, **options, **PLANAR), 600)
    assert (chain_of(case[0])[0].target.site_effects is not None) == (name == "site effects")
    return case


@pytest.mark.parametrize("name", ["t", "site effects"])
def test_the_whole_step(name):
    assert z_of_the_step(case_of(name)) < LIMIT


def test_nuts_fails_if_differenced_rows_keep_their_weights(monkeypatch):
    model, points, step = case_of("t")
    monkeypatch.setattr(Differences, "factors", 1.0)
    assert largest_z(model, points[:400], lambda p: step.methods[0].step(p)[0], repeats=1) > LIMIT


@pytest.mark.parametrize("module", [levels, within])
def test_moves_that_shift_the_site_effects_and_ones_that_ignore_their_prior(module, monkeypatch):
    def move(chain):
        if module is within:
            return patches.move_marginal_patches(chain, 10)
        return levels.trade_with_site_effects(chain)

    assert z_of_a_move(case_of("site effects"), move) < LIMIT
    right = within.shifted
    monkeypatch.setattr(module, "shifted", lambda *given: (right(*given)[0], 0.0))
    assert z_of_a_move(case_of("site effects"), move) > LIMIT


def test_levels_under_a_link_and_ones_whose_sd_has_another_prior(monkeypatch):
    case = case_of("poisson")
    assert z_of_a_move(case, levels.rebalance_levels) < LIMIT
    drift = chain_of(case[0])[0].target.drift
    monkeypatch.setattr(drift, "nugget_priors", [ScalarPrior("Gamma", (1.0, 8.0))] * 2)
    assert z_of_a_move(case, levels.rebalance_levels) > LIMIT


@pytest.mark.parametrize("name", ["t", "site effects"])
def test_toggles(name, monkeypatch):
    monkeypatch.setattr(toggle, "STEPS", 3)
    assert z_of_a_move(case_of(name), toggle_twice, repeats=1) < LIMIT
