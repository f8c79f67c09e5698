"""The drift: a Gaussian process on each of some coefficients, beside its level.

Term `j` adds `z[i, j] (d[j](s) + e[j, s])` to the predictor of row `i` at site `s`, where `z` is
its covariate, centred and scaled. On the modes of `covariance/knots.py`, with frequencies `f`,

    d[j] = Σ_k c[j, k] mode[k],      c[j, k] ~ N(0, sd[j]² v[j, k]),
    v[j, k] ∝ (1 + (range[j] f[k])² / (2 smoothness[j]))^-(smoothness[j] + 1).

That is the spectrum of a Matérn process. Each field averages 0 over the sites, and `v` is scaled
so that `sd²` is its expected mean square there. Whatever is too fine for the knots falls to the
*nugget*: the sites' own slopes `e[j, s] ~ N(0, nugget[j]²)`.

In a panel each site also has a level of its own, `N(0, sigma_site²)`. The sampler takes it as a
last own slope, whose covariate is 1 and which has no field.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._jit import compiled, inner
from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.knots import Knots
from spatialdp.inputs.drifting import Drifting
from spatialdp.inputs.scaling import Scaling
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.priors.specification import Priors

SCALARS = "drift_sd", "drift_range", "drift_smoothness"
"""Those of each term. A *spectrum* is their three logarithms, and `spectra` is terms × 3."""
NUGGET, SITE_NORMALS = "drift_nugget", "drift_site_scaled"
LEVEL_SD, LEVEL_NORMALS = "sigma_site", "site_level_scaled"
_NORMALS = "drift_scaled"
_LEAST_LOG_SHARE = -60.0
"""Of a mode's variance over the first's. It keeps the smoothest spectra from underflowing."""


class Law(NamedTuple):
    """The prior, as compiled code takes it."""

    frequencies: Array
    squares: Array
    """Of the modes. The latter are their mean squares over the sites."""
    parameters: Array
    """3 × 2: the shape and rate of the sd's gamma, and the mean and sd of the others' logs."""


@compiled
def sds_of(law: Law, spectrum: Array) -> Array:
    """Modes: the prior sds of `c`."""
    reach, smoothness = math.exp(spectrum[1]), math.exp(spectrum[2])
    shares, first, total = np.empty(law.squares.size), 0.0, 0.0
    for k in range(shares.size):
        log = -(smoothness + 1) * math.log1p((reach * law.frequencies[k]) ** 2 / (2 * smoothness))
        first = first if k else log
        shares[k] = math.exp(max(log - first, _LEAST_LOG_SHARE))
        total += shares[k] * law.squares[k]
    for k in range(shares.size):
        shares[k] = math.exp(spectrum[0]) * math.sqrt(shares[k] / total)
    return shares


@inner
def log_prior(law: Law, spectrum: Array) -> float:
    """Up to a constant."""
    log = law.parameters[0, 0] * spectrum[0] - law.parameters[0, 1] * math.exp(spectrum[0])
    for i in 1, 2:
        log -= ((spectrum[i] - law.parameters[i, 0]) / law.parameters[i, 1]) ** 2 / 2
    return log


def with_levels(working: WorkingPriors, typical: float) -> WorkingPriors:
    """Add that of the sites' own levels, which may well be most of the residuals."""
    return replace(working, sigma_site=ScalarPrior("Gamma", (0.5, 1.0 / typical)))


def with_drift(working: WorkingPriors, chosen: Priors, typical: float) -> WorkingPriors:
    """Add the drift's priors, for a predictor that differs between places by about `typical`."""
    if chosen.standardize and chosen.sigma_beta is None:
        # Small differences are the drift's to explain, so many small jumps must not shrink this.
        jumps = ScalarPrior("Gamma", (12.0, 6.0 * typical**2), power=-2)
        working = replace(working, sigma_beta=jumps)
    return replace(
        working,
        drift_sd=ScalarPrior("Gamma", (0.5, 2.5 / typical)),
        drift_range=ScalarPrior("LogNormal", (math.log(0.5), 1.0)),
        drift_smoothness=ScalarPrior("LogNormal", (math.log(1.5), 0.7)),
        drift_nugget=ScalarPrior("Gamma", (0.5, 5.0 / typical)),
    )


class DriftState(NamedTuple):
    spectra: Array
    fields: Array
    """Terms × modes: `c`."""
    log_nuggets: Array
    own_slopes: Array
    """Sites × terms: `e`."""


class Drift:
    """A PyMC point holds the spectra, the nuggets, and `c` and `e` in units of their sds."""

    def __init__(
        self,
        drifting: Drifting,
        knots: Knots,
        priors: WorkingPriors,
        scaling: Scaling,
        x: Array,
        site_of_row: Array,
        extent: float,
    ) -> None:
        self.columns, self.knots, self._site_of_row = drifting.columns, knots, site_of_row
        self.has_levels = priors.sigma_site is not None
        ones = np.ones((len(x), int(self.has_levels)))
        self._set_covariates(np.hstack([scaling.round(x @ drifting.loadings), ones]))
        own = drifting.loadings[self.columns, np.arange(len(self.columns))]
        self.to_coefficients: Array = (drifting.loadings / own).T
        """Drifting terms × all terms: what a drift of 1 adds to each coefficient."""
        self.priors: list[ScalarPrior] = [getattr(priors, name) for name in SCALARS]
        self.nugget_priors: list[ScalarPrior] = [getattr(priors, NUGGET)] * len(self.columns)
        self.nugget_priors += [priors.sigma_site] if priors.sigma_site else []
        """One for each own slope."""
        self._spectrum_keys = [p.key(name) for p, name in zip(self.priors, SCALARS, strict=True)]
        self.nugget_key = self.nugget_priors[0].key(NUGGET)
        self._level_key, self._y_scale = self.nugget_priors[-1].key(LEVEL_SD), scaling.y_scale
        self.law = Law(
            knots.frequencies, knots.squares, np.array([p.parameters for p in self.priors])
        )
        self.unit: Array = scaling.y_scale * own
        """Each coefficient's drift in the user's units, where it is 1 on the working scale."""
        self._units = self.unit, extent, 1.0

    def _set_covariates(self, own_z: Array) -> None:
        self.own_z, self.z = own_z, np.ascontiguousarray(own_z[:, : len(self.columns)])
        """Rows × own slopes, and × drifting terms."""
        self.squares = own_z**2

    def differenced(self, difference: Callable[[Array], Array]) -> "Drift":
        """That of rows which are differenced in time."""
        other = copy(self)
        Drift._set_covariates(other, difference(self.own_z))
        return other

    @property
    def least_that_matters(self) -> Array:
        """For each term, in the user's units: a quarter of the prior mean of its sd."""
        shape, rate = self.priors[0].parameters
        return shape / rate / 4 * self.unit

    def declare(self) -> Any:
        """Add the drift to the open PyMC model, and return each row's working term."""
        scalars = []
        for prior, name, unit in zip(self.priors, SCALARS, self._units, strict=True):
            scalars.append(prior.declare(name, dims="drift_term"))
            pm.Deterministic(name, scalars[-1] * unit, dims="drift_term")
        normals = pm.Normal(_NORMALS, dims=("drift_term", "mode"))
        sd, reach, smoothness = (scalar[:, None] for scalar in scalars)
        logs = -(smoothness + 1) * pt.log1p(
            (reach * self.knots.frequencies) ** 2 / (2 * smoothness)
        )
        shares = pt.exp(pt.maximum(logs - logs[:, :1], _LEAST_LOG_SHARE))
        sds = sd * pt.sqrt(shares / pt.dot(shares, self.knots.squares)[:, None])
        at_knots = pt.dot(self.knots.modes, (sds * normals).T)
        pm.Deterministic("drift", at_knots * self.unit, dims=("knot", "drift_term"))
        near, weights = (part[self._site_of_row] for part in self.knots.at_sites)
        nugget = self.nugget_priors[0].declare(NUGGET, dims="drift_term")
        pm.Deterministic(NUGGET, nugget * self.unit, dims="drift_term")
        own = nugget * pm.Normal(SITE_NORMALS, dims=("site", "drift_term"))
        smooth = (at_knots[pt.constant(near)] * weights[:, :, None]).sum(axis=1)
        term = ((smooth + own[pt.constant(self._site_of_row)]) * self.z).sum(axis=1)
        if not self.has_levels:
            return term
        pm.Deterministic(LEVEL_SD, (sd := self.nugget_priors[-1].declare(LEVEL_SD)) * self._y_scale)
        return term + sd * pm.Normal(LEVEL_NORMALS, dims="site")[pt.constant(self._site_of_row)]

    def sds(self, spectra: Array) -> Array:
        """Spectra × modes: the prior sds of `c`."""
        return np.array([sds_of(self.law, spectrum) for spectrum in spectra])

    def log_prior(self, spectra: Array, fields: Array) -> float:
        """That of the spectra and of `c`, up to a constant."""
        sds = self.sds(spectra)
        of_fields = -np.sum(np.log(sds) + (fields / sds) ** 2 / 2)
        return float(of_fields + sum(log_prior(self.law, spectrum) for spectrum in spectra))

    def read(self, point: Point) -> DriftState:
        spectra = np.column_stack([point[key] for key in self._spectrum_keys])
        logs, normals = np.array(point[self.nugget_key]), point[SITE_NORMALS]
        if self.has_levels:
            logs = np.append(logs, point[self._level_key])
            normals = np.column_stack([normals, point[LEVEL_NORMALS]])
        return DriftState(
            spectra, self.sds(spectra) * point[_NORMALS], logs, np.exp(logs) * normals
        )

    def write(self, spectra: Array, fields: Array, logs: Array, own_slopes: Array) -> Point:
        """The inverse of `read`."""
        point, normals = dict(zip(self._spectrum_keys, spectra.T.copy(), strict=True)), own_slopes
        normals = normals * np.exp(-logs)
        if self.has_levels:
            point |= {self._level_key: np.array(logs[-1]), LEVEL_NORMALS: normals[:, -1].copy()}
            logs, normals = logs[:-1], normals[:, :-1].copy()
        fields = fields / self.sds(spectra)
        return point | {_NORMALS: fields, self.nugget_key: logs, SITE_NORMALS: normals}

    def start(self, rng: Generator) -> DriftState:
        """Flat fields, under dispersed spectra."""
        shape, rate = self.priors[0].parameters
        centre = np.array([math.log(shape / rate), *(p.parameters[0] for p in self.priors[1:])])
        spectra = centre + rng.uniform(-1, 1, (len(self.columns), 3))
        fields = np.zeros((len(spectra), len(self.knots) - 1))
        logs = np.append(spectra[:, 0] - 2, spectra[: self.has_levels, 0])
        return DriftState(
            spectra, fields, logs, np.zeros((self.knots.to_sites.shape[0], len(logs)))
        )

    def at_sites(self, fields: Array) -> Array:
        """Sites × terms: the fields' values."""
        return self.knots.to_sites @ (self.knots.modes @ fields.T)

    def term(self, fields: Array, own_slopes: Array | None = None) -> Array:
        """What the fields, and any own slopes, add to each row's working predictor."""
        if own_slopes is None:
            return self.by_row(self.at_sites(fields))
        slopes = own_slopes.copy()
        slopes[:, : len(fields)] += self.at_sites(fields)
        return self.by_row(slopes)

    def by_row(self, slopes: Array) -> Array:
        """What slopes, sites × terms or × own slopes, add to each row's working predictor."""
        z = self.own_z[:, : slopes.shape[1]]
        return np.einsum("ij,ij->i", z, slopes.take(self._site_of_row, axis=0))

    def report(self, spectra: Array, fields: Array, logs: Array) -> dict[str, Array]:
        """As the PyMC model's deterministics name them, in the user's units."""
        parts = zip(SCALARS, np.exp(spectra.T), self._units, strict=True)
        found = {name: values * unit for name, values, unit in parts}
        found |= {LEVEL_SD: np.exp(logs[-1]) * self._y_scale} if self.has_levels else {}
        found[NUGGET] = np.exp(logs[: len(fields)]) * self.unit
        return found | {"drift": self.knots.modes @ fields.T * self.unit}
