"""Simulate one data set, fit it, and score the fit against the truth."""

import time
import warnings
import zlib
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np

from spatialdp._sources import fingerprint
from spatialdp.errors import FitWarning
from spatialdp.models.clustered import ClusteredRegression
from spatialdp.results.fit import was_interrupted
from spatialdp.sampling.runtime.processes import ONE_FIT_AT_A_TIME
from spatialdp.simulation.designs import FORMULA, TERMS, simulate
from spatialdp.summaries.agreement import rand_index


@dataclass(frozen=True)
class Replicate:
    """All that a worker needs. The data depend on the design, number and seed alone."""

    layout: str
    signal: str
    number: int
    seed: int
    sites: gpd.GeoDataFrame | int | None
    model_options: dict[str, Any]
    fit_options: dict[str, Any]
    sources: str | None = None
    """The fingerprint of the code that must run it."""
    defect: str = "none"
    formula: str = FORMULA

    def data(self) -> gpd.GeoDataFrame:
        design = zlib.crc32(f"{self.layout} {self.signal}".encode())
        rng = np.random.default_rng([self.seed, design, self.number])
        return simulate(self.layout, self.signal, self.defect, sites=self.sites, random_seed=rng)


def scored_terms(model: ClusteredRegression) -> list[str]:
    """The design's covariates that the model has as terms."""
    return [term for term in TERMS if term in model.description.data.design.terms]


def score(replicate: Replicate) -> dict[str, Any]:
    """A replicate's results, ready for JSON. Lists have one entry for each term."""
    if replicate.sources not in (None, fingerprint()):
        raise RuntimeError("The worker has another version of spatialdp. Install the same one.")
    data, began = replicate.data(), time.perf_counter()
    seed = np.random.default_rng([replicate.seed, replicate.number])
    with ONE_FIT_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # R-hat and ESS are recorded below.
        model = ClusteredRegression(replicate.formula, data, **replicate.model_options)
        fit = model.fit(cores=1, random_seed=seed, progressbar=False, **replicate.fit_options)
    if was_interrupted(fit):
        raise KeyboardInterrupt
    terms = scored_terms(model)
    truth = data[[f"beta_{term}" for term in terms]].to_numpy()
    mean, lower, upper = (
        fit.local_coefficients(stat)[terms].to_numpy() for stat in ("mean", "lower", "upper")
    )
    by_term = {
        "absolute_error": np.abs(mean - truth),
        "squared_error": (mean - truth) ** 2,
        "coverage": (lower <= truth) & (truth <= upper),
    }
    partition, table, checks = fit.partition(), fit.diagnostics(), fit.checks()
    scalars = {
        "rand_index": rand_index(partition, data["cluster"]),
        "rand_index_vi": rand_index(fit.partition("vi"), data["cluster"]),
        "clusters": int(partition.max()),
        "supported": fit.clusters()["supported"].sum(),
        "p_true_count": fit.cluster_count().get(data["cluster"].nunique(), 0.0),
        "r_hat": table["r_hat"].max(),
        "ess": table["ess_bulk"].min(),
        "seconds": time.perf_counter() - began,
    }
    return {
        **{name: round(float(value), 5) for name, value in scalars.items()},
        **{name: values.mean(axis=0).round(5).tolist() for name, values in by_term.items()},
        "remedies": checks.loc[checks["verdict"] == "fail", "remedy"].to_dict(),
        "estimates": mean.round(3).tolist(),
    }
