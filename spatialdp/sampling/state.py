"""A chain's place in the posterior."""

from dataclasses import dataclass, replace
from typing import Any

from spatialdp._types import Array, Point
from spatialdp.priors.base_measure import BaseState, Coefficients
from spatialdp.priors.partition import PartitionState


@dataclass
class State:
    """Every unknown, on the working scale. What the model lacks is None.

    Moves may change `labels`, `beta`, `base` and `partition` in place. They replace all else.
    """

    labels: Array
    beta: Array
    """Components × clustered terms. Without clusters it has no columns."""
    shared: Array
    base: BaseState
    selection: Any
    """Which terms are in use, if the base measure chooses. The coefficients are theirs alone."""
    partition: PartitionState
    theta: Array
    latent: Point
    extension: Point
    """The variables of `extend=`, which only their own step moves."""
    effect: Any = None
    """Sites: the spatial effect, if the family has a link."""
    spectra: Any = None
    fields: Any = None
    """Drifting terms × 3; and × modes."""
    log_nuggets: Any = None
    own_slopes: Any = None
    """Drifting terms; and sites × those, or None while they are integrated out."""
    serial: Any = None
    """`2 artanh(rho)`."""
    held: Any = None
    """The shared coefficients, if they are an offset. `shared` is then empty."""

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.beta, self.shared, self.base, self.selection)

    def copy(self) -> "State":
        """One whose labels and clusters' coefficients can be changed in place."""
        return replace(self, labels=self.labels.copy(), beta=self.beta.copy())

    def relabel(self, new_label: Array) -> None:
        """Give each component a new label."""
        self.labels = new_label[self.labels]
        self.beta[new_label] = self.beta.copy()
