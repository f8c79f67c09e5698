"""The user's choice of priors."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any

from spatialdp.priors.distributions import as_scalar_prior


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors on the continuous parameters. The defaults follow the scale of the data.

    Override any of them with a continuous PyMC distribution, such as
    `sigma_y=pm.HalfNormal.dist(2)`: on all real numbers for `mu`, and else on positive ones.

    Parameters
    ----------
    sigma_y, sigma_w
        Standard deviations of the noise and the spatial effect, in the response's units. With
        `weights=`, `sigma_y` is that of a row of weight 1. For counts and yes-or-no outcomes,
        `sigma_w` and the coefficients are on the scale of the link.
    phi
        The kernel's range, in the units of distance (km for longitude and latitude). Under
        `"car"`, the spatial dependence, which is uniform between 0 and 1 by default.
    alpha
        The concentration of the Dirichlet process.
    mu
        Each term's shared coefficient, or the mean of its clusters' coefficients.
        It is the same for every term, the intercept included.
    sigma_beta
        The standard deviation of each term's coefficient between clusters.
    dispersion
        That of the negative binomial, whose variance is `mean + dispersion * mean²`.
    drift_sd, drift_nugget
        The sds over the map of each drifting coefficient, gradually and from site to site. Each is
        in that coefficient's units, and the same for every term.
    drift_range, drift_smoothness
        The drift's Matérn range, in the units of distance, and its smoothness.
    sigma_site
        In a panel with a drift, the sd of the sites' own levels, in the response's units.
    noise_drift_sd
        Beside a drift, the sd over the map of the log of the noise's scale.
    standardize
        Whether the defaults follow the data. `Priors.paper()` turns this off. Either way,
        overrides are in the units of the data.
    """

    sigma_y: Any = None
    sigma_w: Any = None
    phi: Any = None
    alpha: Any = None
    mu: Any = None
    sigma_beta: Any = None
    dispersion: Any = None
    drift_sd: Any = None
    drift_range: Any = None
    drift_smoothness: Any = None
    drift_nugget: Any = None
    sigma_site: Any = None
    noise_drift_sd: Any = None
    standardize: bool = True

    def __post_init__(self) -> None:
        for name, prior in overrides(self).items():
            object.__setattr__(self, name, as_scalar_prior(name, prior, positive=name != "mu"))

    @classmethod
    def paper(cls, **overrides: Any) -> "Priors":
        """The priors of Ma, Xue and Hu (2020), on the data in their own units.

        Gamma(1, 1) on `alpha` and on the three precisions, N(0, 1) on `mu`, and a uniform prior
        on `phi` up to ten times the largest distance.
        """
        return cls(standardize=False, **overrides)


def overrides(priors: Priors) -> dict[str, Any]:
    """The priors that the user gave, by name."""
    values = {field.name: getattr(priors, field.name) for field in fields(priors)}
    return {k: v for k, v in values.items() if k != "standardize" and v is not None}


def restricted(priors: Priors, names: Collection[str]) -> Priors:
    """Without the overrides of any other parameter."""
    others: dict[str, Any] = {name: None for name in overrides(priors) if name not in names}
    return replace(priors, **others)


def in_words(priors: Priors) -> str:
    text = "default priors" if priors.standardize else "the paper's priors"
    changes = ", ".join(f"{name} ~ {prior}" for name, prior in overrides(priors).items())
    return f"{text} except {changes}" if changes else text
