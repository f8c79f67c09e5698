"""Which form of the covariance a map gets, and the sizes at which each form stops."""

from spatialdp import thresholds
from spatialdp._memory import check_memory, gigabytes
from spatialdp.covariance.dense import Dense
from spatialdp.covariance.explicit import ExplicitDense
from spatialdp.covariance.interface import Covariance, kept_factors
from spatialdp.covariance.kernels import JITTER, Kernel
from spatialdp.covariance.vecchia import Vecchia
from spatialdp.errors import InputError
from spatialdp.inputs.sites import Sites

APPROXIMATIONS = ("auto", "exact", "vecchia")


def choose_covariance(
    sites: Sites,
    kernel: Kernel,
    approximation: str,
    neighbors: int | None,
    explicit: bool = False,
    drifts: bool = False,
) -> Covariance:
    """Build the form asked for, after checking that it will fit.

    If the spatial effect is to be `explicit`, its factors are `ExplicitFactor`s. A model that
    `drifts` needs the effect's precision too.
    """
    size = len(sites)
    if approximation == "vecchia" and sites.matrix is not None:
        raise InputError(
            "approximation='vecchia' needs coordinates. Pass them in place of distance=."
        )
    if approximation == "auto":
        approximation = (
            "vecchia" if size > thresholds.EXACT_SITES and sites.matrix is None else "exact"
        )
    if approximation == "vecchia":
        more = kernel.name != "exponential" and size <= thresholds.SMOOTH_NEIGHBORS_SITES
        neighbors = neighbors or (thresholds.SMOOTH_NEIGHBORS if more else thresholds.NEIGHBORS)
        needed = vecchia_bytes(size, min(neighbors, size))
        check_memory(needed, f"A map of {size:,} sites", "Lower neighbors=, or fit fewer sites.")
        return Vecchia(sites, kernel, neighbors)
    task, needed = f"The exact covariance of {size:,} sites", dense_bytes(size, explicit)
    remedy = "Use approximation='vecchia', with coordinates."
    if size > thresholds.MOST_EXACT_SITES:
        raise InputError(
            f"{task} needs about {gigabytes(needed)} of memory for each chain, and the limit is "
            f"{thresholds.MOST_EXACT_SITES:,} sites. {remedy}"
        )
    check_memory(needed, task, remedy)
    return ExplicitDense(sites, kernel) if explicit else Dense(sites, kernel, JITTER * drifts)


def working_bytes(covariance: Covariance) -> float:
    """About how much memory one running chain needs for a covariance."""
    if isinstance(covariance, Vecchia):
        return vecchia_bytes(covariance.size, covariance.neighbors)
    return (
        dense_bytes(covariance.size, covariance.draws_effect)
        if isinstance(covariance, Dense)
        else 0.0
    )


def dense_bytes(size: int, explicit: bool = False) -> float:
    """Each kept factor has a correlation, a Cholesky factor and an inverse, and perhaps a root."""
    return 8.0 * size**2 * ((5 if explicit else 3) * kept_factors(size) + 8)


def vecchia_bytes(size: int, neighbors: int) -> float:
    """Each kept factor has a triangle for each site, its pairs, and a few rows of `U`.

    A joint draw of the coefficients of 30 clusters takes about 600 numbers a site.
    """
    return 8.0 * size * ((neighbors**2 / 2 + 10 * neighbors) * (kept_factors(size) + 2) + 600)
