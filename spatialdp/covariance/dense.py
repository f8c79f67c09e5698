"""The exact covariance, as a full matrix factorised by LAPACK."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial.distance import squareform

from spatialdp import thresholds
from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import (
    Covariance,
    Given,
    Kriging,
    MarginalFactor,
    Parameters,
    Precision,
)
from spatialdp.covariance.kernels import Kernel
from spatialdp.covariance.recent import Recent
from spatialdp.errors import InputError
from spatialdp.inputs.sites import Sites


class DenseFactor(MarginalFactor):
    """The Cholesky factor of `S = amplitude * H + diag(noise)`, elementwise in `amplitude`."""

    def __init__(self, form: "Dense", parameters: Parameters) -> None:
        self._form, self._parameters = form, parameters
        self.correlation = form.correlation(parameters.phi)
        matrix = parameters.amplitude * self.correlation
        matrix.ravel()[:: form.size + 1] += parameters.noise
        # The transpose is the same matrix in Fortran order, which LAPACK takes without a copy.
        self.lower, failed = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.log_determinant = 2 * float(np.log(self.lower.diagonal()).sum())

    @cached_property
    def inverse(self) -> Array:
        inverse = lapack.dlauum(invert_lower(self.lower), lower=1, overwrite_c=1)[0].T
        _mirror(inverse)
        return inverse

    @cached_property
    def precision(self) -> Precision:
        return Precision(np.ascontiguousarray(self.inverse), self.inverse.diagonal().copy())

    def solve(self, residual: Array) -> Array:
        return blas.dtrsv(self.lower, blas.dtrsv(self.lower, residual, lower=1), lower=1, trans=1)

    def condition(self, across: Array, variance: Array, residual: Array) -> tuple[Array, Array]:
        """The moments of new values, from their covariances with the sites and their variance."""
        whitened = blas.dtrsm(1.0, self.lower, across.T, lower=1)
        return across @ self.solve(residual), variance - np.einsum("ij,ij->j", whitened, whitened)

    def slope(self) -> Array:
        """The derivative of `H` in `log phi`."""
        return self._form.kernel.slope(self._form.distances, self._parameters.phi, self.correlation)

    def gradient(self, residual: Array, auxiliary: Array | None = None) -> Parameters:
        """Each derivative is `(g' dS g - tr(Q dS)) / 2`, with `g = Q residual`."""
        g = self.inverse @ residual

        def along(change: Array) -> float:
            return 0.5 * float(g @ (change @ g) - np.vdot(self.inverse, change))

        _, amplitude, phi = self._parameters
        noise = 0.5 * (g * g - self.inverse.diagonal())
        return Parameters(noise, along(self.correlation), amplitude * along(self.slope()) / phi)


class Dense(Covariance):
    """`S = amplitude * H(phi) + diag(noise)`, at a cost that is cubic in the sites."""

    def __init__(self, sites: Sites, kernel: Kernel, jitter: float = 0.0) -> None:
        """`jitter` is added to the diagonal of `H`, which `precision_root` needs."""
        self.sites, self.kernel, self.size = sites, kernel, len(sites)
        self.width, self._jitter = self.size, jitter
        self.distances = np.ascontiguousarray(sites.distances(kernel.arc))
        self._correlations, self._roots = Recent[Array](), Recent[Array]()
        if sites.matrix is not None:
            self._check_kernel()

    def correlation(self, phi: float) -> Array:
        """`H`. The kernel takes longer than a factorisation, so each pair is worked out once."""

        def make(phi: float) -> Array:
            matrix = squareform(self.kernel.correlation(self._pairs, phi), checks=False)
            matrix.ravel()[:: self.size + 1] = 1.0 + self._jitter
            return matrix

        return self._correlations.get(phi, make)

    @cached_property
    def _pairs(self) -> Array:
        return squareform(self.distances, checks=False)

    def forget(self) -> None:
        self._correlations.clear()
        self._roots.clear()

    def factor(self, parameters: Parameters) -> DenseFactor:
        return DenseFactor(self, parameters)

    def kriging(self, places: Array, x: Array) -> Kriging:
        distances = self.sites.distances_from(places, self.kernel.arc)

        def krige(given: Given) -> tuple[Array, Array]:
            parameters, residual, _ = given
            across = parameters.amplitude * self.kernel.correlation(distances, parameters.phi)
            return self.factor(parameters).condition(across, parameters.amplitude, residual)

        return krige

    def draw_effect(self, parameters: Parameters, rng: Generator) -> Array:
        root = self._square_root(parameters.phi)
        return np.sqrt(parameters.amplitude) * (root @ rng.standard_normal(root.shape[1]))

    def precision_root(self, parameters: Parameters) -> Array:
        return np.tril(invert_lower(self._square_root(parameters.phi))) / np.sqrt(
            parameters.amplitude
        )

    def _square_root(self, phi: float) -> Array:
        return self._roots.get(phi, lambda phi: square_root(self.correlation(phi)))

    def _check_kernel(self) -> None:
        """Distances from no flat space can make a kernel's matrix indefinite."""
        nugget = (self._jitter or 0.01) * np.eye(self.size)  # Without jitter, the noise adds some.
        for phi in np.geomspace(self.sites.spacing, 10, 6):
            if lapack.dpotrf(self.kernel.correlation(self.distances, phi) + nugget, lower=1)[1]:
                raise InputError(
                    f"With this distance= matrix the {self.kernel.name} kernel is not a valid "
                    f"covariance (at a range of {phi * self.sites.extent:.3g}). Pass coordinates, "
                    "or distances between points, such as those from multidimensional scaling."
                )


def square_root(matrix: Array) -> Array:
    """`R` with `R R' = matrix`. Pivoting copes with repeated sites and very smooth kernels."""
    lower, failed = lapack.dpotrf(matrix.T, lower=1)
    if not failed:
        return lower
    packed, pivots, rank, _ = lapack.dpstrf(matrix, lower=1)
    root = np.empty((len(matrix), rank))
    root[pivots - 1] = np.tril(packed)[:, :rank]
    return root


def invert_lower(lower: Array) -> Array:
    """Invert a lower triangle by halves: OpenBLAS's own routine is slow on small matrices."""
    size = len(lower)
    least, most = thresholds.HALVED_INVERSE_SITES
    if not least < size < most:
        return lapack.dtrtri(lower, lower=1)[0]
    half = size // 2
    first, second = invert_lower(lower[:half, :half]), invert_lower(lower[half:, half:])
    corner = blas.dtrmm(-1.0, first, lower[half:, :half], side=1, lower=1)
    inverse = np.empty((size, size), order="F")
    inverse[:half, :half], inverse[half:, half:] = first, second
    inverse[half:, :half] = blas.dtrmm(1.0, second, corner, lower=1, overwrite_b=1)
    return inverse


@compiled_in_place
def _mirror(matrix: Array) -> None:
    """Copy the upper triangle into the lower."""
    for i in range(matrix.shape[0]):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
