"""Other packages' answers to the same question, as their documentation sets them up."""

import contextlib
import io
import multiprocessing
import time
import warnings

import geopandas as gpd
import gpboost
import numpy as np
from libpysal.weights import Queen
from mgwr.gwr import GWR, MGWR
from mgwr.kernels import Kernel
from mgwr.sel_bw import Sel_BW
from scipy import stats
from spglm.family import Binomial, Poisson
from spglm.iwls import iwls
from spreg import OLS
from spreg.skater_reg import Skater_reg

import spatialdp as sdp
from benchmarks.cases import CASES

PATIENCE = 60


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


def seconds_of(method: str, case: str, patience: float = PATIENCE) -> float:
    """`"GWR"` or `"MGWR"` with its search, on one core. Infinite if it outlasts our `patience`."""
    formula, data = CASES[case]()
    design = sdp.LinearRegression(formula.replace("~ 0 + ", "~ "), data).description.data.design
    x, xy = stats.zscore(design.x[:, 1:]), planar(data)

    def run() -> None:
        warnings.simplefilter("ignore")
        {"GWR": gwr, "MGWR": mgwr}[method](xy, design.y, x).fit()

    process, began = multiprocessing.get_context("fork").Process(target=run), time.perf_counter()
    process.start()
    process.join(patience)
    if process.is_alive():
        process.kill()
        return float("inf")
    return time.perf_counter() - began if process.exitcode == 0 else float("nan")


def sparse_process(xy: np.ndarray, y: np.ndarray, x: np.ndarray) -> gpboost.GPModel:
    """GPBoost's process under Vecchia's approximation, on every core."""
    model = gpboost.GPModel(gp_coords=xy, cov_function="exponential", gp_approx="vecchia")
    model.fit(y=y, X=x)
    return model


def gaussian_process(xy: np.ndarray, y: np.ndarray, x: np.ndarray) -> gpboost.GPModel:
    """GPBoost's exact exponential process with a linear trend, by maximum likelihood."""
    model = gpboost.GPModel(gp_coords=xy, cov_function="exponential", num_parallel_threads=1)
    model.fit(y=y, X=x)
    return model


def linked_process(
    family: str, xy: np.ndarray, y: np.ndarray, x: np.ndarray, offset: np.ndarray
) -> gpboost.GPModel:
    """The same for `"poisson"` or `"bernoulli"`, by Laplace's approximation.

    It takes the better of two optimisers: on Tokyo's data the default stops 81 log units short.
    """
    likelihood, models = {"bernoulli": "bernoulli_logit"}.get(family, family), []
    for params in {}, dict.fromkeys(("optimizer_cov", "optimizer_coef"), "nelder_mead"):
        model = gpboost.GPModel(
            likelihood=likelihood, gp_coords=xy, cov_function="exponential", num_parallel_threads=1
        )
        model.fit(y=y, X=x, offset=offset, params=params)
        models.append(model)
    return min(models, key=lambda model: model.get_current_neg_log_likelihood())


def linked_gwr(
    family: str,
    xy: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    offset: np.ndarray,
    places: np.ndarray,
) -> np.ndarray:
    """The coefficients of Poisson or logistic GWR at new places. `x` starts with the intercept.

    mgwr chooses the bandwidth. Its `predict` takes no exposure, so each place is fitted here.
    """
    law, exposure = {"poisson": Poisson, "bernoulli": Binomial}[family](), np.exp(offset)[:, None]
    options = {"family": law, "constant": False, "n_jobs": 1}
    options |= {"offset": exposure} if family == "poisson" else {}
    # A bandwidth counts rows, and must span enough places for the terms to vary.
    sites = len(np.unique(xy, axis=0))
    least = round(len(xy) / sites * min(40 + 2 * x.shape[1], sites / 2))
    bandwidth = Sel_BW(xy, y[:, None], x, **options).search(bw_min=least, bw_max=len(xy))
    found = np.empty((len(places), x.shape[1]))
    for i, beta in enumerate(found):
        weights = Kernel(i, xy, bandwidth, False, points=places).kernel
        near = weights > 0
        local = iwls(y[near, None], x[near], law, exposure[near], None, wi=weights[near, None])
        beta[:] = local[0].ravel()
    return found


def skater(data: gpd.GeoDataFrame, y: np.ndarray, x: np.ndarray, clusters: int) -> np.ndarray:
    """The labels of `Skater_reg`, told the number of clusters, with at least 15 sites in each."""
    graph = Queen.from_dataframe(data, use_index=False)
    regression = {"reg": OLS, "y": y[:, None], "x": x}
    with contextlib.redirect_stdout(io.StringIO()):
        return Skater_reg().fit(clusters, graph, x, regression, quorum=15).current_labels_
