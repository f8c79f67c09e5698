import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from matplotlib.colors import to_rgb

import spatialdp as sdp
from cases import brief, make_grid, plain_clusters, quick
from spatialdp.plots import style

NAMES = [
    "clusters",
    "coefficients",
    "local_coefficients",
    "spatial_effect",
    "similarity",
    "cluster_count",
]


@pytest.fixture(scope="module")
def polygon_fit():
    data = make_grid().rename(columns={"x": r"$\bad{x$", "y": "$y_$"})
    data.geometry = data.buffer(500, cap_style="square")
    return brief(plain_clusters(r"`$y_$` ~ `$\bad{x$`", data.to_crs(4326)))


@pytest.mark.parametrize("name", NAMES)
def test_each_picture_draws_on_its_own_or_on_given_axes(grid_fit, polygon_fit, name):
    for fit in grid_fit, polygon_fit:
        ax = plt.subplots()[1]
        assert getattr(fit, f"plot_{name}")(ax=ax) is ax
        for drawn in ax, np.ravel(getattr(fit, f"plot_{name}")())[0]:
            assert drawn.has_data()
            drawn.figure.canvas.draw()  # Would fail if the names were typeset as mathematics.


def test_a_cluster_keeps_its_colour(grid_fit):
    legend = grid_fit.plot_clusters().get_legend().legend_handles
    markers = [line for line in grid_fit.plot_coefficients()[0].lines if line.get_marker() == "o"]
    bands = grid_fit.plot_similarity().patches[::2]
    for k in range(2):
        colours = legend[k].get_color(), markers[k].get_color(), bands[k].get_facecolor()
        assert {to_rgb(tuple(colour)) for colour in colours} == {tuple(style.colour(k + 1))}


def test_fifty_clusters_all_look_different():
    for texture in style.hatch, style.marker:
        assert len({(*style.colour(k), texture(k)) for k in range(1, 51)}) == 50


def test_a_map_across_the_antimeridian_stays_together(grid):
    grid = grid.set_geometry(
        shapely.points((np.arange(36) / 4 + 355) % 360 - 180, grid["x"]), crs=4326
    )
    assert (
        np.ptp(quick(sdp.LinearRegression("y ~ x", grid)).plot_local_coefficients("x").get_xlim())
        < 20
    )


@pytest.mark.parametrize("radius", [0, 0.6])
def test_longitudes_of_0_to_360_across_greenwich_stay_together(grid, radius):
    shapes = shapely.points(np.arange(36) % 6 - 3, 50 + np.arange(36) // 6)
    shapes = shapely.buffer(shapes, radius) if radius else shapes
    shapes = shapely.transform(shapes, lambda xy: np.c_[xy[:, 0] % 360, xy[:, 1]])
    fit = quick(sdp.LinearRegression("y ~ x", grid.set_geometry(shapes, crs=4326)))
    drawn = fit.plot_local_coefficients("x").dataLim
    assert (drawn.x0, drawn.x1) == pytest.approx((-3 - radius, 2 + radius), abs=0.01)


def test_an_unknown_term_lists_the_known_ones(grid_fit):
    with pytest.raises(ValueError, match="'Intercept', 'x'"):
        grid_fit.plot_local_coefficients("z")


def test_a_panels_markers_are_as_large_as_those_of_its_sites(grid):
    fits = (quick(sdp.LinearRegression("y ~ x", grid.loc[grid.index.repeat(n)])) for n in (1, 20))
    once, repeated = (f.plot_local_coefficients("x").collections[0].get_sizes()[0] for f in fits)
    assert once == repeated
