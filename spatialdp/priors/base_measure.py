"""What the model and the sampler ask of any prior on the coefficients.

Given its state, every base measure is normal, term by term:

    beta[k, j] ~ N(mu[j], 1 / precision[j])       for each component k and clustered term j,
    (mu, shared)[j] ~ N(common_mean[j], 1 / common_precision[j]).

So the label sweep, the joint draw of coefficients and split-merge serve them all. Terms come in the
sampler's order: the clustered ones, then the shared ones.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from spatialdp._types import Array, Generator, Point


class BaseState(NamedTuple):
    """The arrays of a base measure, which the updates change in place."""

    mu: Array
    precision: Array
    """Clustered terms."""
    common_mean: Array
    common_precision: Array
    """All terms."""


class Coefficients(NamedTuple):
    """Those of the terms in use, and their prior's state."""

    beta: Array
    shared: Array
    base: BaseState
    selection: Any = None
    """Which terms are in use, if the base measure chooses."""


class PrecisionGroups(NamedTuple):
    """Sets of clustered terms that have one precision, with a Gamma(shape, rate) prior.

    The compiled rounds draw those precisions. Any others are for `BaseMeasure.update`.
    """

    group: Array
    """Clustered terms: the number of each one's set, or -1."""
    shape: Array
    rate: Array


class BaseMeasure(ABC):
    """A prior on the coefficients of `clustered` and `shared` terms."""

    groups: PrecisionGroups

    @abstractmethod
    def declare(self) -> tuple[Any, Any]:
        """Add the prior to the open PyMC model, and return the clustered and shared coefficients.

        Either is None if there are no such terms.
        """

    @abstractmethod
    def columns(self, selection: Any) -> tuple[Array, Array]:
        """The columns that a selection clusters, and those that it shares."""

    @abstractmethod
    def read(self, point: Point) -> Coefficients:
        """What a PyMC point holds, in arrays of its own."""

    @abstractmethod
    def write(self, coefficients: Coefficients) -> Point:
        """The inverse of `read`."""

    @abstractmethod
    def start(self, fitted: Array, scale: float, rng: Generator) -> Coefficients:
        """A dispersed start, for a least-squares fit whose residuals have the sd `scale`."""

    @abstractmethod
    def update(self, state: BaseState, beta: Array, rng: Generator) -> None:
        """Redraw in place whatever `groups` leaves out.

        `beta` is occupied components × clustered terms. The empty ones are integrated out.
        """
