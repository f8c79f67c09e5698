"""The working scale on which priors are stated and the sampler runs."""

from dataclasses import dataclass, replace

import numpy as np

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.design import Design
from spatialdp.inputs.sites import Sites


@dataclass(frozen=True)
class Scaling:
    """A linear change of units: `y = y_shift + y_scale * y'` and `x' = x @ basis`."""

    y_shift: float
    y_scale: float
    basis: Array
    offset: Array
    """The coefficients that reproduce `y_shift`: that value at the intercept, else 0."""
    standardised: bool

    def response(self, y: Array) -> Array:
        return self.round((y - self.y_shift) / self.y_scale)

    def covariates(self, x: Array) -> Array:
        return self.round(x @ self.basis)

    def sites(self, sites: Sites) -> Sites:
        if sites.matrix is not None:
            return replace(sites, matrix=self.round(sites.matrix))
        return replace(sites, points=self.round(sites.coordinates, bits=26))

    def coefficients(self, working: Array) -> Array:
        """Coefficients (... × terms) in the user's units. Works on PyTensor variables too."""
        return working @ (self.y_scale * self.basis.T) + self.offset

    def round(self, values: Array, bits: int = 30) -> Array:
        """Standardised values without the last digits, which depend on the user's units.

        A chain amplifies a difference in the 16th digit. Without those digits, one seed gives the
        same draws in metres and in kilometres.
        """
        return np.round(values * 2.0**bits) / 2.0**bits if self.standardised else values


def unscaled(design: Design) -> Scaling:
    """The user's own units."""
    terms = len(design.terms)
    return Scaling(0.0, 1.0, np.eye(terms), np.zeros(terms), standardised=False)


def standardised(design: Design, varying: Array) -> Scaling:
    """Covariates of unit size, and a response whose least-squares residuals have unit sd.

    Centring a term moves its effect into the intercept. That leaves the model as it was only if
    there is an intercept, and it varies wherever the term does (the mask `varying`).
    """
    x, y, intercept = design.x, design.y, design.intercept
    centre, offset = np.zeros(x.shape[1]), np.zeros(x.shape[1])
    if intercept is not None:
        centre = np.where(varying[intercept] | ~varying, x.mean(axis=0), 0.0)
        centre[intercept], offset[intercept] = 0.0, y.mean()
    size = np.sqrt(np.mean((x - centre) ** 2, axis=0))
    basis = np.diag(1 / size)
    if intercept is not None:
        basis[intercept] -= centre / size
    shifted, working = y - offset.sum(), x @ basis
    residual = shifted - working @ np.linalg.lstsq(working, shifted)[0]
    scale = float(np.sqrt(residual @ residual / (len(y) - x.shape[1])))
    if scale <= 1e-11 * np.abs(y).max():
        raise InputError(
            f"The response {design.response!r} is constant or an exact function of the terms, "
            "which leaves nothing to model. Check that no term is a copy of it."
        )
    return Scaling(float(offset.sum()), scale, basis, offset, standardised=True)
