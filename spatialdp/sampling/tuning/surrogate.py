"""The normal rows that stand for a likelihood with a link, and how tuning improves them.

Each row's likelihood is a normal *surrogate* times the exponential of a *remainder*. Under the
surrogate the model is normal, so the normal model's moves serve as proposals, and carry the spatial
effect along as they would if it were integrated out. The remainder then decides.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from spatialdp._types import Array, Point
from spatialdp.families.canonical import slopes_and_curvatures
from spatialdp.families.interface import Family, WorkingRows
from spatialdp.families.link import LEAST_WEIGHT, LinkFamily, expand

_WALKS_PER_VARIANCE, _MOST_WALKS = 16, 12
_STEPS = {"effect": (0.8, math.pi / 2), "theta_walk": (0.35, 3.0)}
"""For the moves whose steps are tuned: the acceptance that is wanted, and the longest step."""


class Surrogate:
    """Each row's normal density has, on average over the draws, its likelihood's two derivatives.

    The remainder is then flat on average. Recent draws count for most.
    """

    remembered = "steps", "learned", "_draws", "_latent", "_means"

    def __init__(self) -> None:
        self.steps = {"effect": math.pi / 4, "theta_walk": 1.0}
        """An angle in the effect's Hamiltonian move, and a length in the metric of NUTS."""
        self.learned: Sequence[Array] | None = None
        self._draws, self._latent = 0, Point()
        self._means = np.zeros((4, 1))
        """Of each row's predictor, of the slope and the curvature there, and of that squared."""

    def rows(self, family: Family, latent: Point) -> WorkingRows:
        """The family's own, until it has learned. The weights follow the family's information."""
        if self.learned is None:
            return family.working_rows(latent)
        (response, weights), information = self.learned, cast(LinkFamily, family).information
        if not latent:
            return WorkingRows(response, weights)
        now = information(self._means[0], latent) + LEAST_WEIGHT
        usual = information(self._means[0], self._latent) + LEAST_WEIGHT
        return WorkingRows(response, weights * now / usual)

    def learn(self, family: Family, latent: Point, predictor: Array) -> None:
        share, self._draws = 3 / (3 + self._draws), self._draws + 1
        old = self._latent
        self._latent = {k: share * v + (1 - share) * old.get(k, 0.0) for k, v in latent.items()}
        counts = cast(LinkFamily, family).working_counts(self._latent)
        found = slopes_and_curvatures(counts, predictor)
        now = np.vstack([predictor, found, found[1] ** 2])
        self._means = share * now + (1 - share) * self._means
        self.learned = expand(*self._means[:3])

    def steer(self, acceptance: dict[str, float]) -> None:
        """Robbins and Monro's update of the steps, from the acceptance in one draw."""
        for name, (wanted, longest) in _STEPS.items():
            change = (acceptance.get(name, wanted) - wanted) / math.sqrt(self._draws + 1)
            self.steps[name] = min(max(self.steps[name] * math.exp(change), longest / 200), longest)

    @property
    def walks(self) -> int:
        """How many random steps of `theta` a draw is to make.

        The more the curvature varies between draws, the worse any fixed surrogate is.
        """
        mean, square = self._means[2:]
        weights = mean + LEAST_WEIGHT
        relative_variance = np.sum((square - mean**2) / weights) / weights.sum()
        return min(int(_WALKS_PER_VARIANCE * relative_variance), _MOST_WALKS)
