"""What goes into a paper: names, the table and the picture of the lines."""

import numpy as np
import pandas as pd
import pytest

import spatialdp as sdp
from cases import brief, make_grid, make_squares, plain_clusters, quick
from spatialdp.inputs.names import place_names
from spatialdp.results.clusters import METHODS, Clusters
from spatialdp.results.finding.evidence import Partitioned, _overlooked
from spatialdp.results.places import Places


def test_the_table_is_rounded_and_escaped_for_latex(grid_fit):
    table, long = grid_fit.table(), grid_fit.coefficients()
    assert table.columns.tolist() == ["Cluster 1", "Cluster 2"]
    assert table.loc["x", "Cluster 2"] == "{mean:.2f} [{lower:.2f}, {upper:.2f}]".format(
        **long.loc[2, "x"]
    )
    assert (
        table.loc["Number of rows"].astype(int).tolist() == grid_fit.clusters()["size"][:2].tolist()
    )
    fit = brief(sdp.LinearRegression("y ~ `poor_%`", make_grid().rename(columns={"x": "poor_%"})))
    assert r"poor\_\%" in fit.table(digits=1).to_latex()


def test_the_table_marks_a_run_that_has_not_converged():
    model = sdp.LinearRegression("y ~ x", make_grid())
    assert "Converged" not in quick(model, until="converged").table().index
    assert brief(model).table().loc["Converged", "All"].startswith("No (R-hat ")
    assert brief(model, chains=1).table().loc["Converged", "All"] == "Unknown (one chain)"


def test_each_clusters_line_goes_through_its_rows(grid_fit):
    data, ax = make_grid(), grid_fit.plot_lines()
    for k, line in enumerate(ax.lines, 1):
        own = data[grid_fit.partition() == k]
        expected = np.polyfit(own["x"], own["y"], 1)
        np.testing.assert_allclose(np.polyfit(*line.get_data(), 1), expected, atol=0.1)
    assert len(ax.lines) == 2
    with pytest.raises(sdp.InputError, match="Use one of 'x'"):
        grid_fit.plot_lines("Intercept")


def test_names_and_ids_stay_with_a_saved_fit_and_name_the_largest_places(tmp_path):
    data = make_grid().assign(NAME=[f"Town {i % 30}" for i in range(36)], id=np.arange(36) + 100)
    data = data.assign(
        province=["Upper"] * 18 + ["Lower"] * 18, other=0.5, people=1 + (data.index == 33)
    )
    fit = quick(plain_clusters("y ~ x", data, clustering="regions", weights="people"))
    fit.save(tmp_path / "fit.nc")
    back = sdp.load(tmp_path / "fit.nc")
    assert {"NAME", "id", "province"} <= set(back.to_geodataframe()) - {"other"}
    assert "other" not in back.to_geodataframe()
    assert "such as Town 3, Lower; " in back.summary().sections["Finding"][0]
    twins = pd.DataFrame({"name": ["A", "A", "B"]})
    assert place_names(twins, None, np.arange(3)) == ["A (Row 0)", "A (Row 1)", "B"]
    assert place_names(pd.DataFrame({"fips": ["01", "02"]}), None, np.arange(2)) == ["01", "02"]


@pytest.fixture(scope="module")
def strips():
    """The gap between the first two is surest, and the third has far the steepest slope."""
    data = make_squares(9, 8).assign(strip=lambda d: d["u"] // 3)
    data["x"] *= np.where(data["strip"] == 2, 0.2, 1)
    data["y"] = np.array([0, 2, 9])[data["strip"]] * data["x"] + 0.3 * np.sin(np.arange(72) ** 2)
    return data, quick(plain_clusters("y ~ x", data, clustering=sdp.Known("strip")))


def test_the_finding_names_the_largest_gap(strips):
    (finding,) = strips[1].summary().sections["Finding"]
    assert "for each unit of it, y changes by" in finding
    assert " in 2." in finding
    assert " in 1" not in finding


def test_the_finding_names_a_jump_in_level_alone(strips):
    data = strips[0].eval("y = x + 8 * (strip == 2) + 0.1 * sin(u * v + u) + 0.5 * cos(9 * v * v)")
    fit = quick(plain_clusters("y ~ x", data, clustering=sdp.Known("strip")))
    assert "At the covariates' means, y is" in fit.summary().sections["Finding"][0]


def test_a_group_that_one_partition_splits_is_still_mentioned(strips):
    data, _ = strips
    fit = quick(plain_clusters("y ~ x", data, clustering="regions"))
    split = np.where(data["strip"] == 2, 2 + data["v"] % 3, data["strip"])
    places = Places(fit.model.description.data, data, None)
    dahl = Partitioned(
        Clusters(fit._posterior, split, METHODS["dahl"]), fit._partitions, None, None
    )
    assert "in the east" in _overlooked(dahl, places)
    assert not _overlooked(dahl._replace(clusters=fit._partitions.find("dahl")), places)
