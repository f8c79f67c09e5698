"""On a graph and among units, the sampler leaves the PyMC model's joint distribution alone."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from libpysal import graph

import spatialdp as sdp
from cases import make_squares, plain_clusters, with_counts
from geweke import LIMIT, chain_of, prepared, z_of_a_move, z_of_the_step
from spatialdp.models import drifting
from spatialdp.sampling import schedule
from spatialdp.sampling.moves.partition import patches
from spatialdp.sampling.moves.regions import toggle
from toggles import toggle_twice

DATA = pd.DataFrame(make_squares(4, 2).drop(columns="geometry")).assign(state=list("abbcadcc"))
PAIRS = (0, 1), (1, 2), (2, 3), (0, 4), (1, 4), (5, 6)  # Two parts, and an island.
NEIGHBORS = {f"s{i}": [f"s{a + b - i}" for a, b in PAIRS if i in (a, b)] for i in range(8)}
GRAPH = graph.Graph.from_dicts(NEIGHBORS)
UNITS = sdp.Regions(3, seeds=2, units="state")
CASES = {
    "units": {"clustering": UNITS, "drift": True, "family": "t"},
    "poisson": {"clustering": sdp.Regions(3), "priors": sdp.Priors(mu=pm.Normal.dist(0, 0.5))},
    "known": {"clustering": sdp.Known("side")},
}


@cache
def case_of(name):
    data, more = with_counts(DATA, "poisson", size=2.0) if name == "poisson" else (DATA, {})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drifting, "_knots_for", lambda sites, terms: 4)
        model = plain_clusters("y ~ x", data, adjacency=GRAPH, **CASES[name], **more)
    return prepared(model, 600)


@pytest.mark.parametrize("choice", [sdp.Regions(2), sdp.Regions(2, seeds=2, units="state")])
def test_the_prior_of_the_labels_sums_to_one_and_keeps_units_whole(choice):
    model = plain_clusters("y ~ x", DATA, adjacency=GRAPH, clustering=choice)
    prior = model.description.partition
    state = prior.start(np.array([1, 1]), np.random.default_rng(0))
    every = np.array(list(product(range(2), repeat=8)))
    chances = np.exp([prior.log_chance(labels, state) for labels in every])
    assert chances.sum() == pytest.approx(1)
    whole = (every[:, [0, 1, 3, 3]] == every[:, [4, 2, 6, 7]]).all(axis=1)
    assert ((chances > 0) == (whole | (choice.units is None))).all()


def test_without_coordinates_islands_have_no_say_in_the_mainlands_labels():
    mainland = make_squares(6, 6)
    neighbors = dict(graph.Graph.build_contiguity(mainland).neighbors)
    given = graph.Graph.from_dicts(neighbors | {f"i{i}": [] for i in range(8)})
    data = pd.DataFrame(np.sin(np.arange(88)).reshape(44, 2) ** 3, given.unique_ids, ["y", "x"])
    model = plain_clusters("y ~ x", data, adjacency=given, clustering=sdp.Regions(2))
    prior = model.description.partition
    state = prior.start(np.array([1, 1]), np.random.default_rng(0))
    state.log_weights[:] = np.log(0.5)
    west, east = (np.append(mainland["u"] >= 3, [k] * 8).astype(np.int64) for k in (0, 1))
    assert prior.log_chance(west, state) == pytest.approx(prior.log_chance(east, state))


def test_a_patch_has_room_for_its_founders_unit():
    data = make_squares(20, 20).assign(state=lambda d: np.minimum(d["u"], 12))
    model = plain_clusters("y ~ x", data, clustering=sdp.Regions(units="state"))
    tuning = chain_of(model)[0].tuning
    founders, limits = tuning.founders.attempts(50, np.random.default_rng(0)).T
    assert (limits >= data.groupby("state")["x"].transform("size").to_numpy()[founders]).all()


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_the_whole_step(name, monkeypatch):
    case = case_of(name)
    few = schedule._effort(case[0]._sampler.target)._replace(cycles=1, jumps=1, latent_draws=1)
    few = few._replace(marginal_batches=min(few.marginal_batches, 1), sweeps=min(few.sweeps, 2))
    monkeypatch.setattr(schedule, "_effort", lambda target: few)
    assert z_of_the_step(case) < LIMIT


@pytest.mark.long
def test_patches_of_units_fail_under_another_prior(monkeypatch):
    case = case_of("units")
    prior = chain_of(case[0])[0].partition
    fresh = np.where(prior.fixed_votes.fresh > 0, 0.95, 0.0)
    monkeypatch.setattr(
        prior, "fixed_votes", prior.fixed_votes._replace(fresh=fresh.clip(prior.fixed_votes.fresh))
    )
    assert z_of_a_move(case, lambda chain: patches.move_marginal_patches(chain, 30)) > LIMIT


@pytest.mark.long
def test_toggles_of_units(monkeypatch):
    monkeypatch.setattr(toggle, "STEPS", 3)
    assert z_of_a_move(case_of("units"), toggle_twice, repeats=1) < LIMIT
