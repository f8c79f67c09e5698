"""Fits under the paper's priors against an independent exact sampler."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatialdp as sdp
from cases import mcse, plain_clusters, quick

pytestmark = pytest.mark.long

REFERENCES = json.loads(Path(__file__).with_name("reference_posteriors.json").read_text())
LON_LAT = {"coords": ("lon", "lat"), "crs": "EPSG:4326"}


def load(folder, name):
    if name == "three_regions":
        return "y ~ 0 + x1 + x2 + x3 + x4 + x5 + x6", pd.read_csv(folder / "three_regions.csv")
    data = pd.read_csv(folder / "georgia_housing.csv")
    terms, cost = list(data.columns[3:9]), data["housing_cost_100usd"]
    data[terms] = (data[terms] - data[terms].mean()) / data[terms].std()
    logged = (np.log(cost) - np.log(cost).mean()) / np.log(cost).std()
    data["y"] = logged if name == "housing_log" else cost - cost.mean()
    return "y ~ 0 + " + " + ".join(terms), data


@pytest.mark.parametrize("case", REFERENCES)
def test_posterior_matches_the_reference(outside_data, case):
    name, kernel = case.split("/")
    formula, data = load(outside_data, name)
    model = plain_clusters(formula, data, kernel=kernel, priors=sdp.Priors.paper(), **LON_LAT)
    length = 500
    fit, reference = quick(model, draws=length, tune=150), REFERENCES[case]
    posterior = fit.idata["posterior"]
    draws = {name: posterior[name] for name in ("sigma_y", "sigma_w", "alpha", "n_clusters")}
    if kernel != "unity":
        draws["phi_over_max_distance"] = posterior["phi"] / model.description.sites.extent
    for quantity, values in draws.items():
        error = np.hypot(mcse(values), reference[quantity]["mcse"])
        assert abs(float(values.mean()) - reference[quantity]["mean"]) < 4 * error, quantity
    if name != "housing_centred":  # There four counties of high leverage make it slow to settle.
        assert fit.lpml() == pytest.approx(reference["lpml_integrated"], abs=2)
    # The reference states no error for these, so it is taken to be as large as ours.
    average = fit._posterior.local(slice(None)).mean(axis=1).reshape(2, length, 6)
    for term, expected in enumerate(reference["mean_coefficients"]):
        error = np.sqrt(2) * mcse(average[..., term]) + 0.0005
        assert abs(average[..., term].mean() - expected) < 4 * error
    if name == "three_regions":
        assert 0.82 <= sdp.rand_index(fit.partition(), data["cluster"]) <= 0.90


def test_default_priors_find_the_three_regions(outside_data):
    formula, data = load(outside_data, "three_regions")
    fit = quick(plain_clusters(formula, data, **LON_LAT), draws=150, tune=100)
    assert sdp.rand_index(fit.partition(), data["cluster"]) >= 0.82
