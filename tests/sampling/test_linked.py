"""The updates for families with a link leave the PyMC model's joint distribution alone."""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytest

import spatialdp as sdp
from cases import PLANAR, make_tiny, with_counts
from geweke import LIMIT, largest_z, on_points, prepared, z_of_the_step
from spatialdp.families.negative_binomial import NegativeBinomial
from spatialdp.sampling.linked import borders, corrected, effect, rounds
from spatialdp.sampling.linked.surrogate import Surrogate
from spatialdp.sampling.linked.target import LinkedTarget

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
    return prepared(sdp.ClusteredRegression(formula, data, clustering=clustering, **options))


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return case_of(request.param)


def z_of(case, name, repeats=3):
    model, points, step = case
    target, geometry = model._sampler.target, step.methods[0].geometry
    prior = target.partition
    moves = {
        "effect": lambda s, rng: effect.turn_effect(target, s, rng),
        "jump": geometry.jump,
        "walk": lambda s, rng: effect.walk(geometry, s, rng),
        "stretch": lambda s, rng: effect.stretch(target, s, rng),
        "family": lambda s, rng: effect.move_family(target, s, *target.family.keys, rng),
        "sweep": lambda s, rng: rounds.sweep_labels_alone(target, s, rng),
        "rounds": lambda s, rng: rounds.run_rounds(target, s, 3, rng),
        "joint": lambda s, rng: corrected.draw_jointly(target, s, rng),
        "borders": lambda s, rng: borders.move_borders(
            target, s, target.founders.tries(100, rng), rng
        ),
        "patches": lambda s, rng: corrected.move_patches(
            target, s, target.founders.tries(100, rng), rng
        ),
        "split-merge": lambda s, rng: corrected.split_or_merge(
            target, s, prior.counts(s.labels, s.partition, rng), rng
        ),
    }
    return largest_z(model, points, on_points(target, moves[name], refresh=True), repeats)


def test_compound_step(case, monkeypatch):
    monkeypatch.setattr(Surrogate, "walks", 2)
    gibbs = case[2].methods[1]
    monkeypatch.setattr(
        gibbs, "schedule", replace(gibbs.schedule, cycles=2, jumps=1, latent_draws=2)
    )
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
    monkeypatch.setattr(LinkedTarget, "remainder", lambda self, predictor: 0.0)
    assert z_of((case[0], case[1][:700], case[2]), name) > LIMIT


@pytest.mark.parametrize("case", ["poisson"], indirect=True)
def test_rounds_in_which_the_effect_ignores_its_neighbours_fail(case, monkeypatch):
    right = rounds.site_rows

    def wrong(target, state):
        rows = right(target, state)
        return rows._replace(effect=rows.effect._replace(innovations=rows.effect.innovations / 2))

    monkeypatch.setattr(rounds, "site_rows", wrong)
    assert z_of(case, "rounds", 1) > LIMIT


@pytest.mark.parametrize("case", ["negativebinomial"], indirect=True)
def test_a_dispersion_without_its_constant_fails(case, monkeypatch):
    monkeypatch.setattr(NegativeBinomial, "log_constant", lambda *given: np.zeros(1))
    assert z_of(case, "family", 1) > LIMIT
