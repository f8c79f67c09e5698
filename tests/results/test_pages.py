"""The report and the notebook's map, as text and in a browser."""

import re

import numpy as np
import pandas as pd
import pypdfium2 as pdfium
import pytest
import shapely
from bs4 import BeautifulSoup
from matplotlib import colormaps
from PIL import Image, ImageColor

import spatialdp as sdp
from browsing import BROWSER, Reader, chromium
from cases import brief, make_grid, make_tiny, plain_clusters, quick, with_counts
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


def numbers_in(text):
    return [float(part) for part in re.findall(r"-?[\d.]+(?:e[-+]?\d+)?", text.replace(",", ""))]


@pytest.mark.system
@pytest.mark.parametrize("shapes", ["points", "polygons"])
def test_a_reader_switches_layers_hovers_and_zooms(browser, shapes, tmp_path):
    data = make_grid().assign(town=[f"Town {i}" for i in range(36)])
    if shapes == "polygons":
        data = data.set_geometry(data.buffer(500, cap_style="square"))
    fit = quick(plain_clusters("y ~ x", data, clustering="regions"), draws=150)
    reader = Reader(browser, fit.report(tmp_path / "a.html", prob=0.9))
    assert reader.layers() == [
        "Clusters", "Coefficient of Intercept", "Coefficient of x", "Borders", "Spatial effect",
        "Residuals",
    ]  # fmt: skip
    finding, advice = fit.summary().sections["Finding"][0].split(" To tell a border ")
    advice, of_the_search = advice.split(". ", 1)
    assert finding in reader.page.inner_text("main")
    assert of_the_search in reader.page.inner_text("main")
    assert advice in reader.page.inner_text(".analyst")
    for row in 7, 28:
        colour = 255 * style.colour(fit.partition()[row])
        np.testing.assert_allclose(reader.colour(row), colour, atol=2)
    results = {"Coefficient of x": fit.local_coefficients()["x"], "Residuals": fit.residuals()}
    for title, values in results.items():
        reader.show(title)
        colours, low, high = style.scale_of(values.to_numpy())
        for row in 7, 28:
            colour = 255 * np.array(colormaps[colours]((values[row] - low) / (high - low))[:3])
            np.testing.assert_allclose(reader.colour(row), colour, atol=8)
    for row in 7, 28:
        shown, ends = reader.hover(row), ["mean", "lower", "upper"]
        assert shown[""] == f"Town {row}"
        assert shown["Cluster"].startswith(f"{fit.partition()[row]}; certainty")
        expected = [fit.local_coefficients(end, 0.9)["x"][row] for end in ends]
        assert numbers_in(shown["x"]) == pytest.approx(expected, rel=6e-3)
    assert reader.zoom(14) > 1.2
    reader.page.set_viewport_size({"width": 500, "height": 900})
    (left, top), (right, _), (_, bottom) = map(reader.pixel, (14, 15, 20))
    assert right - left == pytest.approx(top - bottom, rel=0.01)  # A square stays one.
    assert reader.hover(14)[""] == "Town 14"
    assert reader.faults == []

    narrow = Reader(browser, tmp_path / "a.html", width=360)
    assert narrow.page.evaluate("document.documentElement.scrollWidth") <= 360
    plain = Reader(browser, tmp_path / "a.html", java_script_enabled=False).page
    assert plain.locator("#places path").count() == 36
    assert all(plain.is_visible(part) for part in ("#map", ".key >> nth=0"))


@pytest.fixture(scope="module")
def south(outside_data, tmp_path_factory):
    data = sdp.read(outside_data / "south_homicide.gpkg")
    fit = brief(sdp.SpatialRegression("sqrt(HR90) ~ RD90", data, drift=True), chains=1)
    assert layers.chart_of(fit, fit._posterior, None, 0.95).layers[0].label == "RD90"
    row = data.query("NAME == 'Fulton' and STATE_NAME == 'Kentucky'").index[0]
    slope = [fit.local_coefficients(end)["RD90"][row] for end in ("mean", "lower", "upper")]
    return fit.report(tmp_path_factory.mktemp("south") / "a.html", title="Homicide"), row, slope


@pytest.mark.system
@pytest.mark.parametrize("way", ["mouse", "tap", "keyboard"])
def test_a_reader_finds_one_of_three_fultons_and_reads_its_values(browser, south, way):
    path, row, slope = south
    reader = Reader(browser, path, width=390 if way == "tap" else 1100, has_touch=way == "tap")
    page, name = reader.page, "Fulton, Kentucky"
    page.focus("#search")
    page.keyboard.type("fulton")
    found = page.locator("#list tbody button")
    assert found.all_text_contents() == ["Fulton, Arkansas", "Fulton, Georgia", name]
    if way == "keyboard":
        while page.evaluate("document.activeElement.textContent") != name:
            page.keyboard.press("Tab")
        page.keyboard.press("Enter")
    else:
        getattr(found.last, "tap" if way == "tap" else "click")()
    assert numbers_in(reader.values()["RD90"]) == pytest.approx(slope, rel=6e-3)

    page.focus("#map")
    page.keyboard.press("ArrowDown")
    assert reader.values()[""] != name
    if way == "keyboard":
        page.keyboard.press("+")
        assert reader.width_in_view() < 15_000
    else:
        page.click("#zoom-in", click_count=3)
        (page.touchscreen.tap if way == "tap" else page.mouse.click)(*reader.pixel(int(row)))
        assert reader.values()[""] == name
    assert reader.faults == []


@pytest.mark.system
def test_the_map_survives_back_and_lets_the_page_scroll(browser, south, tmp_path):
    reader, elsewhere = Reader(browser, south[0], has_touch=True), tmp_path / "b.html"
    page, whole = reader.page, reader.width_in_view()
    assert page.locator(".key >> nth=0").bounding_box()["y"] < 800
    reader.show("Residuals")
    elsewhere.write_text("<p>Elsewhere")
    page.goto(elsewhere.as_uri())
    page.go_back()
    page.wait_for_selector(f"#map[data-shown='{page.input_value('#layer')}']")
    assert page.is_visible(f"[data-layer='{page.input_value('#layer')}']")

    (x, y), before = reader.pixel(700), page.evaluate("scrollY")
    page.mouse.move(x, y)
    page.mouse.wheel(0, 100)
    page.wait_for_function(f"() => scrollY >= {before} + 100")
    touch = page.context.new_cdp_session(page)
    for step, kind in enumerate(["touchStart", *["touchMove"] * 8]):
        finger = {"x": x, "y": y - 100 - 20 * step}
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [finger]})
    page.wait_for_function(f"() => scrollY > {before} + 200")
    assert reader.width_in_view() == whole


@pytest.mark.system
def test_print_and_the_saved_picture_have_the_keys_colours_and_the_whole_map(browser, south):
    reader = Reader(browser, south[0])
    reader.show("Residuals")
    swatches = reader.page.locator("[data-layer]:not([hidden]) rect").all()
    key = {ImageColor.getrgb(swatch.get_attribute("fill")) for swatch in swatches}
    saved = np.array(Image.open(reader.download("#save-picture")).convert("RGB"))
    assert key <= set(map(tuple, saved[150:190].reshape(-1, 3)))
    assert saved[20:70].min() == 0  # The title.

    pages = [np.array(page.render().to_pil()) for page in pdfium.PdfDocument(reader.page.pdf())]
    coloured = [np.ptp(page, axis=2) > 40 for page in pages]
    (number,) = np.flatnonzero([mask.sum() > 3000 for mask in coloured])
    assert key <= set(map(tuple, pages[number].reshape(-1, 3)))
    assert sum(mask.sum() > 3000 for mask in coloured) == 1


@pytest.mark.system
def test_names_and_values_that_hold_html_stay_text(browser, tmp_path):
    data = make_grid().rename(columns={"x": f"x{HOSTILE}", "y": f"y{HOSTILE}"})
    data[f"kind{HOSTILE}"] = ["a", f"b{HOSTILE}"] * 18
    data = data.set_axis([f"={i}{HOSTILE}" for i in range(36)])
    data.iloc[35, 0] = np.nan  # The summary then quotes the row's label and the column.
    formula, shared = f"`y{HOSTILE}` ~ `x{HOSTILE}` + `kind{HOSTILE}`", f"`kind{HOSTILE}`"
    fit = quick(plain_clusters(formula, data, shared=shared, missing="drop"), draws=30)
    (notebook := tmp_path / "notebook.html").write_text(fit.explore()._repr_html_(), "utf-8")
    for reader in (
        Reader(browser, notebook, framed=True),
        Reader(browser, fit.report(tmp_path / "a.html", title=HOSTILE, description=HOSTILE)),
    ):
        for title in reader.layers():
            reader.show(title)
        assert sum(title.count(HOSTILE) for title in reader.layers()) == 3
        shown = reader.hover(7)
        assert shown[""] == f"=7{HOSTILE}"
        assert HOSTILE in reader.frame.text_content("#list tbody")
        assert sum(HOSTILE in label for label in shown) == 2
        assert reader.frame.locator("img").count() == 0
        assert reader.faults == []
    assert reader.page.title() == HOSTILE
    assert reader.page.text_content("header").count(HOSTILE) == 5
    reader.page.click("#list th:last-child button", click_count=1)
    saved = pd.read_csv(reader.download("#save-table"))
    assert sorted(saved["Place"]) == sorted("'" + data.index[:35])
    np.testing.assert_allclose(sorted(saved["Residual"]), sorted(fit.residuals()), rtol=1e-4)
    for part in "section:has-text('Shared by all')", "section:has-text('Dropped 1')":
        assert HOSTILE in reader.page.text_content(part)


def test_a_panel_of_counts_has_one_shape_a_site_and_a_layer_of_risk():
    data, options = with_counts(make_tiny(6, repeats=2), "poisson")
    data["name"] = [*"abcde", None, *"ab"]
    fit = quick(
        sdp.SpatialRegression(
            "y ~ x", data, site="site", coords=("u", "v"), crs="planar", **options
        )
    )
    chart, risk = (
        layers.chart_of(fit, fit._posterior, "name", 0.95),
        fit.relative_risk(by_site=True),
    )
    assert chart.names == [*"abcde", "Row 5"]
    np.testing.assert_array_equal(chart.layers[0].columns["lower"], risk["lower"])
    np.testing.assert_array_equal(chart.layers[0].columns["chance of excess"], risk["p_exceeds"])
    posterior, rows = fit._posterior, np.array([0, 6])
    rates = np.exp(posterior.trend(rows) + posterior.effect(rows)) / (
        data["y"].sum() / data["n"].sum()
    )
    pooled = np.average(rates, axis=1, weights=data["n"][rows])
    assert risk.loc[0, ["mean", "sd", "p_exceeds"]].tolist() == pytest.approx(
        [pooled.mean(), pooled.std(ddof=1), np.mean(pooled > 1)], rel=1e-5
    )


def test_a_scale_spans_the_uncertainty_and_says_where_it_is_cut():
    values = np.linspace(1, 1.1, 2000)
    colours, key = interactive.shade(values, sd=1.0)
    assert len(set(colours)) <= 3
    assert not any(text.startswith(("over", "under")) for text, _ in key)
    assert interactive.shade(np.append(values, 9))[1][-1][0].startswith("over 1.1")


def test_the_report_says_first_that_it_has_not_converged_and_keeps_advice_apart(tmp_path):
    data = make_grid().eval("y = y + 3 * x ** 2")
    fit = brief(plain_clusters("y ~ x", data, clustering="regions"))
    assert next(iter(fit.summary().sections)) == "Not converged"
    page = BeautifulSoup(fit.report(tmp_path / "a.html").read_text("utf-8"), "html.parser")
    assert [h.text for h in page("h2")][:2] == ["Not converged", "Provisional finding"]
    advice = page.select_one(".analyst").extract().text
    assert "draws=" in advice
    assert "Not converged: " in advice
    assert "Failed checks: " in advice
    assert not re.search(r"\w=|\w\(\)", page.main.text)


def test_a_loaded_fit_takes_its_names_from_a_series(grid_fit, tmp_path):
    grid_fit.save(tmp_path / "fit.nc")
    back, names = sdp.load(tmp_path / "fit.nc"), pd.Series([f"N{i}" for i in range(40)])[::-1]
    assert layers.chart_of(back, back._posterior, names, 0.95).names[:2] == ["N0", "N1"]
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
    assert re.findall("<h2>(.*)</h2>", page)[-3:] == ["Model", "Parameters", "Fit"]
    assert f"<td>{number(fit.coefficients()['mean']['x'])}</td>" in page
    assert "<script" not in page
    with pytest.raises(sdp.InputError, match="needs locations"):
        fit.explore()


def test_detailed_outlines_are_simplified_and_keep_their_holes(monkeypatch):
    monkeypatch.setattr(thresholds, "PAGE_VERTICES", 400)
    ring = shapely.Point(0, 0).buffer(2, 5000) - shapely.Point(0, 0).buffer(1, 5000)
    (path,) = interactive._outlines(np.array([shapely.affinity.scale(ring, 5000, 5000)]))
    steps = [np.reshape(numbers_in(part), (-1, 2)) for part in path.split("M")[1:]]
    assert 100 < sum(map(len, steps)) <= 400
    widths = [np.ptp(part.cumsum(axis=0)[:, 0]) for part in steps]
    np.testing.assert_allclose(widths, [20_000, 10_000], atol=20)
