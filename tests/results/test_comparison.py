import copy

import numpy as np
import pytest

import spatialdp as sdp
from cases import quick
from spatialdp._compat import container, groups
from spatialdp.results.clustered import fit_of

pytestmark = pytest.mark.stack


@pytest.mark.filterwarnings("ignore::spatialdp.FitWarning")
def test_the_table_ranks_by_lpml_with_paired_errors(grid_fit, grid):
    linear = quick(sdp.LinearRegression("y ~ x", grid), draws=200)
    table = sdp.compare({"linear": linear, "$clustered$": grid_fit})
    assert table["r_hat"]["linear"] == linear.diagnostics()["r_hat"].max()
    assert list(table.index) == ["$clustered$", "linear"]
    gaps = np.log(linear.cpo() / grid_fit.cpo())
    np.testing.assert_allclose(table["lpml_diff"], [0, gaps.sum()])
    np.testing.assert_allclose(table["diff_se"], [0, 6 * gaps.std()])
    labels = sdp.plot_comparison(table).get_yticklabels()
    assert [label.get_text() for label in labels] == [r"\$clustered\$", "linear"]


def test_heavy_tailed_weights_are_warned_of(grid_fit):
    datasets = copy.deepcopy(groups(grid_fit.idata))
    datasets["log_likelihood"]["y"].values[..., 0] = -2 * np.random.default_rng(0).exponential(
        size=(2, 400)
    )
    with pytest.warns(sdp.FitWarning, match="'heavy' is unreliable: Pareto k"):
        sdp.compare({"heavy": fit_of(grid_fit.model, container(datasets))})


def test_fits_of_other_data_are_refused(grid_fit, grid):
    for formula, data, match in ("y ~ x", grid[1:], "different rows"), ("x ~ y", grid, "responses"):
        with pytest.raises(ValueError, match=match):
            sdp.compare({"a": grid_fit, "b": quick(sdp.LinearRegression(formula, data))})
    with pytest.raises(ValueError, match="by name"):
        sdp.compare([grid_fit])
