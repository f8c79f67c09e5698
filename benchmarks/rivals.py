"""Other packages' answers to the same question, as their documentation sets them up."""

import contextlib
import io

import geopandas as gpd
import gpboost
import numpy as np
from libpysal.weights import Queen
from mgwr.gwr import GWR, MGWR
from mgwr.sel_bw import Sel_BW
from spreg import OLS
from spreg.skater_reg import Skater_reg


def planar(data: gpd.GeoDataFrame) -> np.ndarray:
    """Centroids on a flat map: those in degrees, all in the US, on its Albers projection."""
    flat = data.to_crs("EPSG:5070") if data.crs and data.crs.is_geographic else data
    return flat.centroid.get_coordinates().to_numpy()


def gwr(xy: np.ndarray, y: np.ndarray, x: np.ndarray) -> GWR:
    """GWR with an adaptive bisquare kernel, whose bandwidth minimises AICc."""
    return GWR(xy, y[:, None], x, Sel_BW(xy, y[:, None], x, n_jobs=1).search(), n_jobs=1)


def mgwr(xy: np.ndarray, y: np.ndarray, x: np.ndarray) -> MGWR:
    selector = Sel_BW(xy, y[:, None], x, multi=True, n_jobs=1)
    selector.search()
    return MGWR(xy, y[:, None], x, selector, n_jobs=1)


def gaussian_process(xy: np.ndarray, y: np.ndarray, x: np.ndarray) -> gpboost.GPModel:
    """GPBoost's exact exponential process with a linear trend, by maximum likelihood."""
    model = gpboost.GPModel(gp_coords=xy, cov_function="exponential", num_parallel_threads=1)
    model.fit(y=y, X=x)
    return model


def skater(data: gpd.GeoDataFrame, y: np.ndarray, x: np.ndarray, clusters: int) -> np.ndarray:
    """The labels of `Skater_reg`, told the number of clusters, with at least 15 sites in each."""
    graph = Queen.from_dataframe(data, use_index=False)
    regression = {"reg": OLS, "y": y[:, None], "x": x}
    with contextlib.redirect_stdout(io.StringIO()):
        return Skater_reg().fit(clusters, graph, x, regression, quorum=15).current_labels_
