"""Checks of a fit against its data: replicated data sets, and Moran's I of the residuals."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits

from spatialdp._memory import check_memory
from spatialdp._types import Array, Generator
from spatialdp.results.posterior import Posterior


def effect_draws(posterior: Posterior, draws: Array, rng: Generator) -> Array:
    """Draws × rows: joint draws of the spatial effect."""
    model, target = posterior.model, posterior.model._target
    task = f"Drawing the spatial effect {len(draws):,} times"
    check_memory(24 * len(draws) * len(posterior.data.index), task, "Use fewer draws.")
    if "beta_local" in posterior:
        departure = (
            posterior.local(posterior.data.site_of_row, draws) - posterior["beta"][draws, None]
        )
        return (departure * posterior.data.design.x).sum(axis=2)
    effects = np.empty((len(draws), target.covariance.size))
    with threadpool_limits(1):
        for effect, draw in zip(effects, draws, strict=True):
            effect[:] = target.covariance.draw_posterior(posterior.given(draw), rng)
    return model._scaling.y_scale * effects[:, model._unit_of_row()]


def predictive_groups(
    posterior: Posterior, prior_draws: int, rng: Generator
) -> dict[str, xr.Dataset]:
    """ArviZ's `posterior_predictive`, `prior_predictive` and `prior` groups."""
    replicas = effect_draws(posterior, np.arange(posterior.draws), rng)
    for rows in posterior.blocks(replicas.shape[1]):
        noise = posterior["sigma_y"][:, None] * rng.standard_normal(replicas[:, rows].shape)
        replicas[:, rows] += posterior.trend(rows) + noise
    like = posterior.groups["log_likelihood"]["y"]
    groups = {"posterior_predictive": like.copy(data=replicas.reshape(like.shape)).to_dataset()}

    model, fitted = posterior.model._pymc_model, posterior.groups["posterior"]
    names = [name for name in fitted if name in model.named_vars]
    variables = [model[name] for name in ("y", *names)]
    values = pm.draw(variables, prior_draws, random_seed=rng, mode="FAST_COMPILE")
    arrays = {}
    for template, drawn in zip((like, *(fitted[name] for name in names)), values, strict=True):
        coords = dict(template.coords) | {"chain": [0], "draw": np.arange(prior_draws)}
        shaped = np.reshape(drawn, (1, prior_draws, *template.shape[2:])).astype(template.dtype)
        arrays[template.name] = xr.DataArray(shaped, coords, template.dims)
    groups["prior_predictive"] = xr.Dataset({"y": arrays.pop("y")})
    return groups | {"prior": xr.Dataset(arrays)}


def moran(posterior: Posterior, residuals: Array, neighbors: int) -> pd.Series:
    """Moran's I of the sites' mean residuals, with equal weights on each site's nearest others."""
    # These take seconds to import, and nothing else needs them.
    from esda import Moran
    from libpysal.weights import WSP

    data = posterior.data
    near = data.sites.nearest(min(neighbors, len(data.sites) - 1))
    size, count = near.shape
    links = sparse.csr_matrix(
        (np.ones(near.size), near.ravel(), np.arange(size + 1) * count), (size, size)
    )
    means = np.bincount(data.site_of_row, residuals) / np.bincount(data.site_of_row)
    test = Moran(means, WSP(links).to_W(silence_warnings=True), permutations=0)
    values = {"I": test.I, "expected": test.EI, "z": test.z_rand, "p_value": test.p_rand}
    return pd.Series(values, name="moran", dtype=float)
