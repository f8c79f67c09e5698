"""The updates for families with a link leave the PyMC model's joint distribution alone."""

from functools import cache

import numpy as np
import pymc as pm
import pytest

import spatialdp as sdp
from cases import PLANAR, make_tiny, plain_clusters, with_counts
from geweke import LIMIT, prepared, z_of_a_move, z_of_the_step
from spatialdp.families.negative_binomial import NegativeBinomial
from spatialdp.sampling import schedule
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.moves.field import effect, theta
from spatialdp.sampling.moves.partition import patches, split_merge, sweeps
from spatialdp.sampling.moves.regression.coefficients import draw_jointly
from spatialdp.sampling.proposals.following import patch_for
from spatialdp.sampling.proposals.patches import try_patches
from spatialdp.sampling.scores.link import link_score
from spatialdp.sampling.tuning.surrogate import Surrogate

pytestmark = pytest.mark.long
VECCHIA = {"approximation": "vecchia", "neighbors": 2}
CASES = {
    "poisson": ("poisson", sdp.Regions(4), {}),
    "negativebinomial": ("negativebinomial", sdp.DirichletProcess(4), VECCHIA),
    "bernoulli": ("bernoulli", sdp.FiniteMixture(4), {"kernel": "matern32"}),
    "binomial": ("binomial", sdp.SpatialClusters(4), {"kernel": "unity"}),
}


@cache
def case_of(name):
    family, clustering, options = CASES[name]
    data, own = with_counts(make_tiny(8, repeats=3), family, size=2.0)
    if family != "bernoulli":
        data.loc[2, ["y", "n"]] = 0  # A row that tells nothing.
    priors = sdp.Priors(mu=pm.Normal.dist(0, 0.7), sigma_w=pm.Gamma.dist(4, 4))
    options = options | own | {"site": "site", "shared": "z", "priors": priors, **PLANAR}
    formula = "y ~ x + z + offset(weight / 10)"
    return prepared(plain_clusters(formula, data, clustering=clustering, **options))


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return case_of(request.param)


def move_borders(chain):
    attempts, mixture = chain.tuning.founders.attempts(100, chain.rng), chain.mixture()
    try_patches(link_score(chain), mixture, patch_for(mixture), attempts, chain.rng)


MOVES = {
    "effect": effect.move_effect,
    "jump": theta.jump_theta,
    "walk": effect.walk,
    "stretch": effect.stretch,
    "family": effect.move_family,
    "sweep": sweeps.sweep_labels,
    "rounds": lambda chain: sweeps.run_sweeps(chain, 3),
    "joint": draw_jointly,
    "borders": move_borders,
    "patches": lambda chain: patches.move_link_patches(chain, 100),
    "split-merge": split_merge.split_or_merge,
}


def z_of(case, name, repeats=3):
    return z_of_a_move(case, MOVES[name], repeats)


def test_compound_step(case, monkeypatch):
    monkeypatch.setattr(Surrogate, "walks", 2)
    usual = schedule._effort(case[0]._sampler.target)
    fewer = {
        "cycles": 2,
        "jumps": 1,
        "latent_draws": 2,
        "marginal_batches": min(usual.marginal_batches, 2),
    }
    monkeypatch.setattr(schedule, "_effort", lambda target: usual._replace(**fewer))
    assert z_of_the_step(case) < LIMIT


@pytest.mark.parametrize(
    ("case", "name"),
    [
        *(("poisson", name) for name in ("effect", "borders", "patches", "rounds", "walk")),
        *(("negativebinomial", name) for name in ("family", "split-merge", "jump")),
        *(("bernoulli", name) for name in ("stretch", "sweep", "joint")),
    ],
    indirect=["case"],
)
def test_each_move(case, name):
    assert z_of(case, name) < LIMIT


@pytest.mark.parametrize(
    ("case", "name"),
    [
        ("poisson", "patches"),
        ("negativebinomial", "split-merge"),
        ("bernoulli", "joint"),
        ("binomial", "walk"),
    ],
    indirect=["case"],
)
def test_a_move_that_trusts_the_surrogate_fails(case, name, monkeypatch):
    monkeypatch.setattr(Chain, "remainder", lambda *given: 0.0)
    points = case[1] if name == "walk" else case[1][:700]
    assert z_of((case[0], points, case[2]), name) > LIMIT


@pytest.mark.parametrize("case", ["poisson"], indirect=True)
def test_rounds_in_which_the_effect_ignores_its_neighbours_fail(case, monkeypatch):
    def wrong(chain):
        rows = link_score(chain)
        return rows._replace(effect=rows.effect._replace(innovations=rows.effect.innovations / 2))

    monkeypatch.setattr(sweeps, "link_score", wrong)
    assert z_of(case, "rounds", 1) > LIMIT


@pytest.mark.parametrize("case", ["negativebinomial"], indirect=True)
def test_a_dispersion_without_its_constant_fails(case, monkeypatch):
    monkeypatch.setattr(NegativeBinomial, "log_constant", lambda *given: np.zeros(1))
    assert z_of(case, "family", 1) > LIMIT
