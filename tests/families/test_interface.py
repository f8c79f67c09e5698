"""A family that the package does not have works as it is, with latent variables or no scale."""

from typing import ClassVar

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatialdp as sdp
from cases import PLANAR, make_grid, make_tiny, mcse, quick
from geweke import largest_z, prepared
from spatialdp.families import FAMILIES
from spatialdp.families.interface import WorkingRows
from spatialdp.families.normal import Normal
from spatialdp.priors.calibration import calibrate

FREEDOM = 4.0
NODES = stats.gamma.ppf((np.arange(64) + 0.5) / 64, FREEDOM / 2, scale=2 / FREEDOM)


class HeavyTails(Normal):
    """Student's t, as normal noise whose precision has a gamma factor in each row."""

    keys = ("tails_log__",)
    wrong: ClassVar[float] = 0.0

    def declare(self, marginal):
        tails = pm.Gamma("tails", FREEDOM / 2, FREEDOM / 2, dims="row")
        marginal.declare("y", tails * self._rows.row_weights, self.data.design.y)

    def start(self, rng):
        return {"tails_log__": np.zeros(len(self.data.index))}

    def working_rows(self, latent):
        return WorkingRows(
            self._rows.response, self._rows.row_weights * np.exp(latent["tails_log__"])
        )

    def update(self, latent, predictor, noise, rng):
        squares = self._rows.row_weights * (self._rows.response - predictor) ** 2 / noise
        return {
            "tails_log__": np.log(
                rng.gamma((FREEDOM + 1) / 2 + self.wrong, 2 / (FREEDOM + squares))
            )
        }

    def recall(self, draw):
        return {"tails_log__": np.log(draw["tails"])}

    def log_density(self, rows, mean, variance, draw):
        given = [
            Normal.log_density(
                self, rows._replace(weights=rows.weights * node), mean, variance, draw
            )
            for node in NODES
        ]
        return special.logsumexp(given, axis=0, b=1 / len(NODES))


class Probit(Normal):
    """Whether a latent normal variable, whose noise has an sd of 1, is positive."""

    scale, keys = None, ("z",)

    @staticmethod
    def calibrate(priors, data, varying):
        return calibrate(sdp.Priors.paper(), data, varying)

    def declare(self, marginal):
        z = marginal.declare("z", self._rows.row_weights)
        pm.Bernoulli("y", 1.0 * (z > 0), observed=self.data.design.y, dims="row")

    def start(self, rng):
        return {"z": self.data.design.y - 0.5}

    def working_rows(self, latent):
        return WorkingRows(latent["z"], self._rows.row_weights)

    def update(self, latent, predictor, noise, rng):
        sign, sd = 2 * self.data.design.y - 1, self._rows.row_weights**-0.5
        tail = rng.random(len(sign)) * special.ndtr(sign * predictor / sd)
        return {"z": predictor - sign * sd * special.ndtri(tail)}

    def recall(self, draw):
        return {"z": draw["z"]}

    def log_density(self, rows, mean, variance, draw):
        return special.log_ndtr((2 * rows.y - 1) * mean / np.sqrt(variance + 1 / rows.weights))

    def problems(self, draws):
        return []


def clustered(**options):
    options |= {"site": "site", "weights": "weight", "clustering": sdp.DirichletProcess(4)}
    data = make_tiny(8, repeats=3).eval(
        "y = 1.0 * (y > 0)" if FAMILIES["gaussian"] is Probit else "y = y"
    )
    return sdp.ClusteredRegression("y ~ x", data, **options, **PLANAR)


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "approximation"),
    [(HeavyTails, "exact"), (HeavyTails, "vecchia"), (Probit, "exact")],
)
def test_the_step_keeps_the_joint_distribution(family, approximation, monkeypatch):
    monkeypatch.setitem(FAMILIES, "gaussian", family)
    model, points, step = prepared(clustered(approximation=approximation, neighbors=2), 1000)
    assert largest_z(model, points, lambda point: step.step(point)[0], repeats=2) < 4.5
    if family is HeavyTails:
        monkeypatch.setattr(HeavyTails, "wrong", 0.5)
        assert largest_z(model, points[:200], lambda point: step.step(point)[0], repeats=1) > 4.5


def test_a_fit_with_latent_weights_sets_an_outlier_aside_and_is_saved(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "gaussian", HeavyTails)
    data = make_grid()
    data["y"] = (
        2 * data["x"] + 0.2 * np.random.default_rng(1).normal(size=36) + 20 * (data.index == 7)
    )
    fit = quick(sdp.SpatialRegression("y ~ x", data))
    assert fit.idata["posterior"]["tails"].mean(("chain", "draw")).to_numpy().argmin() == 7
    assert fit.cpo().idxmin() == 7
    fit.save(tmp_path / "fit.nc")
    found = sdp.load(tmp_path / "fit.nc").predict(data)["mean"]
    assert (found - 2 * data["x"]).abs().max() < 1


def test_a_model_with_no_parameter_for_nuts_matches_quadrature(monkeypatch, grid):
    monkeypatch.setitem(FAMILIES, "gaussian", Probit)
    data = grid.assign(y=1.0 * (grid["y"] + grid["x"] > 0))
    fit = quick(sdp.LinearRegression("y ~ 0 + x", data), draws=500)
    slopes, signed = np.linspace(-4, 4, 801), ((2 * data["y"] - 1) * data["x"]).to_numpy()
    chances = special.softmax(special.log_ndtr(np.outer(slopes, signed)).sum(1) - slopes**2 / 2)
    draws = fit.idata["posterior"]["beta"][..., 0]
    assert abs(draws.mean() - chances @ slopes) < 4 * mcse(draws)
    assert "sigma_y" not in str(fit.summary())
