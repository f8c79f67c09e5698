"""Moves of whole patches, and the whole step under the prior of regions, by Geweke's test."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse, stats

import spatialdp as sdp
from cases import PLANAR, make_tiny, plain_clusters
from geweke import LIMIT, prepared, z_of_a_move, z_of_the_step
from spatialdp import thresholds
from spatialdp.covariance.vecchia_factor import VecchiaFactor
from spatialdp.priors.votes import chance_of_label, follow_change, tally_for
from spatialdp.sampling.moves.partition import patches
from spatialdp.sampling.proposals import following, regrouping
from spatialdp.sampling.proposals.patches import REGROUP, try_patches
from spatialdp.sampling.scores import collapsed
from spatialdp.sampling.scores.correction import Correction
from spatialdp.sampling.scores.equations import Equations, Regression
from spatialdp.sampling.scores.marginal import marginal_score
from spatialdp.sampling.tuning import Tuning
from spatialdp.simulation import FORMULA, simulate


def model_of(**options):
    options |= {"site": "site", "shared": "z", "weights": "weight", **PLANAR}
    data = make_tiny(14, repeats=3)
    return plain_clusters("y ~ x + z", data, clustering=sdp.Regions(4), **options)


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


def given_the_effect(chain, attempts, loop=try_patches):
    score = collapsed.collapsed_score(mixture := chain.mixture())
    collapsed.fill(score, collapsed.rows_given_effect(chain), mixture)
    loop(score, mixture, following.patch_for(mixture), attempts, chain.rng)
    collapsed.draw_coefficients(score, mixture, False, chain.rng)


MOVES = {
    "marginal": lambda chain: patches.move_marginal_patches(chain, 200),
    "given the effect": lambda c: given_the_effect(c, c.tuning.founders.attempts(200, c.rng)),
    "rounds": lambda chain: patches.run_patch_rounds(chain, 5, 200),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "name"),
    [("exact", "marginal"), ("vecchia", "rounds"), ("vecchia", "given the effect")],
    indirect=["case"],
)
def test_patches(case, name):
    assert z_of_a_move(case, MOVES[name]) < LIMIT


@pytest.mark.long
def test_compound_step(case, monkeypatch):
    monkeypatch.setattr(thresholds, "FEW_SITES", 0)
    assert "accept_marginal_patches" in case[2].methods[1].stats_dtypes_shapes
    assert z_of_the_step(case) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("case", ["exact"], indirect=True)
def test_regrouping_and_one_that_forgets_the_prior(case, monkeypatch):
    (model, points, _), attempts = case, np.full((30, 2), REGROUP)
    assert z_of_a_move(case, lambda chain: given_the_effect(chain, attempts)) < LIMIT
    monkeypatch.setattr(regrouping, "_prior_ratio", lambda *arguments: 0.0)

    monkeypatch.setattr(regrouping, "math", np)  # Its log takes 0, as the compiled one does.

    def uncompiled(chain):
        with np.errstate(divide="ignore"):
            given_the_effect(chain, attempts, try_patches.py_func)

    assert z_of_a_move((model, points[:300]), uncompiled, repeats=1) > LIMIT


@pytest.mark.long
@pytest.mark.parametrize("case", ["vecchia"], indirect=True)
@pytest.mark.parametrize("factor", [0.3, 4.0])
def test_a_poor_approximate_precision_is_corrected(case, factor, monkeypatch):
    """One that is too high also has its anchor shifted."""
    right = VecchiaFactor.sparse.func
    poor = property(lambda self: right(self)._replace(values=factor * right(self).values))
    monkeypatch.setattr(VecchiaFactor, "sparse", poor)
    every = (founders := type(case[2].methods[1].tuning.founders)).attempts
    monkeypatch.setattr(founders, "attempts", lambda *given: every(*given)[:6])

    def anchored(chain):
        chain.tuning.anchor = np.linspace(-1, 1, 14)
        patches.move_marginal_patches(chain, 200)

    assert z_of_a_move(case, anchored) < LIMIT
    monkeypatch.setattr(Correction, "_level", lambda self: -np.inf)
    assert z_of_a_move(case, anchored) > LIMIT


@pytest.mark.long
@pytest.mark.parametrize("case", ["exact"], indirect=True)
def test_patches_that_not_all_later_sites_follow_fail(case, monkeypatch):
    partition = case[0]._sampler.target.partition
    votes = partition.votes(None)
    monkeypatch.setattr(partition, "fixed_votes", votes._replace(start=0 * votes.start))
    assert z_of_a_move(case, MOVES["marginal"]) > LIMIT


def chain_at_the_start(model):
    start = model._sampler.starts(np.random.SeedSequence(0), 1)[0]
    return model._sampler.chain(start, np.random.default_rng(0))


@pytest.fixture
def large():
    """More sites than one word of the queue's upper level holds, and three rows at some."""
    data = simulate("regional", "weak", sites=1200, random_seed=0).assign(site=range(1200))
    data = data.iloc[np.r_[:1200, :50, :50]].assign(y=lambda d: d["y"] + np.arange(1300) % 3)
    model = plain_clusters(FORMULA, data, site="site", clustering="regions")
    return chain_at_the_start(model)


def test_the_products_after_many_moves_are_those_of_the_plain_formula(large):
    state, near, before = large.state, large.factor.sparse, large.state.labels.copy()
    score = marginal_score(Equations(Regression(large, near), state.labels), state)
    attempts, mixture = large.tuning.founders.attempts(600, large.rng), large.mixture()
    try_patches(score, mixture, following.patch_for(mixture), attempts, large.rng)
    assert np.mean(state.labels != before) > 0.3

    units, p = large.likelihood.units(large.noise), state.beta.shape[1]
    within = state.labels[large.likelihood.site_of_unit, None] == score.component
    z = (within[:, :, None] * units[:, None, :p]).reshape(len(units), -1)
    q = sparse.block_diag([sparse.csr_array(near[::-1]), sparse.eye_array(1300)])
    np.testing.assert_allclose(score.products[1 + p :, 1 + p :], z.T @ (q @ z), atol=1e-8)
    left = units[:, -1] - units[:, :p] @ state.base.mu
    np.testing.assert_allclose(score.products[1 + p :, 0], z.T @ (q @ left), atol=1e-7)
    np.testing.assert_array_equal(mixture.counts, np.bincount(state.labels, minlength=50))
    assert sorted(score.component[score.component >= 0]) == sorted(set(state.labels))


def test_the_evidence_after_many_moves_is_that_of_the_plain_formula(large):
    state, rng, mixture = large.state, large.rng, large.mixture()
    rows = collapsed.rows_given_effect(large)._replace(precisions=rng.gamma(0.5, size=1300))
    score, before, base = collapsed.collapsed_score(mixture), state.labels.copy(), state.base
    collapsed.fill(score, rows, mixture)
    attempts = large.tuning.founders.attempts(100, rng)
    try_patches(score, mixture, following.patch_for(mixture), attempts, rng)
    assert np.mean(state.labels != before) > 0.1
    labels = state.labels[large.design.site_of_row]
    np.testing.assert_array_equal(mixture.counts, np.bincount(state.labels, minlength=50))
    empty = score.logs[:50][mixture.counts == 0]
    np.testing.assert_allclose(empty, -np.log(base.precision).sum() / 2)
    for k in np.unique(labels):
        x, y, w = (values[labels == k] for values in rows[:3])
        covariance = stats.Covariance.from_cholesky(
            np.linalg.cholesky((x / base.precision) @ x.T + np.diag(1 / w))
        )
        plain = stats.multivariate_normal(x @ base.mu, covariance).logpdf(y)
        plain -= stats.norm.logpdf(y, x @ base.mu, w**-0.5).sum()
        assert score.logs[k] - empty[0] == pytest.approx(plain)


def test_tuning_sends_the_attempts_to_borders_between_clusters_that_differ(large):
    target, rng = large.target, np.random.default_rng(0)
    founders, neighbors = Tuning(target, 0).founders, target.partition.fixed_votes.neighbors
    labels = np.digitize(np.argsort(np.argsort(target.covariance.sites.points[:, 0])), [400, 800])
    theirs = labels[neighbors]
    sharp = (theirs + labels[:, None] == 1).any(axis=1)
    faint = (theirs + labels[:, None] == 3).any(axis=1)

    def rates():
        counts = np.bincount(founders.attempts(10_000, rng)[:, 0], minlength=1200)
        return counts[sharp].mean() / counts[faint].mean(), counts.min()

    assert rates()[0] < 2
    founders.learn(labels, np.array([[0.0], [1.0], [1.01]]))
    assert rates()[0] > 5
    assert rates()[1] > 0


def test_with_every_earlier_neighbour_the_approximate_precision_is_exact():
    factor = chain_at_the_start(model_of(approximation="vecchia", neighbors=13)).factor
    exact = np.array([factor.solve(column) for column in np.eye(14)])
    np.testing.assert_allclose(sparse.csr_array(factor.sparse[::-1]).toarray(), exact, atol=1e-4)


def test_a_patch_over_its_limit_leaves_no_trace(large):
    mixture = large.mixture()
    patch, rank = following.patch_for(mixture), mixture.votes.rank

    def follow(limit):
        patch.labels[founder := patch.order[3]] = 49
        moved = following.follow(mixture, patch, founder, limit, np.random.default_rng(0))
        patch.labels[patch.moved[:moved]] = mixture.labels[patch.moved[:moved]]
        assert (patch.labels == mixture.labels).all()
        assert not patch.words.any()
        assert not patch.used.any()
        return moved

    moved = follow(1200)
    assert (np.diff(rank[patch.moved[:moved]]) > 0).all()
    assert rank[patch.moved[moved - 1]] > 1024
    assert follow(moved - 1) == follow(moved) == moved
    assert follow(moved // 2) == moved // 2 + 1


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
