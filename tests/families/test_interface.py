"""A family that the package does not have works as it is, with a link function and no scale."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import spatialdp as sdp
from cases import PLANAR, make_tiny, mcse, plain_clusters, quick
from geweke import LIMIT, prepared, z_of_the_step
from spatialdp.families import FAMILIES
from spatialdp.families.interface import WorkingRows
from spatialdp.families.normal import Normal
from spatialdp.priors.calibration import calibrate


class Probit(Normal):
    """Whether a latent normal variable, whose noise has an sd of 1, is positive."""

    scale, keys = None, ("z",)

    @classmethod
    def calibrate(cls, priors, data, varying):
        return calibrate(sdp.Priors.paper(), data, varying)

    def declare(self, statement):
        z = statement.marginal("z", self._rows.row_weights)
        pm.Bernoulli("y", 1.0 * (z > 0), observed=self.data.design.y, dims="row")

    def start(self, rng):
        return {"z": self.data.design.y - 0.5}

    def working_rows(self, latent):
        return WorkingRows(latent["z"], self._rows.row_weights)

    def update(self, latent, predictor, noise, rng):
        sign, sd = 2 * self.data.design.y - 1, self._rows.row_weights**-0.5
        tail = rng.random(len(sign)) * special.ndtr(sign * predictor / sd)
        return {"z": predictor - sign * sd * special.ndtri(tail)}, noise

    def recall(self, draw):
        return {"z": draw["z"]}

    def log_density(self, rows, mean, variance, draw):
        return special.log_ndtr((2 * rows.y - 1) * mean / np.sqrt(variance + 1 / rows.weights))

    def standardise(self, rows, predictor, draw):
        return rows.y - special.ndtr(predictor)

    def problems(self, draws):
        return []


@pytest.mark.long
def test_the_step_keeps_the_joint_distribution(monkeypatch):
    monkeypatch.setitem(FAMILIES, "gaussian", Probit)
    data = make_tiny(8, repeats=3).eval("y = 1.0 * (y > 0)")
    options = {"site": "site", "weights": "weight", "clustering": sdp.DirichletProcess(4)}
    model = plain_clusters("y ~ x", data, **options, **PLANAR)
    assert z_of_the_step(prepared(model, 1000)) < LIMIT


def test_a_model_with_no_parameter_for_nuts_matches_quadrature(monkeypatch, grid):
    monkeypatch.setitem(FAMILIES, "gaussian", Probit)
    data = grid.assign(y=1.0 * (grid["y"] + grid["x"] > 0))
    fit = quick(sdp.LinearRegression("y ~ 0 + x", data, family="gaussian"), draws=500)
    slopes, signed = np.linspace(-4, 4, 801), ((2 * data["y"] - 1) * data["x"]).to_numpy()
    chances = special.softmax(special.log_ndtr(np.outer(slopes, signed)).sum(1) - slopes**2 / 2)
    draws = fit.idata["posterior"]["beta"][..., 0]
    assert abs(draws.mean() - chances @ slopes) < 4 * mcse(draws)
    assert "sigma_y" not in str(fit.summary())
