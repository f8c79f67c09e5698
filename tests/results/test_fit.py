import copy

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import make_grid, plain_clusters, quick
from spatialdp._compat import container, groups
from spatialdp.results.clustered import fit_of


def altered(fit, change):
    datasets = copy.deepcopy(groups(fit.idata))
    change(datasets["posterior"])
    return fit_of(fit.model, container(datasets))


def test_the_two_regimes_are_found_with_their_slopes(grid_fit, grid):
    clear = grid["x"].abs() > 0.5
    assert sdp.rand_index(grid_fit.partition()[clear], grid["east"][clear]) > 0.9
    truth = np.where(grid["east"], 2, -2)
    lower, upper = (grid_fit.local_coefficients(stat)["x"] for stat in ("lower", "upper"))
    assert ((lower < truth) & (truth < upper)).mean() > 0.9
    assert grid_fit.cluster_count().idxmax() == 2
    np.testing.assert_allclose(grid_fit.membership().sum(axis=1), 1)
    np.testing.assert_allclose(np.diag(grid_fit.similarity()), 1)


def test_exchanging_labels_in_a_chain_changes_nothing(grid_fit):
    def exchange(posterior):
        posterior["labels"].values[1] = 49 - posterior["labels"].values[1]
        for name in "beta", "weights":
            posterior[name].values[1] = posterior[name].values[1, :, ::-1]

    other = altered(grid_fit, exchange)
    for table in "coefficients", "membership", "local_coefficients", "diagnostics", "clusters":
        pd.testing.assert_frame_equal(getattr(other, table)(), getattr(grid_fit, table)())


@pytest.mark.parametrize("groups", [2, 3, 5])
def test_random_groups_are_not_present(grid_fit, groups):
    chance = pd.Series(np.random.default_rng(0).permutation(36) % groups + 1)
    assert grid_fit.clusters(partition=chance)["presence"].max() < 0.1
    assert grid_fit.clusters()["presence"][:2].min() > 0.85


def test_chains_that_disagree_are_reported(grid_fit):
    def shift(posterior):
        posterior["beta"].values[1] += 1

    assert "Warnings" not in str(grid_fit.summary())
    assert "The chains disagree" in str(altered(grid_fit, shift).summary())


def test_the_spatial_effect_matches_the_gaussian_formula(grid_fit, grid):
    posterior, distance = grid_fit._posterior, cdist(*[grid.get_coordinates()] * 2)
    x, means, covariance = np.c_[np.ones(36), grid["x"]], [], 0
    for d in range(posterior.draws):
        process = posterior["sigma_w"][d] ** 2 * np.exp(-distance / posterior["phi"][d])
        gain = process @ np.linalg.inv(process + posterior["sigma_y"][d] ** 2 * np.eye(36))
        means.append(gain @ (grid["y"] - (x * posterior["beta"][d, posterior["labels"][d]]).sum(1)))
        covariance += (process - gain @ process) / posterior.draws
    joint = grid_fit.spatial_effect_draws(random_seed=0).to_numpy()
    for draws, pairs in (posterior.effect(slice(None)), np.eye(36) > 0), (joint, distance >= 0):
        errors = draws - means
        products = errors[:, :, None] * errors[:, None, :]
        assert np.abs(stats.ttest_1samp(errors, 0).statistic).max() < 4.5
        assert np.abs(stats.ttest_1samp(products - covariance, 0).statistic[pairs]).max() < 5
    np.testing.assert_allclose(
        grid_fit.spatial_effect()["mean"], posterior.effect(slice(None)).mean(0), atol=1e-5
    )


def test_the_papers_criteria_follow_their_definitions(grid_fit, grid):
    posterior = grid_fit._posterior
    local, sigma = posterior.local(slice(None)), posterior["sigma_y"][:, None]
    fitted = local[..., 0] + local[..., 1] * grid["x"].to_numpy() + posterior.effect(slice(None))
    density = stats.norm.logpdf(grid["y"].to_numpy(), fitted, sigma)
    mean_deviance = -2 * density.sum(axis=1).mean()
    p_d = mean_deviance + 2 * stats.norm.logpdf(grid["y"], fitted.mean(0), sigma.mean()).sum()
    assert (grid_fit.p_d(), grid_fit.dic()) == pytest.approx((p_d, mean_deviance + p_d))
    assert grid_fit.lpml("conditional") == pytest.approx(sdp.lpml(density))
    assert grid_fit.lpml() == pytest.approx(np.log(grid_fit.cpo()).sum())
    assert grid_fit.lpml() == pytest.approx(sdp.lpml(grid_fit.idata))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.stack
def test_arviz_works_on_the_result(grid_fit, grid):
    idata, other = grid_fit.idata, quick(plain_clusters("y ~ 1", grid))
    assert {"sigma_y", "phi", "n_clusters"} <= set(az.summary(idata).index)
    az.plot_trace(idata, var_names=["sigma_y"])
    traces = [line.get_ydata() for line in plt.gcf().axes[-1].lines]
    np.testing.assert_array_equal(traces[:2], idata["posterior"]["sigma_y"])
    assert len(az.loo(idata, pointwise=True).pareto_k) == 36
    assert list(az.compare({"none": other.idata, "slopes": idata}).index) == ["slopes", "none"]


@pytest.mark.parametrize(
    "index",
    [
        [f"row {i}" for i in range(30)],
        [7] * 30,
        pd.MultiIndex.from_product([["a", "b"], range(15)], names=["group", "number"]),
    ],
    ids=["text", "repeated", "two-level"],
)
def test_outputs_keep_the_index_and_order(index):
    data = make_grid().sample(30, random_state=0).set_axis(index)
    fit = quick(plain_clusters("y ~ x", data))
    for name in (
        "partition",
        "similarity",
        "membership",
        "local_coefficients",
        "spatial_effect",
        "cpo",
    ):
        pd.testing.assert_index_equal(getattr(fit, name)().index, data.index)
    clear = data["x"].abs().to_numpy() > 0.5
    assert ((fit.local_coefficients()["x"] > 0).to_numpy() == data["east"].to_numpy())[clear].all()


def test_a_coefficient_that_its_cluster_cannot_identify_is_flagged(grid):
    grid["x"] += np.sign(grid["x"])
    grid["y"] += np.where(grid["east"], 2, -2) * np.sign(grid["x"])
    grid["dummy"] = grid["east"] & (grid.index >= 18)
    fit = quick(plain_clusters("y ~ x + dummy", grid))
    flags = fit._partitions.find("dahl").unidentified(fit.model.description.clustered)
    assert flags[fit.partition()[~grid["east"]].mode()[0] - 1].tolist() == [False, False, True]
    assert not flags[fit.partition()[grid["east"]].mode()[0] - 1].any()
    assert "Not identified" in str(fit.summary())


@pytest.mark.parametrize("seed", [0, 1])
def test_the_summary_shows_how_unsure_weak_clusters_are(seed):
    fit = quick(plain_clusters("y ~ x", make_grid(noise=2.5)), random_seed=seed)
    text = str(fit.summary())
    assert text.count("P(") >= 3
    assert "certainty" in text
    assert fit.membership().max(axis=1).min() < 0.9


def test_text_from_the_data_is_escaped_in_html(grid):
    grid["kind"] = ["#", "<script>alert(1)</script>"] * 18
    html = quick(plain_clusters("y ~ x + kind", grid)).summary()._repr_html_()
    assert "<script>" not in html
    assert "&lt;script&gt;" in html
