"""Normal noise, whose variance is `sigma_y² / weight` for a row of known weight."""

from functools import cached_property
from typing import Any

import numpy as np

from spatialdp._types import Array, Generator, Point
from spatialdp.families.interface import Draw, Family, Forecast, Marginal, WorkingRows
from spatialdp.inputs.dataset import Observations
from spatialdp.inputs.ties import find_ties
from spatialdp.summaries.mixtures import normal_mixture_quantiles

_FEW_TIES, _MANY_TIES = 5, 0.15
"""Ties are worth a warning from this number of rows, and this share of them."""


class Normal(Family):
    """It has no latent variables: the working response is the response."""

    scale = "sigma_y"

    def declare(self, marginal: Marginal) -> None:
        marginal.declare("y", self._rows.row_weights, self.data.design.y)

    def working_rows(self, latent: Point) -> WorkingRows:
        return self._rows

    def log_density(self, rows: Observations, mean: Array, variance: Any, draw: Draw) -> Array:
        total = variance + draw["sigma_y"] ** 2 / rows.weights
        return -0.5 * (np.log(2 * np.pi * total) + (rows.y - mean) ** 2 / total)

    def draw(self, rows: Observations, predictor: Array, draw: Draw, rng: Generator) -> Array:
        sd = draw["sigma_y"] / np.sqrt(rows.weights)
        return predictor + sd * rng.standard_normal(predictor.shape)

    def describe(self, rows: Observations, forecast: Forecast, draws: Draw, prob: float) -> Array:
        noise, mean = draws["sigma_y"] ** 2 / rows.weights[:, None], forecast.mean.mean(axis=1)
        sd = np.sqrt((forecast.variance + noise).mean(axis=1) + forecast.mean.var(axis=1))
        mixture = forecast.centres, np.sqrt(forecast.centre_variance + noise), mean, sd
        ends = [normal_mixture_quantiles(*mixture, (1 + side * prob) / 2) for side in (-1, 1)]
        return np.column_stack([mean, sd, *ends])

    def residuals(self, rows: Observations, predictor: Array) -> Array:
        return rows.y - predictor

    def problems(self, draws: Draw) -> list[str]:
        design, ties = self.data.design, find_ties(self.data.design, self.data.weights)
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
            return [
                f"The response has ties: {design.response!r} is {ties.value:.6g} in {ties.rows:,} "
                f"of {len(design.y):,} rows. Normal noise cannot give ties, so {harm}.{held} If "
                "that value is a limit or a code, fit the other rows alone. Counts and yes-or-no "
                "outcomes need a model of their own, or totals over larger places."
            ]
        if binds:
            return [
                f"The model fits rows all but exactly.{held} Look for repeated rows, for a "
                "response that is tied within each site, or for one computed from the terms."
            ]
        return []

    @cached_property
    def _rows(self) -> WorkingRows:
        scaling, data = self.scaling, self.data
        return WorkingRows(scaling.response(data.design.y), scaling.row_weights(data.weights))
