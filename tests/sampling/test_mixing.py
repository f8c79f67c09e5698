"""Chains that start far apart reach the same posterior."""

import numpy as np
import pytest

from cases import mcse, plain_clusters, quick
from spatialdp import thresholds
from spatialdp.priors.votes import NEIGHBORS
from spatialdp.simulation import FORMULA, simulate
from spatialdp.simulation.designs import TERMS

pytestmark = pytest.mark.long


@pytest.mark.parametrize("signal", ["weak", "strong"])
def test_one_cluster_and_thirty_lead_to_the_same_posterior(signal):
    model = plain_clusters(FORMULA, simulate("regional", signal, random_seed=0))
    model._sampler.starting_labels = lambda chain, rng: rng.integers((1, 30)[chain], size=159)
    fit = quick(model, draws=400, tune=100)
    assert fit.diagnostics()["r_hat"].max() < 1.05
    for name in "sigma_y", "sigma_w", "n_clusters":
        first, second = fit.idata["posterior"][name].to_numpy()[:, None]
        assert abs(first.mean() - second.mean()) < 4 * np.hypot(mcse(first), mcse(second))


@pytest.mark.parametrize("one_cycle_sites", [0, 10_000])
def test_on_a_large_map_a_misplaced_site_that_many_follow_leaves_its_region(
    monkeypatch, one_cycle_sites
):
    """Patches alone leave some where they are, as their followers' rows forbid them to follow."""
    monkeypatch.setattr(thresholds, "MARGINAL_PATCHES_SITES", 0)
    monkeypatch.setattr(thresholds, "ONE_CYCLE_SITES", one_cycle_sites)
    data = simulate("regional", "strong", sites=3000, random_seed=0)
    model = plain_clusters(FORMULA, data, clustering="regions")
    votes, truth = model.description.partition.fixed_votes, data["cluster"].to_numpy() - 1
    start = truth.copy()
    for site in np.flatnonzero(votes.rank < 300):
        theirs = truth[votes.links[votes.start[site] : votes.start[site + 1]] // NEIGHBORS]
        start[site] = next((label for label in theirs if label != truth[site]), truth[site])
    beta = data.groupby("cluster").first().filter(like="beta_").to_numpy()
    errors = data["y"] - data["w"] - (data[list(TERMS)] * beta[start]).sum(axis=1)
    misplaced = (start != truth) & (errors.abs() > 8).to_numpy()
    assert misplaced.sum() > 20
    model._sampler.starting_labels = lambda chain, rng: start.copy()
    labels = quick(model, draws=4, tune=6, chains=1).idata["posterior"]["labels"][0, -1].to_numpy()
    usual = np.array([np.bincount(labels[truth == k]).argmax() for k in range(3)])
    assert (labels != usual[start])[misplaced].all()  # A third region's line may suit it too.
