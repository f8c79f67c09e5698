"""Each update, and the whole compound step, leaves the PyMC model's joint distribution alone."""

import numpy as np
import pymc as pm
import pytest

import spatialdp as sdp
from cases import PLANAR, make_tiny
from geweke import LIMIT, largest_z, on_points, prepared, prior_points
from spatialdp.covariance.latent import LatentFactor
from spatialdp.priors import spatial
from spatialdp.sampling import rounds, split_merge
from spatialdp.sampling.joint import draw_jointly

pytestmark = pytest.mark.long


def case_for(clustering, **options):
    options |= {"site": "site", "shared": "z", "clustering": clustering}
    return prepared(
        sdp.ClusteredRegression("y ~ x + z", make_tiny(8, repeats=3), **options, **PLANAR)
    )


@pytest.fixture(scope="module")
def case():
    return case_for(sdp.DirichletProcess(4))


@pytest.fixture(scope="module", params=["dp", "spatial", "mfm", "vecchia"])
def any_case(request, case):
    if request.param == "vecchia":  # With one neighbour to spare, its incomplete factor is inexact.
        return case_for(sdp.DirichletProcess(4), approximation="vecchia", neighbors=2)
    others = {"spatial": sdp.SpatialClusters(4), "mfm": sdp.FiniteMixture(4)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spatial, "_SCATTER_SHIFT", 0)  # Otherwise eight sites would seldom vote.
        return case if request.param == "dp" else case_for(others[request.param])


def test_compound_step(any_case):
    model, points, step = any_case
    assert largest_z(model, points, lambda point: step.step(point)[0], repeats=2) < LIMIT


@pytest.mark.parametrize("any_case", ["dp", "vecchia"], indirect=True)
def test_nuts(any_case):
    model, points, step = any_case
    assert largest_z(model, points, lambda point: step.methods[0].step(point)[0]) < LIMIT


@pytest.mark.parametrize("any_case", ["dp", "vecchia"], indirect=True)
def test_covariance_jump(any_case):
    model, points, step = any_case
    assert (
        largest_z(model, points, on_points(model._sampler.target, step.methods[0].geometry.jump))
        < LIMIT
    )


def test_plain_label_sweep(any_case):
    model, points, _ = any_case

    def sweep(state, rng):
        rounds.sweep_labels_alone(model._sampler.target, state, rng)
        model._sampler.target.partition.update_discrete(state.labels, state.partition, rng)

    assert largest_z(model, points, on_points(model._sampler.target, sweep)) < LIMIT


MOVES = {
    "partition prior": lambda target, state, rng: target.partition.update_given_labels(
        state.labels, state.partition, rng
    ),
    "rounds": lambda target, state, rng: rounds.run_rounds(target, state, 5, rng),
    "joint": draw_jointly,
    "split-merge": lambda target, state, rng: split_merge.split_or_merge(
        target, state, target.partition.counts(state.labels, state.partition, rng), rng
    ),
}


@pytest.mark.parametrize("name", MOVES)
def test_collapsed_move(any_case, name):
    model, points, _ = any_case
    update = on_points(
        model._sampler.target, lambda s, rng: MOVES[name](model._sampler.target, s, rng), True
    )
    assert largest_z(model, points, update, repeats=6) < LIMIT


def test_a_split_merge_without_its_selection_term_fails(case, monkeypatch):
    model, points, _ = case
    monkeypatch.setattr(split_merge, "_log_pair", lambda *arguments: 0.0)
    update = on_points(
        model._sampler.target, lambda s, r: MOVES["split-merge"](model._sampler.target, s, r), True
    )
    assert largest_z(model, points, update, repeats=6) > LIMIT


def test_rounds_with_too_little_noise_fail(case):
    model, points, _ = case

    def wrong(state, rng):
        state.theta = state.theta - np.array([0.2, 0, 0])
        rounds.run_rounds(model._sampler.target, state, 2, rng)
        state.theta = state.theta + np.array([0.2, 0, 0])

    assert largest_z(model, points, on_points(model._sampler.target, wrong, True)) > LIMIT


@pytest.mark.parametrize("any_case", ["vecchia"], indirect=True)
def test_rounds_in_which_the_effect_ignores_its_neighbours_fail(any_case, monkeypatch):
    model, points, _ = any_case
    right = LatentFactor.condition_on_effect

    def wrong(self, residual, rng):
        effect = right(self, residual, rng)
        return effect._replace(innovations=0 * effect.innovations)

    monkeypatch.setattr(LatentFactor, "condition_on_effect", wrong)
    update = on_points(
        model._sampler.target, lambda s, r: rounds.run_rounds(model._sampler.target, s, 1, r), True
    )
    assert largest_z(model, points, update, repeats=6) > LIMIT


def test_the_step_respects_a_floor_that_binds():
    data = make_tiny(8, repeats=3)
    data.loc[:7, "y"] = 0.0
    model, points, step = prepared(
        sdp.ClusteredRegression(
            "y ~ x", data, site="site", clustering=sdp.DirichletProcess(4), **PLANAR
        )
    )
    assert model.description.working_priors.sigma_y.floor > 0.5
    assert largest_z(model, points, lambda point: step.step(point)[0], repeats=2) < LIMIT


@pytest.mark.parametrize("approximation", ["exact", "vecchia"])
@pytest.mark.parametrize("repeats", [0, 5], ids=["one row a site", "site="])
def test_the_step_with_weights(repeats, approximation):
    options = {"weights": "weight", "shared": "z", "approximation": approximation, "neighbors": 2}
    options |= {"site": "site"} if repeats else {}
    model = sdp.ClusteredRegression(
        "y ~ x + z", make_tiny(8, repeats), clustering=sdp.DirichletProcess(4), **options, **PLANAR
    )
    model, points, step = prepared(model)
    assert largest_z(model, points, lambda point: step.step(point)[0], repeats=2) < LIMIT


def test_a_step_that_ignores_the_weights_fails():
    weighted, plain = (
        sdp.ClusteredRegression(
            "y ~ x",
            make_tiny(8, 5),
            site="site",
            weights=weights,
            priors=sdp.Priors.paper(),
            **PLANAR,
        )
        for weights in ("weight", None)
    )
    step = prepared(plain, 2)[2]
    assert (
        largest_z(plain, prior_points(weighted, 500), lambda point: step.step(point)[0], repeats=2)
        > LIMIT
    )


def test_the_step_with_a_prior_on_sigma_beta_that_is_not_conjugate():
    priors = sdp.Priors(
        sigma_beta=pm.HalfNormal.dist(2), mu=pm.Normal.dist(1, 2), sigma_w=pm.Uniform.dist(0.2, 2)
    )
    options = {"shared": "z", "clustering": sdp.DirichletProcess(4), "priors": priors, **PLANAR}
    model, points, step = prepared(sdp.ClusteredRegression("y ~ x + z", make_tiny(8), **options))
    assert largest_z(model, points, lambda point: step.step(point)[0], repeats=2) < LIMIT
