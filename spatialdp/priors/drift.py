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
from collections.abc import Callable, Collection
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._jit import compiled, inner
from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.knots import Knots
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.drifting import Drifting
from spatialdp.priors.calibration import Calibration, WorkingPriors
from spatialdp.priors.densities import CompiledPrior, log_density_of_log_quantity
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.priors.specification import Priors

SCALARS = "drift_sd", "drift_range", "drift_smoothness"
"""Those of each term. A *spectrum* is their three logarithms, and `spectra` is terms × 3."""
NUGGET, SITE_NORMALS = "drift_nugget", "drift_site_scaled"
LEVEL_SD, LEVEL_NORMALS = "sigma_site", "site_level_scaled"
_NORMALS = "drift_scaled"
_MATTERS = 0.05
"""A drift matters if it moves the predictor by this share of how much that differs by place."""
_LEAST_LOG_SHARE = -60.0
"""Of a mode's variance over the first's. It keeps the smoothest spectra from underflowing."""


class Law(NamedTuple):
    """One term's prior, as compiled code takes it."""

    frequencies: Array
    squares: Array
    """Of the modes. The latter are their mean squares over the sites."""
    sd: CompiledPrior
    reach: CompiledPrior
    smoothness: CompiledPrior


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
    log = log_density_of_log_quantity(law.sd, math.exp(spectrum[0]))
    log += log_density_of_log_quantity(law.reach, math.exp(spectrum[1]))
    return log + log_density_of_log_quantity(law.smoothness, math.exp(spectrum[2]))


def with_drift(
    working: WorkingPriors, chosen: Priors, typical: float, names: Collection[str]
) -> WorkingPriors:
    """Fill in those of the `names` that are the drift's, and that the user has not given.

    The predictor differs between places by about `typical`.
    """
    defaults = {
        "drift_sd": ScalarPrior("Gamma", (0.5, 2.5 / typical)),
        "drift_range": ScalarPrior("LogNormal", (math.log(0.5), 1.0)),
        "drift_smoothness": ScalarPrior("LogNormal", (math.log(1.5), 0.7)),
        NUGGET: ScalarPrior("Gamma", (0.5, 5.0 / typical)),
        # The sites' own levels may well be most of the residuals.
        LEVEL_SD: ScalarPrior("Gamma", (0.5, 1.0 / typical)),
        "noise_drift_sd": ScalarPrior("Gamma", (0.5, 2.5)),
    }
    if chosen.standardize:
        # Small differences are the drift's to explain, so many small jumps must not shrink this.
        defaults["sigma_beta"] = ScalarPrior("Gamma", (12.0, 6.0 * typical**2), power=-2)
    filled: dict[str, Any] = {
        name: prior
        for name, prior in defaults.items()
        if name in names and getattr(chosen, name) is None
    }
    return replace(working, **filled)


class _Scalars:
    """One positive number for each term, which the PyMC model holds as one variable.

    That variable is the working number times the term's `stretch`, as one prior in the user's units
    is another for each term on the working scale.
    """

    def __init__(self, name: str, prior: ScalarPrior, stretches: Array, unit: Any) -> None:
        self.name, self.key, self.unit = name, prior.key(name), unit
        self._prior, self._stretches = prior, stretches
        self.priors = [prior.in_units_of(float(stretch)) for stretch in stretches]
        """Each term's, on the working scale."""

    def declare(self) -> Any:
        working = self._prior.declare(self.name, dims="drift_term") / self._stretches
        pm.Deterministic(self.name, working * self.unit, dims="drift_term")
        return working

    def read(self, point: Point) -> Array:
        """The working numbers' logs."""
        return np.log([self._prior.quantity(v)[0] for v in point[self.key]] / self._stretches)

    def write(self, logs: Array) -> Point:
        return {self.key: np.array([self._prior.value(q) for q in np.exp(logs) * self._stretches])}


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
        calibration: Calibration,
        chosen: Priors,
        data: Dataset,
        typical: float,
    ) -> None:
        (scaling, priors), x = calibration, data.design.x
        self.columns, self.knots, self._site_of_row = drifting.columns, knots, data.site_of_row
        self.has_levels = priors.sigma_site is not None
        ones = np.ones((len(x), int(self.has_levels)))
        self._set_covariates(np.hstack([scaling.round(x @ drifting.loadings), ones]))
        own = drifting.loadings[self.columns, np.arange(len(self.columns))]
        self.to_coefficients: Array = (drifting.loadings / own).T
        """Drifting terms × all terms: what a drift of 1 adds to each coefficient."""
        self.unit: Array = scaling.y_scale * own
        """Each coefficient's drift in the user's units, where it is 1 on the working scale."""
        self.least_that_matters: Array = _MATTERS * typical * self.unit

        def scalars(name: str, unit: Any) -> _Scalars:
            stretched = name in (SCALARS[0], NUGGET) and getattr(chosen, name) is not None
            return _Scalars(name, getattr(priors, name), own if stretched else own**0, unit)

        self._spectra = list(map(scalars, SCALARS, (self.unit, data.sites.extent, 1.0)))
        self._nuggets, self._y_scale = scalars(NUGGET, self.unit), scaling.y_scale
        self.priors = list(zip(*(each.priors for each in self._spectra), strict=True))
        """Those of each term's spectrum."""
        self.nugget_priors = self._nuggets.priors + [p for p in [priors.sigma_site] if p]
        """One for each own slope."""
        self.laws = [
            Law(knots.frequencies, knots.squares, *(prior.compiled for prior in of_term))
            for of_term in self.priors
        ]

    def _set_covariates(self, own_z: Array) -> None:
        self.own_z, self.z = own_z, np.ascontiguousarray(own_z[:, : len(self.columns)])
        """Rows × own slopes, and × drifting terms."""
        self.squares = own_z**2

    def differenced(self, difference: Callable[[Array], Array]) -> "Drift":
        """That of rows which are differenced in time."""
        other = copy(self)
        Drift._set_covariates(other, difference(self.own_z))
        return other

    def declare(self) -> Any:
        """Add the drift to the open PyMC model, and return each row's working term."""
        scalars = [each.declare() for each in self._spectra]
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
        own = self._nuggets.declare() * pm.Normal(SITE_NORMALS, dims=("site", "drift_term"))
        smooth = (at_knots[pt.constant(near)] * weights[:, :, None]).sum(axis=1)
        term = ((smooth + own[pt.constant(self._site_of_row)]) * self.z).sum(axis=1)
        if not self.has_levels:
            return term
        pm.Deterministic(LEVEL_SD, (sd := self.nugget_priors[-1].declare(LEVEL_SD)) * self._y_scale)
        return term + sd * pm.Normal(LEVEL_NORMALS, dims="site")[pt.constant(self._site_of_row)]

    def sds(self, spectra: Array) -> Array:
        """Spectra × modes: the prior sds of `c`."""
        return np.array([sds_of(self.laws[0], spectrum) for spectrum in spectra])

    def log_prior(self, spectra: Array, fields: Array) -> float:
        """That of the spectra and of `c`, up to a constant."""
        sds = self.sds(spectra)
        of_fields = -np.sum(np.log(sds) + (fields / sds) ** 2 / 2)
        return float(of_fields + sum(map(log_prior, self.laws, spectra)))

    def read(self, point: Point) -> DriftState:
        spectra = np.column_stack([each.read(point) for each in self._spectra])
        logs, normals = self._nuggets.read(point), point[SITE_NORMALS]
        if self.has_levels:
            prior = self.nugget_priors[-1]
            logs = np.append(logs, math.log(prior.quantity(float(point[prior.key(LEVEL_SD)]))[0]))
            normals = np.column_stack([normals, point[LEVEL_NORMALS]])
        return DriftState(
            spectra, self.sds(spectra) * point[_NORMALS], logs, np.exp(logs) * normals
        )

    def write(self, spectra: Array, fields: Array, logs: Array, own_slopes: Array) -> Point:
        """The inverse of `read`."""
        point: Point = {}
        for each, column in zip(self._spectra, spectra.T, strict=True):
            point |= each.write(column)
        normals = own_slopes * np.exp(-logs)
        if self.has_levels:
            prior = self.nugget_priors[-1]
            point[prior.key(LEVEL_SD)] = np.array(prior.value(math.exp(logs[-1])))
            point[LEVEL_NORMALS] = normals[:, -1].copy()
            logs, normals = logs[:-1], normals[:, :-1].copy()
        point |= {_NORMALS: fields / self.sds(spectra), SITE_NORMALS: normals}
        return point | self._nuggets.write(logs)

    def start(self, rng: Generator) -> DriftState:
        """Flat fields, under dispersed spectra, and small nuggets."""
        terms = len(self.columns)
        spectra = np.log([[prior.typical for prior in of_term] for of_term in self.priors])
        logs = np.log([prior.typical for prior in self.nugget_priors])
        logs[:terms] -= 1
        spectra, logs = self.inside(
            spectra + rng.uniform(-1, 1, spectra.shape), logs + rng.uniform(-1, 1, logs.shape)
        )
        own_slopes = np.zeros((self.knots.to_sites.shape[0], len(logs)))
        return DriftState(spectra, np.zeros((terms, len(self.knots) - 1)), logs, own_slopes)

    def inside(self, spectra: Array, log_nuggets: Array) -> tuple[Array, Array]:
        """The nearest that their priors allow."""

        def nearest(priors: Any, logs: Array) -> Array:
            return np.log([p.inside(q) for p, q in zip(priors, np.exp(logs), strict=True)])

        spectra = np.array(list(map(nearest, self.priors, spectra)))
        return spectra, nearest(self.nugget_priors, log_nuggets)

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
        parts = zip(self._spectra, np.exp(spectra.T), strict=True)
        found = {each.name: values * each.unit for each, values in parts}
        found |= {LEVEL_SD: np.exp(logs[-1]) * self._y_scale} if self.has_levels else {}
        found[NUGGET] = np.exp(logs[: len(fields)]) * self.unit
        return found | {"drift": self.knots.modes @ fields.T * self.unit}
