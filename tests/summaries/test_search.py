import numpy as np
import pandas as pd
import pytest
from scipy.stats import entropy
from sklearn.metrics import mutual_info_score

import spatialdp as sdp
from spatialdp.summaries.losses import losses_to, mean_losses
from spatialdp.summaries.partitions import canonical
from spatialdp.summaries.search import minimise


def all_partitions(items):
    found = [[0]]
    for _ in range(items - 1):
        found = [[*labels, new] for labels in found for new in range(max(labels) + 2)]
    return np.array(found)


def noisy_draws(seed, items, count=40):
    rng = np.random.default_rng(seed)
    modes = rng.integers(3, size=(2, items))[rng.integers(2, size=count)]
    return canonical(
        np.where(
            rng.random((count, items)) < rng.uniform(0, 0.6),
            rng.integers(5, size=(count, items)),
            modes,
        )
    )


def test_losses_follow_their_definitions():
    draws = noisy_draws(0, 12)
    a, b = draws[:2]
    bits = (
        entropy(np.bincount(a)) + entropy(np.bincount(b)) - 2 * mutual_info_score(a, b)
    ) / np.log(2)
    assert losses_to(a, draws, "vi")[1] == pytest.approx(12 * bits)
    assert losses_to(a, draws, "binder")[1] == pytest.approx(66 * (1 - sdp.rand_index(a, b)))
    assert mean_losses(draws, "vi")[0] == pytest.approx(losses_to(a, draws, "vi").mean())


@pytest.mark.parametrize("loss", ["binder", "vi"])
def test_the_search_finds_the_true_minimum_on_eight_items(loss):
    candidates = all_partitions(8)
    assert len(candidates) == 4140
    for seed in range(20):
        draws = noisy_draws(seed, 8)
        expected = np.array([losses_to(labels, draws, loss).mean() for labels in candidates])
        for cap in None, 2:
            found = minimise(draws, loss, cap)
            assert len(set(found)) <= (cap or 8)
            best = expected[candidates.max(axis=1) < (cap or 8)].min()
            assert losses_to(found, draws, loss).mean() == pytest.approx(best)


@pytest.mark.parametrize("loss", ["binder", "vi"])
def test_the_search_is_never_worse_than_the_best_draw(loss):
    for seed in range(10):
        draws = noisy_draws(seed, 60)
        assert (
            losses_to(minimise(draws, loss), draws, loss).mean()
            <= mean_losses(draws, loss).min() + 1e-9
        )


@pytest.mark.parametrize("method", ["binder", "vi"])
def test_a_fit_reports_a_searched_partition_and_its_ball(grid_fit, method):
    found, ball = grid_fit.partition(method), grid_fit.credible_ball(method, 0.9)
    assert found.value_counts().sort_index().is_monotonic_decreasing
    assert grid_fit.partition(method, max_clusters=1).unique().tolist() == [1]
    pd.testing.assert_frame_equal(
        grid_fit.coefficients(partition=method), grid_fit.coefficients(partition=found)
    )
    distances = losses_to(found.to_numpy() - 1, canonical(grid_fit._posterior["labels"]), method)
    distances /= 36 if method == "vi" else 630
    assert np.mean(distances < ball.radius - 1e-9) < 0.9 <= np.mean(distances <= ball.radius + 1e-9)
    assert ball.bounds["centre"].tolist() == found.tolist()
    assert (
        ball.bounds["coarsest"].max()
        <= ball.bounds["farthest"].max()
        <= ball.bounds["finest"].max()
    )
    with pytest.raises(ValueError, match="result of partition"):
        grid_fit.coefficients(partition=found + 1)
