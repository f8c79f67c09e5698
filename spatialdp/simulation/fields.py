"""Random fields over the sites of a simulated map."""

import geopandas as gpd
import numpy as np

from spatialdp import thresholds
from spatialdp._types import Array, Generator
from spatialdp.covariance.choice import choose_covariance
from spatialdp.covariance.interface import Parameters
from spatialdp.covariance.kernels import KERNELS
from spatialdp.inputs.locations import locate
from spatialdp.inputs.sites import sites_from_points


def draw_field(sites: gpd.GeoDataFrame, kernel: str, reach: float, rng: Generator) -> Array:
    """A Gaussian process of variance 1, whose range is the share `reach` of the map's extent."""
    located = locate(sites, None, None)
    places = sites_from_points(located.xy, located.spherical, np.arange(len(sites)))
    form = "exact" if len(sites) <= thresholds.EXACT_SIMULATION_SITES else "vecchia"
    covariance = choose_covariance(places, KERNELS[kernel], form, None)
    return covariance.draw_effect(Parameters(0.0, 1.0, reach), rng)
