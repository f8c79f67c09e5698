"""Normal noise, whose standard deviation `families/noise.py` gives for each row."""

import math
from copy import copy
from typing import Any, cast

import numpy as np

from spatialdp._advice import Remark
from spatialdp._types import Array, Generator, Point
from spatialdp.families.interface import Draw, Family, Forecast, Statement, WorkingRows
from spatialdp.families.noise import NoiseRegression
from spatialdp.families.noise_drift import NORMALS, NoiseDrift
from spatialdp.families.scales import GAMMA, Scales, draw_scales, variance_of
from spatialdp.families.serial import Differences
from spatialdp.inputs.counts import counts_remedy, may_be_counts
from spatialdp.inputs.dataset import Dataset, Observations
from spatialdp.inputs.ties import Ties, find_ties
from spatialdp.priors.calibration import Calibration
from spatialdp.summaries.mixtures import normal_mixture_quantiles

_FEW_TIES, _MANY_TIES = 5, 0.15
"""Ties are worth a warning from this number of rows, and this share of them."""


class Normal(Family):
    """The working response is the response. Its only variables are those of the noise's scale."""

    name, scale = "normal noise", "sigma_y"
    arguments, prior_names = ("weights", "noise", "time"), ("sigma_y",)

    def __init__(self, data: Dataset, calibration: Calibration) -> None:
        super().__init__(data, calibration)
        scaling = self.scaling
        self.noise = NoiseRegression(data, calibration)
        self._rows = WorkingRows(scaling.response(data.design.y), scaling.row_weights(data.weights))
        self.keys += self.noise.keys + (self.noise.drift.keys if self.noise.drift else ())

    def declare(self, statement: Statement) -> None:
        statement.marginal("y", self._rows.row_weights * self.noise.declare(), self.data.design.y)

    def start(self, rng: Generator) -> Point:
        return self.noise.start(rng)

    def working_rows(self, latent: Point) -> WorkingRows:
        if not (self.noise.keys or self.noise.drift):
            return self._rows
        return WorkingRows(
            self._rows.response, self._rows.row_weights * self.noise.precisions(latent)
        )

    def differenced(self, differences: Differences) -> "Normal":
        """The family whose working rows are those, for the sampler's methods alone."""
        other, (response, weights) = copy(self), self._rows
        other._rows = WorkingRows(differences.of(response), weights * differences.factors)  # noqa: SLF001
        return other

    def update(
        self, latent: Point, predictor: Array, noise: float, rng: Generator
    ) -> tuple[Point, float]:
        draw_scales(scales := self.scales(latent, noise), self._rows.response - predictor, rng)
        return self.read_scales(scales, latent)

    def update_noise_drift(
        self, latent: Point, predictor: Array, noise: float, rng: Generator
    ) -> tuple[Point, float]:
        """As `update`, but with the noise's drift in place of the terms of `noise=`."""
        drift = cast(NoiseDrift, self.noise.drift)

        def log_likelihood(latent: Point) -> float:
            kernel = self.log_kernel(latent, predictor, noise)
            return float(np.sum(kernel + np.log(self.noise.by_drift(latent)) / 2))

        latent = drift.draw_sd(latent, log_likelihood, rng)
        usual = self.scales(latent, noise)
        scales = usual._replace(
            values=np.append(usual.values[:GAMMA], latent[NORMALS]),
            weights=self._rows.row_weights * self.noise.by_terms(latent),
            z=drift.design(latent),
        )
        draw_scales(scales, self._rows.response - predictor, rng)
        usual.values[:GAMMA] = scales.values[:GAMMA]
        return self.read_scales(usual, latent | {NORMALS: scales.values[GAMMA:]})

    def scales(self, latent: Point, noise: float) -> Scales:
        """The law of the noise, for compiled updates."""
        values = np.concatenate([[math.log(noise) / 2, np.inf], self.noise.gamma(latent)])
        weights = self._rows.row_weights * self.noise.by_drift(latent)
        prior = self.priors.sigma_y.compiled
        return Scales(
            values, np.empty(0), weights, self.noise.z, prior, prior, np.empty(len(weights))
        )

    def read_scales(self, scales: Scales, latent: Point) -> tuple[Point, float]:
        """The inverse of `scales`. What they do not hold stays as in `latent`."""
        gamma = dict.fromkeys(self.noise.keys, scales.values[GAMMA:])
        return latent | gamma, variance_of(scales.values)

    def report(self, latent: Point) -> dict[str, Any]:
        return self.noise.report(latent)

    def recall(self, draw: Draw) -> Point:
        return self.noise.recall(draw)

    def log_density(self, rows: Observations, mean: Array, variance: Any, draw: Draw) -> Array:
        total = variance + self.noise.scale(rows, draw) ** 2
        return -0.5 * (np.log(2 * np.pi * total) + (rows.y - mean) ** 2 / total)

    def log_density_of_sum(self, values: Array, first: Array, second: Array, draw: Draw) -> Array:
        """That of the sum of two independent noises, with these scales."""
        total = first**2 + second**2
        return -0.5 * (np.log(2 * np.pi * total) + values**2 / total)

    def draw(self, rows: Observations, predictor: Array, draw: Draw, rng: Generator) -> Array:
        return predictor + self.noise.scale(rows, draw) * rng.standard_normal(predictor.shape)

    def describe(self, rows: Observations, forecast: Forecast, draws: Draw, prob: float) -> Array:
        noise = self.noise.scale(rows, draws).T ** 2
        return describe_mixture(forecast, noise, noise[:, :, None], prob)

    def describe_mean(self, rows: Observations, forecast: Forecast, prob: float) -> Array:
        none = np.zeros_like(forecast.mean)  # The quantiles need a trace of noise.
        return describe_mixture(
            forecast, none, none[:, :, None] + 1e-14 * self.scaling.y_scale**2, prob
        )

    def residuals(self, rows: Observations, predictor: Array, draw: Draw) -> Array:
        return rows.y - predictor

    def standardise(self, rows: Observations, predictor: Array, draw: Draw) -> Array:
        return (rows.y - predictor) / self.noise.scale(rows, draw)

    def problems(self, draws: Draw) -> list[str]:
        return self._tie_problems(draws) + self._discreteness()

    def _discreteness(self) -> list[str]:
        design = self.data.design
        return [Remark(*counts_remedy(design))] if may_be_counts(design.y) else []

    def _tie_problems(self, draws: Draw) -> list[str]:
        design, ties = self.data.design, self._ties()
        floor, share = self.priors.sigma_y.bounds[0], ties.rows / len(design.y)
        floor *= self.scaling.noise_unit
        binds = 0 < floor <= 1.001 * ties.floor and bool(np.median(draws["sigma_y"]) < 1.25 * floor)
        held = binds * (
            f" sigma_y is held up by its floor of {floor:.3g}, which a prior below that lowers."
        )
        if ties.rows >= _FEW_TIES and (share >= _MANY_TIES or (binds and share > 0.01)):
            harm = (
                "a cluster may hold just the tied rows"
                if "labels" in draws
                else "intervals mislead"
            )
            statement = (
                f"The response has ties: {design.response!r} is {ties.value:.6g} in {ties.rows:,} "
                f"of {len(design.y):,} rows. Continuous noise gives no ties, so {harm}.{held}"
            )
            advice = "If that value is a limit or a code, fit the other rows alone."
            return [Remark(statement, advice)]
        if binds:
            advice = (
                "Look for repeated rows, for a response that is tied within each site, or for one "
                "computed from the terms."
            )
            return [Remark(f"The model fits rows all but exactly.{held}", advice)]
        return []

    def _ties(self) -> Ties:
        return find_ties(self.data.design, self.data.weights)

    def _squares(self, predictor: Array, noise: float) -> Array:
        """Each row's noise squared, over its scale squared before `noise=` has its say."""
        return self._rows.row_weights * (self._rows.response - predictor) ** 2 / noise


def describe_mixture(forecast: Forecast, noise: Array, parts: Array, prob: float) -> Array:
    """Rows × (mean, sd, lower, upper) of a forecast plus noise of variance `noise` (rows × draws).

    That noise is an equal mixture of normals, with the variances `parts` (rows × draws × a few).
    """
    mean = forecast.mean.mean(axis=1)
    sd = np.sqrt((forecast.variance + noise).mean(axis=1) + forecast.mean.var(axis=1))
    mixture = forecast.centres, np.sqrt(forecast.centre_variance[:, :, None] + parts), mean, sd
    ends = [normal_mixture_quantiles(*mixture, (1 + side * prob) / 2) for side in (-1, 1)]
    return np.column_stack([mean, sd, *ends])
