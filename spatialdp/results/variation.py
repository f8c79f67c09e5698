"""How much each coefficient varies over the map, and in which way."""

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.priors.drift import LEVEL_SD, NUGGET
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.draws import evenly

_MATTERS = 0.05
"""As a share of the description's `typical`."""
_COLUMNS = ["across_borders", "by_drift", "by_site", "distance", "p_drift"]


def variation(posterior: Posterior) -> pd.DataFrame:
    """Posterior means of the sds, and the median distance. What a model lacks is 0, or NaN."""
    description, design = posterior.description, posterior.data.design
    if description.choices.kind == "varying":
        raise InputError(
            "variation() is for models with clusters or drift=. Read local_coefficients(), or fit "
            "SpatialRegression(..., drift=True)."
        )
    table, draws = np.zeros((len(design.terms), len(_COLUMNS))), evenly(posterior.draws, 1000)
    table[:, 3], least = np.nan, _MATTERS * description.typical
    if "labels" in posterior:
        table[:, 0] = np.mean([_across_borders(posterior, draw) for draw in draws], axis=0)
    if design.intercept is not None and "phi" in posterior:
        sds = posterior.effect(slice(None), draws[:: len(draws) // 100 + 1]).std(
            axis=1, dtype=float
        )
        matters = np.mean(sds > least)
        reach = np.median(posterior["phi"]) if description.has_range else np.nan
        table[design.intercept, 1:] = sds.mean(), 0.0, reach, matters
    if (drift := description.drift) is not None:
        if drift.has_levels:
            table[design.intercept, 2] = posterior[LEVEL_SD].mean()
        sds, by_site = sizes_of_drift(posterior)
        table[drift.columns, 1:] = np.column_stack(
            [
                sds.mean(axis=0),
                by_site.mean(axis=0),
                np.median(posterior["drift_range"], axis=0),
                np.mean(sds > drift.least_that_matters, axis=0),
            ]
        )
    return pd.DataFrame(table, pd.Index(design.terms, name="term"), _COLUMNS)


def sizes_of_drift(posterior: Posterior) -> tuple[Array, Array]:
    """Some draws × drifting terms: the sd of what changes gradually, and of what differs by site.

    A field whose range is under the sites' spacing is not gradual, and counts with the nugget.
    """
    assert posterior.description.drift is not None
    to_sites, sites = posterior.description.drift.knots.to_sites, posterior.data.sites
    draws = evenly(posterior.draws, 1000)
    at_knots, products = posterior["drift"][draws], (to_sites.T @ to_sites).toarray() / len(sites)
    sds = np.sqrt((at_knots * (products @ at_knots)).sum(axis=1))
    gradual = posterior["drift_range"][draws] > sites.spacing * sites.extent
    return sds * gradual, np.hypot(posterior[NUGGET][draws], sds * ~gradual)


def _across_borders(posterior: Posterior, draw: int) -> Array:
    design, beta = posterior.data.design, posterior["beta"][draw].copy()
    if design.intercept is not None:  # The shared terms add the same to every cluster.
        beta[:, design.intercept] = beta @ design.x.mean(axis=0)
    shares = np.bincount(posterior["labels"][draw], minlength=len(beta)) / len(
        posterior.data.site_names
    )
    beta -= beta[shares.argmax()]
    return np.sqrt(shares @ (beta - shares @ beta) ** 2)
