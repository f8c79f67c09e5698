"""The compound step leaves the PyMC model's joint distribution alone, and wrong moves do not."""

from functools import cache

import numpy as np
import pymc as pm
import pytest

import spatialdp as sdp
from cases import PLANAR, make_tiny, plain_clusters
from geweke import LIMIT, largest_z, prepared, prior_points, z_of_a_move, z_of_the_step
from spatialdp.covariance.vecchia_factor import VecchiaFactor
from spatialdp.priors import spatial
from spatialdp.sampling.moves.field.theta import jump_theta
from spatialdp.sampling.moves.partition import split_merge, sweeps, weights

pytestmark = pytest.mark.long

NOT_CONJUGATE = {
    "sigma_beta": pm.HalfNormal.dist(2),
    "alpha": pm.HalfNormal.dist(4),
    "mu": pm.Normal.dist(1, 2),
    "sigma_w": pm.Uniform.dist(0.2, 2),
}
CASES = {
    "dp": {},
    "spatial": {"clustering": sdp.SpatialClusters(4), "weights": "weight"},
    "mfm": {"clustering": sdp.FiniteMixture(4), "weights": "weight", "site": None},
    # With one neighbour to spare, its incomplete factor is inexact.
    "vecchia": {"approximation": "vecchia", "neighbors": 2, "weights": "weight"},
    "priors": {"priors": sdp.Priors(**NOT_CONJUGATE)},
}
"""Between them they have each prior on partitions, form of the covariance and kind of row."""


@cache
def case_of(name):
    options = {"site": "site", "shared": "z", "clustering": sdp.DirichletProcess(4)} | CASES[name]
    data = make_tiny(8, repeats=3 if options["site"] else 0)
    if name == "priors":
        data.loc[:7, "y"] = 0.0  # The ties give sigma_y a floor that binds.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spatial, "_SCATTER_SHIFT", 0)  # Otherwise eight sites would seldom vote.
        return prepared(plain_clusters("y ~ x + z", data, **options, **PLANAR))


def z_of(name, move, repeats=6, refresh=True):
    return z_of_a_move(case_of(name), move, repeats, refresh)


@pytest.mark.stack
def test_the_step_of_the_papers_model():
    assert z_of_the_step(case_of("dp"), repeats=2) < LIMIT


@pytest.mark.parametrize("name", ["dp", "vecchia"])
def test_nuts_and_the_jump(name):
    """The rest of a draw would soon make the others forget an error of theirs."""
    model, points, step = case_of(name)
    nuts = step.methods[0]
    assert largest_z(model, points, lambda point: nuts.step(point)[0], repeats=2) < LIMIT
    assert z_of(name, jump_theta, 3, False) < LIMIT


def test_split_merge_and_one_without_its_selection_term(monkeypatch):
    move = split_merge.split_or_merge
    for name in "dp", "spatial", "vecchia":
        assert z_of(name, move, 4) < LIMIT, name
    monkeypatch.setattr(split_merge, "_log_pair", lambda *arguments: 0.0)
    assert z_of("dp", move, 4) > LIMIT


def test_the_votes_and_their_parameters_and_an_update_that_sees_one_cluster():
    def move(chain, order):
        state = chain.state
        chain.partition.update_given_labels(order(state.labels), state.partition, chain.rng)

    assert z_of("spatial", lambda chain: sweeps.run_sweeps(chain, 5), 3) < LIMIT
    assert z_of("spatial", lambda chain: move(chain, np.copy)) < LIMIT
    assert z_of("spatial", lambda chain: move(chain, np.zeros_like)) > LIMIT


def test_rounds_and_ones_with_too_little_noise():
    def move(chain, error):
        chain.state.theta = chain.state.theta - np.array([error, 0, 0])
        sweeps.run_sweeps(chain, 2)
        chain.state.theta = chain.state.theta + np.array([error, 0, 0])

    assert z_of("dp", lambda chain: move(chain, 0.0), 3) < LIMIT
    assert z_of("dp", lambda chain: move(chain, 0.2), 3) > LIMIT


@pytest.mark.parametrize("name", ["spatial", "mfm", "priors", "vecchia"])
def test_the_step_and_the_plain_sweep(name):
    """That sweep is all that `conjugate=False` adds to PyMC's own NUTS."""

    def sweep(chain):
        sweeps.sweep_labels(chain)
        weights.update_discrete_parameters(chain)

    assert z_of_the_step(case_of(name), repeats=1 + (name == "vecchia")) < LIMIT
    assert z_of(name, sweep, 3, refresh=False) < LIMIT
    assert name != "priors" or case_of(name)[0].description.working_priors.sigma_y.floor > 0.5


def test_rounds_and_ones_in_which_the_effect_ignores_its_neighbours(monkeypatch):
    right = VecchiaFactor.condition_on_effect

    def wrong(self, residual, rng):
        effect = right(self, residual, rng)
        return effect._replace(innovations=0 * effect.innovations)

    def move(chain):
        sweeps.run_sweeps(chain, 1)

    assert z_of("vecchia", move) < LIMIT
    monkeypatch.setattr(VecchiaFactor, "condition_on_effect", wrong)
    assert z_of("vecchia", move) > LIMIT


def test_a_step_that_ignores_the_weights_fails():
    options = {"site": "site", "priors": sdp.Priors.paper(), **PLANAR}
    weighted, plain = (
        plain_clusters("y ~ x", make_tiny(8, 5), weights=weights, **options)
        for weights in ("weight", None)
    )
    assert z_of_the_step((plain, prior_points(weighted, 500), prepared(plain, 2)[2])) > LIMIT
