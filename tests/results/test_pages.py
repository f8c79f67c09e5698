"""The report and the notebook's map, as text and in a browser."""

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import colormaps

import spatialdp as sdp
from browsing import BROWSER, Reader, chromium
from cases import make_grid, make_tiny, quick, with_counts
from spatialdp import thresholds
from spatialdp.plots import interactive, style
from spatialdp.results import layers
from spatialdp.results.summary import number

HOSTILE = "</script><img src=x onerror=alert(1)><!--$$a$$ @x &amp;"


@pytest.fixture(scope="module")
def browser():
    if BROWSER is None:
        pytest.skip("There is no Chromium on the PATH, and SPATIALDP_BROWSER names none")
    with chromium() as opened:
        yield opened


def interval(mean, lower, upper):
    return f"{number(mean)} ({number(lower)} to {number(upper)})"


@pytest.mark.system
@pytest.mark.parametrize("shapes", ["points", "polygons"])
def test_a_reader_switches_layers_hovers_and_zooms(browser, shapes, tmp_path):
    data = make_grid().assign(town=[f"Town {i}" for i in range(36)])
    margin = 0.5 * (shapes == "polygons")
    if margin:
        data = data.set_geometry(data.buffer(500, cap_style="square"))
    fit = quick(sdp.ClusteredRegression("y ~ x", data, clustering="regions"), draws=150)
    reader = Reader(browser, fit.report(tmp_path / "a.html", names="town", prob=0.9))
    assert reader.layers() == [
        "Clusters", "Coefficient of Intercept", "Coefficient of x", "Borders",
"Spatial effect", "Residuals",
    ]  # fmt: skip
    assert fit.summary().sections["Finding"][0] in reader.page.inner_text("main")

    def place(row):
        return (row % 6 + margin) / (5 + 2 * margin), (row // 6 + margin) / (5 + 2 * margin)

    results = {
        "Coefficient of x": fit.local_coefficients()["x"],
        "Spatial effect": fit.spatial_effect()["mean"],
        "Residuals": fit.residuals(),
    }
    for row in 7, 28:
        colour = 255 * style.colour(fit.partition()[row])
        np.testing.assert_allclose(reader.colour(*place(row)), colour, atol=2)
    for title, values in results.items():
        reader.show(title)
        colours, low, high = style.scale_of(values.to_numpy())
        for row in 7, 28:
            colour = 255 * np.array(colormaps[colours]((values[row] - low) / (high - low))[:3])
            np.testing.assert_allclose(reader.colour(*place(row)), colour, atol=8)
    for row in 7, 28:
        shown, ends = reader.hover(*place(row)), ["mean", "lower", "upper"]
        assert shown[""] == f"Town {row}"
        assert shown["Cluster"].startswith(f"{fit.partition()[row]} (")
        assert shown["x"] == interval(*(fit.local_coefficients(end, 0.9)["x"][row] for end in ends))
        assert shown["Spatial effect"] == interval(*fit.spatial_effect(0.9).loc[row, ends])
        assert shown["Residual"] == number(fit.residuals()[row])
    assert reader.zoom(*place(14)) > 1.2
    assert reader.hover(*place(14))[""] == "Town 14"
    assert reader.faults == []

    narrow = Reader(browser, tmp_path / "a.html", width=360)
    assert narrow.page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.system
def test_names_and_values_that_hold_html_stay_text(browser, tmp_path):
    data = make_grid().rename(columns={"x": f"x{HOSTILE}", "y": f"y{HOSTILE}"})
    data[f"kind{HOSTILE}"] = ["a", f"b{HOSTILE}"] * 18
    data = data.set_axis([f"{i}{HOSTILE}" for i in range(36)])
    data.iloc[35, 0] = np.nan  # The summary then quotes the row's label and the column.
    formula, shared = f"`y{HOSTILE}` ~ `x{HOSTILE}` + `kind{HOSTILE}`", f"`kind{HOSTILE}`"
    fit = quick(sdp.ClusteredRegression(formula, data, shared=shared, missing="drop"), draws=30)
    (notebook := tmp_path / "notebook.html").write_text(fit.explore()._repr_html_(), "utf-8")
    for reader in (
        Reader(browser, notebook, framed=True),
        Reader(browser, fit.report(tmp_path / "a.html")),
    ):
        for title in reader.layers():
            reader.show(title)
        assert sum(title.count(HOSTILE) for title in reader.layers()) == 3
        shown = reader.hover(0.2, 0.2)
        assert shown[""] == f"7{HOSTILE}"
        assert sum(HOSTILE in label for label in shown) == 2
        assert reader.frame.locator("img").count() == 0
        assert reader.faults == []
    assert reader.page.title() == f"Clustered regression: {formula}"
    for part in "header", "table:has-text('Intercept') >> nth=0", "section:has-text('Dropped 1')":
        assert HOSTILE in reader.page.text_content(part)


def test_a_panel_of_counts_has_one_shape_a_site_and_a_layer_of_risk():
    data, options = with_counts(make_tiny(6, repeats=2), "poisson")
    data["name"] = [*"abcde", None, *"ab"]
    fit = quick(
        sdp.SpatialRegression(
            "y ~ x", data, site="site", coords=("u", "v"), crs="planar", **options
        )
    )
    chart, risk = layers.chart_of(fit, "name", 0.95, {}), fit.relative_risk()
    assert chart.names == [*"abcde", "Row 5"]
    assert layers.chart_of(fit, None, 0.95, {}).names == list("012345")
    assert chart.layers[0].texts[0] == f"{number(risk['mean'][[0, 6]].mean())} (mean of 2 rows)"
    assert chart.layers[0].texts[3] == interval(*risk.loc[3, ["mean", "lower", "upper"]])
    assert "LogColorMapper" in str(interactive.document_of(chart))


def test_a_loaded_fit_takes_its_names_from_a_series(grid_fit, tmp_path):
    grid_fit.save(tmp_path / "fit.nc")
    back, names = sdp.load(tmp_path / "fit.nc"), pd.Series([f"N{i}" for i in range(40)])[::-1]
    assert layers.chart_of(back, names, 0.95, {}).names[:2] == ["N0", "N1"]
    for options, said in (
        ({"names": "east"}, "names=data\\[column\\]"),
        ({"names": names[:30]}, "lacks some fitted rows"),
        ({"names": ["a"] * 36}, "a Series"),
        ({"prob": 95}, "between 0 and 1"),
    ):
        with pytest.raises(sdp.InputError, match=said):
            back.report(tmp_path / "a.html", **options)
    with pytest.raises(sdp.InputError, match="folder that exists"):
        back.report(tmp_path / "absent" / "a.html")
    assert not (tmp_path / "a.html").exists()


def test_a_fit_without_places_has_a_report_and_no_map(tmp_path):
    fit = quick(sdp.LinearRegression("y ~ x", make_tiny(25)))
    page = fit.report(tmp_path / "a.html").read_text("utf-8")
    assert re.findall("<h2>(.*)</h2>", page)[-4:] == ["Checks", "Model", "Parameters", "Fit"]
    assert f"<td>{number(fit.coefficients()['mean']['x'])}</td>" in page
    assert "<script" not in page
    with pytest.raises(sdp.InputError, match="needs locations"):
        fit.explore()


def test_detailed_outlines_are_simplified_and_keep_their_holes(monkeypatch):
    monkeypatch.setattr(thresholds, "PAGE_VERTICES", 400)
    ring = shapely.Point(0, 0).buffer(2, 5000) - shapely.Point(0, 0).buffer(1, 5000)
    (((outer, inner),),) = interactive._coordinates(gpd.GeoSeries([ring]))["x"]
    assert 100 < len(outer) + len(inner) <= 400
    np.testing.assert_allclose([np.ptp(outer), np.ptp(inner)], [1, 0.5], atol=1e-3)
