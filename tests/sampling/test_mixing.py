"""Chains that start far apart reach the same posterior."""

import numpy as np
import pytest

import spatialdp as sdp
from cases import mcse, quick
from spatialdp.simulation import FORMULA, simulate

pytestmark = pytest.mark.long


@pytest.mark.parametrize("signal", ["weak", "moderate", "strong"])
def test_one_cluster_and_thirty_lead_to_the_same_posterior(signal):
    model = sdp.ClusteredRegression(FORMULA, simulate("regional", signal, random_seed=0))
    model._sampler.starting_labels = lambda chain, rng: rng.integers((1, 30)[chain], size=159)
    fit = quick(model, draws=400, tune=100)
    assert fit.diagnostics()["r_hat"].max() < 1.05
    for name in "sigma_y", "sigma_w", "n_clusters":
        first, second = fit.idata["posterior"][name].to_numpy()[:, None]
        assert abs(first.mean() - second.mean()) < 4 * np.hypot(mcse(first), mcse(second))
