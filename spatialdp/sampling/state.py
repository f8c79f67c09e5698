"""A chain's place in the posterior."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialdp._types import Array, Point
from spatialdp.priors.base_measure import BaseState, Coefficients
from spatialdp.priors.partition import PartitionState


@dataclass
class State:
    """Every unknown, on the working scale. Without clusters, `beta` has no columns."""

    labels: Array
    """Sites."""
    beta: Array
    """Components × clustered terms."""
    shared: Array
    base: BaseState
    partition: PartitionState
    theta: Array
    latent: Point
    """The family's own variables."""
    effect: Array = field(default_factory=lambda: np.empty(0))
    """Sites: the spatial effect, if the family has a link. No update changes it in place."""
    selection: Any = None
    """Which terms are in use, if the base measure chooses. The coefficients are theirs alone."""
    extension: Point = field(default_factory=dict)
    """The variables of `extend=`, which only their own step moves."""
    drift: Point = field(default_factory=dict)
    """Those of `drift=`."""

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.beta, self.shared, self.base, self.selection)

    @coefficients.setter
    def coefficients(self, coefficients: Coefficients) -> None:
        self.beta, self.shared, self.base, self.selection = coefficients

    def relabel(self, new_label: Array) -> None:
        """Give each component a new label."""
        self.labels = new_label[self.labels]
        self.beta[new_label] = self.beta.copy()
