"""The working scale on which priors are stated and the sampler runs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.design import Design
from spatialdp.inputs.margins import net_of_margins
from spatialdp.inputs.sites import Sites


@dataclass(frozen=True)
class Scaling:
    """A linear change of units: `y = y_shift + y_scale * y'` and `x' = x @ basis`."""

    y_shift: float
    y_scale: float
    basis: Array
    offset: Array
    """The coefficients that reproduce `y_shift` in every row."""
    standardised: bool
    weight_unit: float = 1.0
    """The user's weight of a row whose working weight is 1."""

    @property
    def noise_unit(self) -> float:
        """`sigma_y` in the user's units, where it is 1 on the working scale."""
        return self.y_scale * math.sqrt(self.weight_unit)

    def row_weights(self, weights: Array) -> Array:
        digits, exponents = np.frexp(weights / self.weight_unit)
        return np.ldexp(self.round(digits), exponents)

    def response(self, y: Array) -> Array:
        return self.round((y - self.y_shift) / self.y_scale)

    def covariates(self, x: Array) -> Array:
        working = x @ self.basis
        size = 2 ** np.round(np.log2(_root_mean_square(working)))
        return size * self.round(working / size)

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


def orthonormal(design: Design, varying: Array, level: float) -> Scaling:
    """Orthonormal covariates, and a predictor of 0 at `level` if the terms can make a constant.

    A prior that is round on this scale depends only on the space that the terms span, and so on
    no covariate's unit or origin. The terms of the mask `varying` are mixed only with each other,
    so that the rest keep one coefficient everywhere, but for what `meeting_at_means` asks.
    """
    x, intercept = design.x, design.intercept
    basis = _net_of_shared(design, varying)
    if intercept is not None:  # Centring first keeps each working term close to the user's.
        basis[intercept] -= (np.arange(len(varying)) != intercept) * (x @ basis).mean(axis=0)
    for block, earlier in (varying, np.zeros_like(varying)), (~varying, varying):
        overlap = (x @ basis[:, earlier]).T @ (x @ basis[:, block]) / len(x)
        basis[:, block] -= basis[:, earlier] @ overlap
        basis[:, block] = basis[:, block] @ nearest_orthonormal(x @ basis[:, block])

    constant = basis @ (x @ basis).mean(axis=0)
    if intercept is not None:
        constant = np.eye(len(basis))[intercept]
    shift = level if np.allclose(x @ constant, 1, rtol=0, atol=1e-7) else 0.0
    return Scaling(shift, 1.0, basis, shift * constant, standardised=True)


def meeting_at_means(scaling: Scaling, design: Design, varying: Array) -> Scaling:
    """Take each varying term net of its shared margins, such as a shared intercept.

    The clusters' lines then meet at the covariates' means, and not wherever those are 0.
    """
    basis, net = scaling.basis.copy(), _net_of_shared(design, varying)
    basis[:, varying] = net[:, varying] @ basis[np.ix_(varying, varying)]
    return replace(scaling, basis=basis)


def _net_of_shared(design: Design, varying: Array) -> Array:
    net, block = np.eye(len(varying)), np.ix_(~varying, varying)
    if varying.any() and not varying.all():
        net[block] = net_of_margins(design, varying, np.ones_like(varying))[block]
    return net


def standardised(design: Design, weights: Array, varying: Array) -> Scaling:
    """`orthonormal` covariates, and a response whose least-squares residuals have unit sd."""
    y = design.y
    scaling = orthonormal(design, varying, float(np.average(y, weights=capped(weights))))
    scale = residual_sd(design.x @ scaling.basis, y - scaling.y_shift, weights)
    if scale <= 1e-11 * np.abs(y).max():
        raise InputError(
            f"The response {design.response!r} is constant or an exact function of the terms, "
            "which leaves nothing to model. Check that no term is a copy of it."
        )
    return replace(scaling, y_scale=scale, weight_unit=float(np.median(weights)))


def capped(weights: Array) -> Array:
    """Weights as multiples of their median, up to 1, for setting the scale of the priors.

    Noisy rows then count for little, and no few precise rows can set the scale alone.
    """
    return np.minimum(weights / np.median(weights), 1)


def residual_sd(x: Array, y: Array, weights: Array) -> float:
    """The residual standard deviation of least squares, for a row of median weight."""
    root = np.sqrt(capped(weights))
    x, y = root[:, None] * x / _root_mean_square(x), root * y
    residual = y - x @ np.linalg.lstsq(x, y)[0]
    return float(np.sqrt(residual @ residual / (len(y) - x.shape[1])))


def winsorised(x: Array, y: Array, weights: Array) -> Array:
    """The response, drawn in to at most five robust standard deviations from a robust fit.

    That fit has the least absolute residuals, by iterated least squares.
    """
    root = np.sqrt(capped(weights))
    x, fitted = root[:, None] * x / _root_mean_square(x), root * np.median(y)
    for _ in range(20):
        sizes = np.abs(root * y - fitted)
        sd = 1.4826 * np.median(np.sort(sizes)[x.shape[1] :])
        if sd <= max(1e-6 * np.quantile(sizes, 0.9), 1e-10 * np.median(np.abs(y))):
            return y  # Over half the rows are tied.
        trust = 1 / np.sqrt(np.maximum(sizes / sd, 0.5))
        fitted = x @ np.linalg.lstsq(trust[:, None] * x, trust * root * y)[0]
    return np.clip(y, (fitted - 5 * sd) / root, (fitted + 5 * sd) / root)


def nearest_orthonormal(x: Array) -> Array:
    """The `B` for which `x B` is orthonormal and nearest the scaled columns, in any order."""
    size = _root_mean_square(x)
    _, singular, rotation = np.linalg.svd(x / (size * np.sqrt(len(x))), full_matrices=False)
    return (rotation.T / singular) @ rotation / size[:, None]


def _root_mean_square(x: Array) -> Array:
    return np.sqrt(np.mean(x**2, axis=0))
