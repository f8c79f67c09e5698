"""What the user's choice of priors comes to on given data."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.scaling import (
    Scaling,
    capped,
    meeting_at_means,
    orthonormal,
    standardised,
    unscaled,
)
from spatialdp.inputs.ties import find_ties
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.priors.specification import Priors, overrides

_DISPERSION = ScalarPrior("Gamma", (0.5, 0.5))
"""Its root, the relative sd of a row's own rate, is standard half-normal."""


@dataclass(frozen=True)
class WorkingPriors:
    """Every prior on the working scale, where the largest distance is 1."""

    sigma_y: ScalarPrior
    sigma_w: ScalarPrior
    phi: ScalarPrior
    alpha: ScalarPrior
    sigma_beta: ScalarPrior
    common_mean: Array
    common_sd: Array
    """For each term, the normal prior on its shared coefficient or on its clusters' mean."""
    dispersion: ScalarPrior = _DISPERSION
    drift_sd: ScalarPrior | None = None
    drift_range: ScalarPrior | None = None
    drift_smoothness: ScalarPrior | None = None
    drift_nugget: ScalarPrior | None = None
    sigma_site: ScalarPrior | None = None
    noise_drift_sd: ScalarPrior | None = None


class Calibration(NamedTuple):
    """A working scale and the priors on it. A saved fit keeps its own."""

    scaling: Scaling
    priors: WorkingPriors


def calibrate(priors: Priors, data: Dataset, varying: Array) -> Calibration:
    """Fill in the defaults, and convert the overrides from the user's units.

    `varying` is a mask of the terms whose coefficients differ between sites.
    """
    design, scaling, scalars = data.design, unscaled(data.design), _papers()
    if priors.standardize:
        scaling = standardised(design, data.weights, varying)
        size = math.sqrt(np.mean(capped(data.weights) * scaling.response(design.y) ** 2))
        scalars = _defaults(scaling, data, size, 1.0)
    # Single precision drops the last digits, which depend on the units.
    floor = float(np.float32(find_ties(design, data.weights).floor / scaling.noise_unit))
    if priors.standardize:
        scalars["sigma_y"] = replace(scalars["sigma_y"], floor=floor)
    scaling, working = _override(priors, data, varying, scaling, scalars)
    if priors.sigma_y is not None and working.sigma_y.power == 1:
        working = replace(working, sigma_y=working.sigma_y.above(floor))
    return Calibration(scaling, working)


def calibrate_link(
    priors: Priors, data: Dataset, varying: Array, level: float, typical: float
) -> Calibration:
    """The same on the scale of a link, which has no unit.

    The predictor is `level` over all rows, and usually differs between places by about `typical`.
    """
    if not priors.standardize:
        return _override(priors, data, varying, unscaled(data.design), _papers())
    scaling = orthonormal(data.design, varying, level)
    size = math.hypot(1.0, scaling.round(np.array(level - scaling.y_shift)))
    return _override(priors, data, varying, scaling, _defaults(scaling, data, size, typical))


def with_dependence(calibration: Calibration, priors: Priors) -> Calibration:
    """Make `phi` that of Leroux's model, which has no unit."""
    phi = priors.phi or ScalarPrior("Uniform", (0.0, 1.0))
    if phi.bounds[1] > 1:
        raise InputError(
            f"Under kernel='car', phi lies between 0 and 1, and its prior {phi} does not. "
            "Use one such as pm.Beta.dist(2, 1)."
        )
    return calibration._replace(priors=replace(calibration.priors, phi=phi))


def _override(
    priors: Priors, data: Dataset, varying: Array, scaling: Scaling, scalars: dict[str, Any]
) -> Calibration:
    """Put the user's priors in the place of those in `scalars`."""
    given = overrides(priors)
    extent = 1.0 if data.located is None else data.located.extent
    units = dict.fromkeys(("alpha", "dispersion", "drift_smoothness", "noise_drift_sd"), 1.0)
    units |= {"phi": extent, "drift_range": extent, "sigma_y": scaling.noise_unit}
    for name, prior in given.items():
        scalars[name] = prior.in_units_of(units.get(name, scaling.y_scale))

    mean, sd = (np.full(len(varying), value) for value in scalars.pop("mu").parameters)
    if priors.standardize and given.keys() & {"mu", "sigma_beta"}:
        own = np.eye(len(varying))
        common = sd * (own if "mu" in given else scaling.basis)
        departure = own if "sigma_beta" in given else scaling.basis
        basis, sd = _independent_basis(common, departure, varying)
        if "mu" in given:
            mean = np.linalg.solve(basis, mean - scaling.offset / scaling.y_scale)
        scaling = replace(scaling, basis=basis)
    if not scaling.standardised or given.keys() & {"mu", "sigma_beta"}:
        scaling = meeting_at_means(scaling, data.design, varying)
    return Calibration(scaling, WorkingPriors(common_mean=mean, common_sd=sd, **scalars))


def _defaults(
    scaling: Scaling, data: Dataset, size: float, typical: float
) -> dict[str, ScalarPrior]:
    """`size` is that of the working predictor, and `typical` that of what the terms leave of it."""
    spacing = 1.0 if data.located is None else scaling.sites(data.located).spacing
    return {
        # Either may be as small as the data say, but neither piles up at 0, where every row could
        # be fitted exactly by giving it a cluster of its own.
        "sigma_y": ScalarPrior("Gamma", (4.0, 6.0)),
        "sigma_w": ScalarPrior("Gamma", (2.0, 2.0 / typical)),
        "phi": ScalarPrior(
            "LogNormal", (math.log(2 * math.sqrt(spacing)), max(-math.log(spacing) / 4, 0.5))
        ),
        "alpha": ScalarPrior("Gamma", (1.0, 1.0)),
        "mu": ScalarPrior("Normal", (0.0, 2.5 * size)),
        # Clusters with all but equal coefficients are no clusters, so this stays away from 0.
        "sigma_beta": ScalarPrior("Gamma", (2.0, 0.5 * typical**2), power=-2),
    }


def _papers() -> dict[str, ScalarPrior]:
    sds = dict.fromkeys(
        ("sigma_y", "sigma_w", "sigma_beta"), ScalarPrior("Gamma", (1.0, 1.0), power=-2)
    )
    return sds | {
        "phi": ScalarPrior("Uniform", (0.0, 10.0)),
        "alpha": ScalarPrior("Gamma", (1.0, 1.0)),
        "mu": ScalarPrior("Normal", (0.0, 1.0)),
    }


def _independent_basis(common: Array, departure: Array, varying: Array) -> tuple[Array, Array]:
    """A basis in which two priors both have independent terms, and the first one's sds in it.

    The common coefficients are `common @ e`, and a cluster departs from them by
    `sigma_beta * departure @ e'` in the `varying` terms, for standard normal `e` and `e'`. Any
    rotation of `departure` leaves the departures round, and one makes the common part diagonal.
    """
    basis, sd, block = common.copy(), np.ones(len(common)), np.ix_(varying, varying)
    rotation, sd[varying], _ = np.linalg.svd(np.linalg.solve(departure[block], common[block]))
    basis[block] = departure[block] @ rotation
    return basis, sd
