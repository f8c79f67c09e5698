"""Moves of whole patches, and the whole step under the prior of regions, by Geweke's test."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse, stats

import spatialdp as sdp
from cases import PLANAR, make_tiny
from geweke import LIMIT, largest_z, on_points, prepared, z_of_the_step
from spatialdp import thresholds
from spatialdp.covariance.latent import LatentFactor
from spatialdp.priors.votes import chance_of_label, follow_change, tally_for
from spatialdp.sampling import (
    evidence,
    following,
    marginal_patches,
    patch_rounds,
    patches,
    products,
    regroup,
)
from spatialdp.sampling.memory import Mixture
from spatialdp.simulation import FORMULA, simulate


def model_of(**options):
    options |= {"site": "site", "shared": "z", "weights": "weight", **PLANAR}
    data = make_tiny(14, repeats=3)
    return sdp.ClusteredRegression("y ~ x + z", data, clustering=sdp.Regions(4), **options)


@pytest.fixture(scope="module", params=["exact", "vecchia"])
def case(request):
    return case_of(request.param)


@cache
def case_of(form):
    """The schedule is that of a larger map, which has every move. Only Vecchia's has t noise."""
    options = {"family": "t", "noise": "x"} if form == "vecchia" else {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(thresholds, "FEW_SITES", 0)
        return prepared(model_of(approximation=form, neighbors=2, **options), 1000)


def on_a_state(model, move):
    target = model._sampler.target

    def moved(state, rng):
        move(target, state, target.founders.tries(200, rng), rng)

    return on_points(target, moved, refresh=True)


def regroups(regroup_once):
    def move(target, state, tries, rng):
        rows, memory = (
            patches.rows_given_effect(target, state, rng),
            patches.patches_for(target, state),
        )
        sums, mu, grouping = memory.evidence, state.base.mu, target.likelihood
        precisions = grouping.row_weights[grouping.order] / target.hyperparameters.noise(
            state.theta
        )
        evidence.fill(sums, rows, precisions, mu, state.labels)
        mixture = Mixture(state.labels, state.beta, state.partition.log_weights, sums.counts)
        for _ in range(30):
            regroup_once(memory, mixture, rng)
        evidence.draw_coefficients(sums, mu, state.beta, False, rng)

    return move


MOVES = {
    "marginal": marginal_patches.move_patches,
    "given the effect": patches.move_patches_given_effect,
    "rounds": lambda target, state, tries, rng: patch_rounds.run_patch_rounds(
        target, state, tries, 5, rng
    ),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "name"),
    [("exact", "marginal"), ("vecchia", "rounds"), ("vecchia", "given the effect")],
    indirect=["case"],
)
def test_patches(case, name):
    model, points, _ = case
    assert largest_z(model, points, on_a_state(model, MOVES[name])) < LIMIT


@pytest.mark.long
def test_compound_step(case):
    assert case[2].methods[1].schedule.patching.batches
    assert z_of_the_step(case) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("case", ["exact"], indirect=True)
def test_regrouping_and_one_that_forgets_the_prior(case, monkeypatch):
    model, points, _ = case
    assert largest_z(model, points, on_a_state(model, regroups(regroup.regroup))) < LIMIT
    monkeypatch.setattr(regroup, "_prior_ratio", lambda *arguments: 0.0)
    monkeypatch.setattr(regroup, "propose_regrouping", regroup.propose_regrouping.py_func)
    assert (
        largest_z(model, points[:300], on_a_state(model, regroups(regroup.regroup.py_func))) > LIMIT
    )


@pytest.mark.long
@pytest.mark.parametrize("case", ["vecchia"], indirect=True)
def test_a_poor_approximate_precision_is_corrected(case, monkeypatch):
    (model, points, _), right = case, LatentFactor.sparse.func
    poor = property(lambda self: right(self)._replace(values=0.3 * right(self).values))
    monkeypatch.setattr(LatentFactor, "sparse", poor)

    def anchored(target, state, tries, rng):
        target.anchor = np.linspace(-1, 1, 14)
        marginal_patches.move_patches(target, state, tries[:6], rng)

    assert largest_z(model, points, on_a_state(model, anchored)) < LIMIT
    monkeypatch.setattr(marginal_patches, "_omitted", lambda *arguments: 0.0)
    assert largest_z(model, points, on_a_state(model, anchored)) > LIMIT


@pytest.mark.long
@pytest.mark.parametrize("case", ["exact"], indirect=True)
def test_patches_that_not_all_later_sites_follow_fail(case, monkeypatch):
    model, points, _ = case
    partition = model._sampler.target.partition
    votes = partition.votes(None)
    monkeypatch.setattr(partition, "fixed_votes", votes._replace(start=0 * votes.start))
    assert largest_z(model, points, on_a_state(model, marginal_patches.move_patches)) > LIMIT


@pytest.fixture(scope="module")
def large():
    """More sites than one word of the queue's upper level holds, and three rows at some."""
    data = simulate("regional", "weak", sites=1200, random_seed=0).assign(site=range(1200))
    data = data.iloc[np.r_[:1200, :50, :50]].assign(y=lambda d: d["y"] + np.arange(1300) % 3)
    model = sdp.ClusteredRegression(FORMULA, data, site="site", clustering="regions")
    target = model._sampler.target
    return target, target.read(model._sampler.starts(np.random.SeedSequence(0), 1)[0])


def test_the_products_after_many_moves_are_those_of_the_plain_formula(large):
    (target, state), rng = large, np.random.default_rng(0)
    rows, near = target.likelihood.rows(state.shared, 2.0), target.factor(state.theta).sparse
    q, before = sparse.csr_array(near[::-1]), state.labels.copy()
    model, tries = products.Quadratic(rows, near, q @ rows.y), target.founders.tries(100, rng)
    sums = marginal_patches.try_under(model, target, state, tries, rng)
    assert np.mean(state.labels != before) > 0.3

    def design(x, labels):
        return (np.eye(50)[labels][:, :, None] * x[:, None]).reshape(len(x), -1)

    z = design(rows.x, state.labels)
    within = design(rows.within_x, state.labels.repeat(np.diff(rows.start)))
    hessian = z.T @ (q @ z) + within.T @ within
    gradient = z.T @ (q @ rows.y) + within.T @ rows.within_y - hessian @ state.beta.ravel()
    kept = sums.hessian.transpose(0, 2, 1, 3).reshape(hessian.shape)
    np.testing.assert_allclose(kept, hessian, atol=1e-8)
    np.testing.assert_allclose(sums.gradient.ravel(), gradient, atol=1e-7)
    np.testing.assert_array_equal(sums.counts, np.bincount(state.labels, minlength=50))


def test_the_evidence_after_many_moves_is_that_of_the_plain_formula(large):
    (target, state), rng = large, np.random.default_rng(0)
    rows, precisions = patches.rows_given_effect(target, state, rng), rng.gamma(0.5, size=1300)
    memory, before, base = patches.patches_for(target, state), state.labels.copy(), state.base
    evidence.fill(memory.evidence, rows, precisions, base.mu, state.labels)
    patches.try_patches(memory, target.founders.tries(100, rng), rng)
    assert np.mean(state.labels != before) > 0.1
    labels, found = state.labels.repeat(np.diff(rows.start)), memory.evidence
    np.testing.assert_array_equal(found.counts, np.bincount(state.labels, minlength=50))
    empty = found.logs[found.counts == 0]
    np.testing.assert_allclose(empty, -np.log(base.precision).sum() / 2)
    for k in np.unique(labels):
        x, y, w = (values[labels == k] for values in (rows.within_x, rows.within_y, precisions))
        covariance = stats.Covariance.from_cholesky(
            np.linalg.cholesky((x / base.precision) @ x.T + np.diag(1 / w))
        )
        plain = stats.multivariate_normal(x @ base.mu, covariance).logpdf(y)
        assert found.logs[k] - empty[0] + np.log(w / (2 * np.pi)).sum() / 2 == pytest.approx(plain)


def test_tuning_sends_the_tries_to_borders_between_clusters_that_differ(large):
    (target, _), rng = large, np.random.default_rng(0)
    founders, neighbors = target.founders, target.partition.fixed_votes.neighbors
    labels = np.digitize(np.argsort(np.argsort(target.covariance.sites.points[:, 0])), [400, 800])
    theirs = labels[neighbors]
    sharp = (theirs + labels[:, None] == 1).any(axis=1)
    faint = (theirs + labels[:, None] == 3).any(axis=1)

    def rates():
        counts = np.bincount(founders.tries(10_000, rng)[:, 0], minlength=1200)
        return counts[sharp].mean() / counts[faint].mean(), counts.min()

    founders.learn(labels, np.array([[0.0], [1.0], [1.01]]))
    assert rates()[0] > 5
    assert rates()[1] > 0
    target.reset()
    assert rates()[0] < 2


def test_with_every_earlier_neighbour_the_approximate_precision_is_exact():
    target = (model := model_of(approximation="vecchia", neighbors=13))._sampler.target
    factor = target.factor(
        target.read(model._sampler.starts(np.random.SeedSequence(0), 1)[0]).theta
    )
    exact = np.array([factor.solve(column) for column in np.eye(14)])
    np.testing.assert_allclose(sparse.csr_array(factor.sparse[::-1]).toarray(), exact, atol=1e-4)


def test_a_patch_over_its_limit_leaves_no_trace(large):
    target, state = large
    votes, tally = target.partition.votes(None), tally_for(state.partition.log_weights)
    patch, labels = following.patch_for(state.labels, votes), state.labels.copy()

    def follow(limit):
        patch.labels[founder := patch.queue.order[3]] = 49
        return following.follow(
            labels, patch, founder, limit, votes, tally, np.random.default_rng(0)
        )

    moved = follow(1200)
    assert (np.diff(votes.rank[patch.moved[:moved]]) > 0).all()
    assert votes.rank[patch.moved[moved - 1]] > 1024
    following.settle(labels, patch, moved, False)
    assert follow(moved - 1) == follow(moved // 2) == 0
    assert (patch.labels == state.labels).all()
    assert not patch.queue.words.any()
    assert follow(moved) == moved


@pytest.mark.parametrize(
    "around", [[[0, 1, 2, 0, 1, 3], [1, 2, 2, 3, 1, 0]], [[0, 1, 0, 0, 1, 0], [1, 1, 0, 1, 0, 1]]]
)
def test_following_a_change_is_reversible(around):
    votes, rng = model_of().description.partition.votes(None), np.random.default_rng(0)
    site, tally = votes.rank.argmax(), tally_for(np.log([0.1, 0.2, 0.3, 0.4]))
    sides, flows, count = np.zeros((2, 14), dtype=int), np.zeros((2, 4, 4)), 3000
    sides[:, votes.neighbors[site]] = around
    for flow, (old, new) in zip(flows, (sides, sides[::-1]), strict=True):
        for k in range(4):
            old[site] = k
            drawn = [follow_change(old, new, votes, site, tally, rng) for _ in range(count)]
            flow[k] = chance_of_label(old, votes, site, tally) * np.bincount(drawn, minlength=4)
    assert flows.sum() == pytest.approx(2 * count)
    assert flows[0].trace() < 0.8 * count
    assert (np.abs(flows[0] - flows[1].T) <= 4.5 * np.sqrt(flows[0] + flows[1].T)).all()
