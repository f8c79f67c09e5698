"""Which of a model's terms drift, and on how many knots."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from spatialdp import thresholds
from spatialdp.covariance.knots import Knots
from spatialdp.description import Choices
from spatialdp.errors import InputError
from spatialdp.families import FAMILIES, noise_drift
from spatialdp.families.interface import Family
from spatialdp.families.link import LinkFamily
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.design import Design
from spatialdp.inputs.drifting import Drifting, drifting_terms
from spatialdp.inputs.scaling import Scaling, residual_sd
from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import Calibration
from spatialdp.priors.drift import LEVEL_SD, NUGGET, SCALARS, Drift


def drifting_of(choices: Choices, design: Design) -> Drifting:
    """The intercept is among them only if no spatial effect already lets it change gradually."""
    asked, mask = choices.drift, np.zeros(len(design.terms), dtype=bool)
    if not isinstance(asked, bool | str):
        raise InputError(
            f"drift must be True, False or terms such as 'x1 + x2', not {asked!r:.40}."
        )
    if asked and choices.select:
        raise InputError(
            "select=True does not go with a drift, which already shrinks the change in a term that "
            "has none. Leave select= out and read variation(), or leave drift= out."
        )
    if isinstance(asked, str):
        mask = design.columns_of(asked, "drift")
    elif asked:
        mask = ~design.columns_of(choices.shared or "0")
    if choices.kernel != "unity":
        mask &= np.ptp(design.x, axis=0) > 0
    if mask.sum() > thresholds.MOST_DRIFTING_TERMS:
        raise InputError(
            f"{mask.sum():,} coefficients would drift, and the limit is "
            f"{thresholds.MOST_DRIFTING_TERMS}. Name fewer terms in drift=, or pass drift=False."
        )
    return drifting_terms(design, mask)


def typical_of(family: type[Family], data: Dataset, scaling: Scaling) -> float:
    """About how much the working predictor differs between places, beyond its terms."""
    if scaling.standardised or issubclass(family, LinkFamily):
        return family.typical
    return residual_sd(data.design.x, data.design.y, data.weights) or 1.0


def drift_prior_names(choices: Choices, data: Dataset) -> list[str]:
    """The arguments of `Priors` that a drift brings."""
    levels = data.often_repeats and data.design.intercept is not None and choices.kernel != "unity"
    continuous = "noise" in FAMILIES[choices.family].arguments
    return [*SCALARS, NUGGET] + [LEVEL_SD] * levels + [noise_drift.SD] * continuous


def drift_of(
    drifting: Drifting,
    choices: Choices,
    data: Dataset,
    calibration: Calibration,
    sites: Sites | None,
    typical: float,
) -> Drift | None:
    """A saved fit brings its own number of `knots`."""
    if not len(drifting.columns) or sites is None:
        return None
    with threadpool_limits(1):  # The modes' last bits would depend on the threads.
        knots = Knots(sites, choices.knots or _knots_for(len(sites), len(drifting.columns)))
    return Drift(drifting, knots, calibration, choices.priors, data, typical)


def with_noise_modes(data: Dataset, knots: Knots) -> Dataset:
    modes = knots.to_sites @ knots.smoothest(thresholds.NOISE_MODES)
    return replace(data, noise_modes=modes[data.site_of_row])


def _knots_for(sites: int, terms: int) -> int:
    """A round's time grows as the cube of the knots of all fields."""
    together = min(40 * sites**0.3, thresholds.MOST_KNOTS_TOGETHER)
    return max(round(together / max(terms, 2)), thresholds.LEAST_KNOTS)
