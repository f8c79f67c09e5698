"""What the model, the sampler and the results ask of any law for the response.

Given its latent variables, a continuous family is a normal model on the working scale:

    response[i] ~ N(predictor[i], noise / row_weights[i]),

where the predictor is the regression plus the spatial effect, and `noise` is the square of the
family's `scale`, or 1 if it has none. So one sampler of labels and coefficients serves them all.
For counts, that normal model is a surrogate which guides the sampler: see `link.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np

from spatialdp._types import Array, Generator, Point
from spatialdp.inputs.dataset import Dataset, Observations, Response
from spatialdp.priors.calibration import Calibration, calibrate
from spatialdp.priors.specification import Priors

Draw: TypeAlias = Mapping[str, Any]
"""Posterior variables by name, in the user's units. Several draws broadcast against the rows."""


class WorkingRows(NamedTuple):
    """The normal model that a family comes to, given its latent variables."""

    response: Array
    row_weights: Array


class Statement(Protocol):
    """The regression and the covariance in PyMC. A family calls one of these methods."""

    def predictor(self) -> Any:
        """Add the spatial effect, and return each row's linear predictor in the user's units."""

    def marginal(self, name: str, row_weights: Any, observed: Array | None = None) -> Any:
        """Add the working response in the user's units, as data or else as a latent variable.

        The spatial effect is integrated out. The weights may be PyMC variables.
        """


class Forecast(NamedTuple):
    """The linear predictor of new rows in the user's units: in each draw, a mixture of normals."""

    mean: Array
    variance: Array
    """Rows × draws: the moments of each mixture."""
    centres: Array
    """Rows × draws × a few: the means of components that stand for it, with equal weights."""
    centre_variance: Array
    """Rows × draws: the variance of each such component."""


class Family(ABC):
    """A law for the response, on given data.

    The sampler's methods are on the working scale, and those for results in the user's units.
    """

    scale: ClassVar[str | None] = None
    """The name of its noise's standard deviation, which moves with the covariance's parameters."""
    name: ClassVar[str]
    """The law in words, for the summary."""
    keys: tuple[str, ...] = ()
    """The value variables of the PyMC model that hold its latent variables and other parameters."""

    response: ClassVar[Response] = "real"
    """How its column is read."""
    arguments: ClassVar[tuple[str, ...]]
    """Which it takes of `weights`, `noise`, `time`, `exposure` and `trials`."""
    prior_names: ClassVar[tuple[str, ...]] = ()
    """The arguments of `Priors` that are its own."""
    typical: ClassVar[float] = 1.0
    """About how much the working predictor differs between places, beyond its terms."""
    has_latent_rows: ClassVar[bool] = False
    """Whether each row has a latent variable that `log_kernel` and `update` integrate out."""

    def __init__(self, data: Dataset, calibration: Calibration) -> None:
        self.data, self.scaling, self.priors = data, calibration.scaling, calibration.priors

    # The model.

    @classmethod
    def calibrate(cls, priors: Priors, data: Dataset, varying: Array) -> Calibration:
        """The working scale and its priors: by default, from least squares on the response."""
        return calibrate(priors, data, varying)

    @abstractmethod
    def declare(self, statement: Statement) -> None:
        """Add the latent variables and `y` to the open PyMC model."""

    # The sampler. `latent` is the part of a PyMC point under `keys`.

    def start(self, rng: Generator) -> Point:
        """Latent variables from which a chain can start."""
        return {}

    @abstractmethod
    def working_rows(self, latent: Point) -> WorkingRows:
        """The normal model given the latent variables."""

    def update(
        self, latent: Point, predictor: Array, noise: float, rng: Generator
    ) -> tuple[Point, float]:
        """Redraw the latent variables, and perhaps `noise`, given each row's whole predictor."""
        return latent, noise

    def log_kernel(self, latent: Point, predictors: Array, noise: float) -> Array:
        """Each row's log likelihood of `predictors` (some × rows), up to a constant for the row."""
        response, row_weights = self.working_rows(latent)
        return -row_weights * (response - predictors) ** 2 / (2 * noise)

    def log_factors(self, latent: Point) -> Array:
        """The logs of the factors of the rows' precisions, if it has those."""
        return np.empty(0)

    def log_mean_factors(self, latent: Point, squares: Array) -> Array:
        """Those of their means, given the rows' squared noise in units of its scale."""
        return np.empty(0)

    def reweighted(self, latent: Point, logs: Array) -> tuple[Point, float]:
        """The variables with `logs` added to `log_factors`, and the gain in their log prior."""
        return latent, 0.0

    # The results.

    def report(self, latent: Point) -> dict[str, Any]:
        """Its parameters in the user's units, as the PyMC model's deterministics name them."""
        return {}

    def recall(self, draw: Draw) -> Point:
        """The latent variables of a stored draw."""
        return {}

    @abstractmethod
    def log_density(self, rows: Observations, mean: Array, variance: Any, draw: Draw) -> Array:
        """Each row's log density, if its linear predictor is `N(mean, variance)`.

        The row's own latent variables are integrated out. Rows lie along the last axis.
        """

    @abstractmethod
    def draw(self, rows: Observations, predictor: Array, draw: Draw, rng: Generator) -> Array:
        """New responses, given their linear predictors. Rows lie along the last axis."""

    @abstractmethod
    def describe(self, rows: Observations, forecast: Forecast, draws: Draw, prob: float) -> Array:
        """Rows × (mean, sd, lower, upper) of new responses, from the forecast's `draws`."""

    @abstractmethod
    def describe_mean(self, rows: Observations, forecast: Forecast, prob: float) -> Array:
        """The same of their expected values."""

    @abstractmethod
    def residuals(self, rows: Observations, predictor: Array, draw: Draw) -> Array:
        """What the linear predictor leaves of each response."""

    @abstractmethod
    def standardise(self, rows: Observations, predictor: Array, draw: Draw) -> Array:
        """The residuals in units of each row's scale of noise."""

    def normal_scores(self, rows: Observations, predictor: Array, draw: Draw) -> Array:
        """The residuals, made standard normal if the family is right."""
        return self.standardise(rows, predictor, draw)

    def problems(self, draws: Draw) -> list[str]:
        """Ways in which the data do not suit the family, each with its remedy."""
        return []
