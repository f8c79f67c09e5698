"""The compound step leaves the PyMC model's joint distribution alone, and wrong moves do not."""

from functools import cache

import numpy as np
import pymc as pm
import pytest

import spatialdp as sdp
from cases import PLANAR, make_tiny
from geweke import LIMIT, largest_z, on_points, prepared, prior_points, z_of_the_step
from spatialdp.covariance.latent import LatentFactor
from spatialdp.priors import spatial
from spatialdp.sampling import rounds, split_merge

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
        return prepared(sdp.ClusteredRegression("y ~ x + z", data, **options, **PLANAR))


def z_of_a_move(name, move, repeats=6, refresh=True):
    model, points, _ = case_of(name)
    target = model._sampler.target
    update = on_points(target, lambda state, rng: move(target, state, rng), refresh)
    return largest_z(model, points, update, repeats)


@pytest.mark.stack
def test_the_step_of_the_papers_model():
    assert z_of_the_step(case_of("dp"), repeats=2) < LIMIT


@pytest.mark.parametrize("name", ["dp", "vecchia"])
def test_nuts_and_the_jump(name):
    """The rest of a draw would soon make the others forget an error of theirs."""
    model, points, step = case_of(name)
    nuts = step.methods[0]
    assert largest_z(model, points, lambda point: nuts.step(point)[0], repeats=2) < LIMIT
    assert z_of_a_move(name, lambda _, *given: nuts.geometry.jump(*given), 3, False) < LIMIT


def test_split_merge_and_one_without_its_selection_term(monkeypatch):
    def move(target, state, rng):
        counts = target.partition.counts(state.labels, state.partition, rng)
        return split_merge.split_or_merge(target, state, counts, rng)

    for name in "dp", "spatial", "vecchia":
        assert z_of_a_move(name, move, 4) < LIMIT, name
    monkeypatch.setattr(split_merge, "_log_pair", lambda *arguments: 0.0)
    assert z_of_a_move("dp", move, 4) > LIMIT


def test_the_votes_and_their_parameters_and_an_update_that_sees_one_cluster():
    def move(target, state, rng, order):
        target.partition.update_given_labels(order(state.labels), state.partition, rng)

    assert z_of_a_move("spatial", lambda t, s, rng: rounds.run_rounds(t, s, 5, rng), 3) < LIMIT
    assert z_of_a_move("spatial", lambda *given: move(*given, np.copy)) < LIMIT
    assert z_of_a_move("spatial", lambda *given: move(*given, np.zeros_like)) > LIMIT


def test_rounds_and_ones_with_too_little_noise():
    def move(target, state, rng, error):
        state.theta = state.theta - np.array([error, 0, 0])
        rounds.run_rounds(target, state, 2, rng)
        state.theta = state.theta + np.array([error, 0, 0])

    assert z_of_a_move("dp", lambda *given: move(*given, 0.0), 3) < LIMIT
    assert z_of_a_move("dp", lambda *given: move(*given, 0.2), 3) > LIMIT


@pytest.mark.parametrize("name", ["spatial", "mfm", "priors", "vecchia"])
def test_the_step_and_the_plain_sweep(name):
    """That sweep is all that `conjugate=False` adds to PyMC's own NUTS."""

    def sweep(target, state, rng):
        rounds.sweep_labels_alone(target, state, rng)
        target.partition.update_discrete(state.labels, state.partition, rng)

    assert z_of_the_step(case_of(name), repeats=1 + (name == "vecchia")) < LIMIT
    assert z_of_a_move(name, sweep, 3, refresh=False) < LIMIT
    assert name != "priors" or case_of(name)[0].description.working_priors.sigma_y.floor > 0.5


def test_rounds_and_ones_in_which_the_effect_ignores_its_neighbours(monkeypatch):
    right = LatentFactor.condition_on_effect

    def wrong(self, residual, rng):
        effect = right(self, residual, rng)
        return effect._replace(innovations=0 * effect.innovations)

    def move(target, state, rng):
        rounds.run_rounds(target, state, 1, rng)

    assert z_of_a_move("vecchia", move) < LIMIT
    monkeypatch.setattr(LatentFactor, "condition_on_effect", wrong)
    assert z_of_a_move("vecchia", move) > LIMIT


def test_a_step_that_ignores_the_weights_fails():
    options = {"site": "site", "priors": sdp.Priors.paper(), **PLANAR}
    weighted, plain = (
        sdp.ClusteredRegression("y ~ x", make_tiny(8, 5), weights=weights, **options)
        for weights in ("weight", None)
    )
    assert z_of_the_step((plain, prior_points(weighted, 500), prepared(plain, 2)[2])) > LIMIT
