"""Moves of whole patches, and the whole step under the prior of regions, by Geweke's test."""

import numpy as np
import pytest

import spatialdp as sdp
from cases import PLANAR, make_tiny
from geweke import LIMIT, largest_z, on_points, prepared
from spatialdp.priors.votes import chance_of_label, follow_change, tally_for
from spatialdp.sampling import patches


def model_of(**options):
    options |= {"site": "site", "shared": "z", "weights": "weight", **PLANAR}
    data = make_tiny(14, repeats=3)
    return sdp.ClusteredRegression("y ~ x + z", data, clustering=sdp.Regions(4), **options)


@pytest.fixture(scope="module", params=["exact", "vecchia"])
def case(request):
    return prepared(model_of(approximation=request.param, neighbors=2), 1000)


def patch_moves(target):
    def move(state, rng):
        patches.move_patches(target, state, np.tile(target.partition.founders(rng), 5), rng)

    return on_points(target, move, refresh=True)


@pytest.mark.long
def test_patches(case):
    model, points, _ = case
    assert largest_z(model, points, patch_moves(model._sampler.target)) < LIMIT


@pytest.mark.long
def test_compound_step(case):
    model, points, step = case
    assert largest_z(model, points, lambda point: step.step(point)[0], repeats=2) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("case", ["exact"], indirect=True)
def test_patches_that_not_all_later_sites_follow_fail(case, monkeypatch):
    model, points, _ = case
    partition = model._sampler.target.partition
    votes = partition.votes(None)
    monkeypatch.setattr(partition, "_fixed", votes._replace(start=0 * votes.start))
    assert largest_z(model, points, patch_moves(model._sampler.target)) > LIMIT


def test_following_a_change_is_reversible():
    votes, rng = model_of().description.partition.votes(None), np.random.default_rng(0)
    site, tally = votes.rank.argmax(), tally_for(np.log([0.1, 0.2, 0.3, 0.4]))
    sides, flows, count = np.zeros((2, 14), dtype=int), np.zeros((2, 4, 4)), 3000
    sides[:, votes.neighbors[site]] = [[0, 1, 2, 0, 1, 3], [1, 2, 2, 3, 1, 0]]
    for flow, (old, new) in zip(flows, (sides, sides[::-1]), strict=True):
        for k in range(4):
            old[site] = k
            drawn = [follow_change(old, new, votes, site, tally, rng) for _ in range(count)]
            flow[k] = chance_of_label(old, votes, site, tally) * np.bincount(drawn, minlength=4)
    assert flows.sum() == pytest.approx(2 * count)
    assert flows[0].trace() < 0.8 * count
    assert (np.abs(flows[0] - flows[1].T) <= 4.5 * np.sqrt(flows[0] + flows[1].T)).all()
