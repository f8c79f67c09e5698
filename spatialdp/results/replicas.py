"""Joint draws of the spatial effect, and the replicated data sets that they make."""

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from spatialdp._memory import check_memory
from spatialdp._types import Array, Generator
from spatialdp.results.posterior import Posterior


def effect_draws(posterior: Posterior, draws: Array, rng: Generator) -> Array:
    """Draws × rows: joint draws of the spatial effect."""
    description = posterior.description
    task = f"Drawing the spatial effect {len(draws):,} times"
    check_memory(24 * len(draws) * len(posterior.data.index), task, "Use fewer draws.")
    if "beta_local" in posterior:
        departure = (
            posterior.local(posterior.data.site_of_row, draws) - posterior["beta"][draws, None]
        )
        return (departure * posterior.data.design.x).sum(axis=2)
    effects = np.empty((len(draws), description.covariance.size))
    with threadpool_limits(1):
        for effect, draw in zip(effects, draws, strict=True):
            effect[:] = posterior.draw_effect(draw, rng)
    return description.scaling.y_scale * effects[:, description.unit_of_row]


def predictive_groups(
    posterior: Posterior, prior_draws: int, rng: Generator
) -> dict[str, xr.Dataset]:
    """ArviZ's `posterior_predictive`, `prior_predictive` and `prior` groups."""
    model, fitted = posterior.description.pymc_model(), posterior.groups["posterior"]
    replicas = effect_draws(posterior, np.arange(posterior.draws), rng)
    family, observed = posterior.description.family, posterior.data.observations
    parameters = posterior.parameters()
    autoregression = posterior.description.autoregression
    for rows in posterior.blocks(replicas.shape[1]):
        replicas[:, rows] += posterior.trend(rows)
        if autoregression is None:
            replicas[:, rows] = family.draw(observed.take(rows), replicas[:, rows], parameters, rng)
    if autoregression is not None:
        innovations = family.draw(observed, np.zeros_like(replicas), parameters, rng)
        replicas += autoregression.accumulate(innovations, parameters["rho"])
    like = posterior.groups["log_likelihood"]["y"]
    groups = {"posterior_predictive": like.copy(data=replicas.reshape(like.shape)).to_dataset()}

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
