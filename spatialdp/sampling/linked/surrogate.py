"""The normal rows that stand for a family's likelihood, and how tuning improves them."""

import math
from collections.abc import Sequence

import numpy as np

from spatialdp._types import Array, Point
from spatialdp.families.canonical import slopes_and_curvatures
from spatialdp.families.interface import WorkingRows
from spatialdp.families.link import LEAST_WEIGHT, LinkFamily, expand

_WALKS_PER_VARIANCE, _MOST_WALKS = 16, 12


class Step:
    """The size of a Metropolis move, which tuning steers to a `wanted` rate of acceptance."""

    remembered = "size", "_tries", "_accepted"

    def __init__(self, size: float, greatest: float, wanted: float) -> None:
        self.size, self._greatest, self._wanted = size, greatest, wanted
        self._tries, self._accepted = 0, 0.0

    def note(self, gain: float) -> None:
        self._tries += 1
        self._accepted += math.exp(min(gain, 0.0))

    def learn(self, rate: float) -> None:
        if self._tries:
            self.size *= math.exp(rate * (self._accepted / self._tries - self._wanted))
            self.size = min(max(self.size, self._greatest / 200), self._greatest)
        self._tries, self._accepted = 0, 0.0


class Surrogate:
    """Each row's normal density has, on average over the draws, its likelihood's two derivatives.

    The remainder is then flat on average. Recent draws count for most.
    """

    remembered = "turn", "walk", "_draws", "_latent", "_means", "_learned"

    def __init__(self) -> None:
        self.turn = Step(math.pi / 4, math.pi / 2, 0.8)
        """The angle of one step of the effect's Hamiltonian move."""
        self.walk = Step(1.0, 3.0, 0.35)
        """The length of a random step of `theta`, in the metric of NUTS."""
        self._draws, self._latent = 0, Point()
        self._means = np.zeros((4, 1))
        """Of each row's predictor, of the slope and the curvature there, and of that squared."""
        self._learned: Sequence[Array] | None = None

    def rows(self, family: LinkFamily, latent: Point) -> WorkingRows:
        """Their weights follow the family's parameters as its information does."""
        if self._learned is None:
            return family.working_rows(latent)
        response, weights = self._learned
        if not latent:
            return WorkingRows(response, weights)
        now, usual = (
            family.information(self._means[0], at) + LEAST_WEIGHT for at in (latent, self._latent)
        )
        return WorkingRows(response, weights * now / usual)

    def learn(self, family: LinkFamily, latent: Point, predictor: Array) -> None:
        share = 3 / (3 + self._draws)
        self._draws += 1
        self._latent = {
            key: share * value + (1 - share) * self._latent.get(key, 0.0)
            for key, value in latent.items()
        }
        found = slopes_and_curvatures(family.working_counts(self._latent), predictor)
        self._means = (
            share * np.vstack([predictor, found, found[1] ** 2]) + (1 - share) * self._means
        )
        self._learned = expand(*self._means[:3])
        for step in self.turn, self.walk:
            step.learn(1 / math.sqrt(self._draws))

    @property
    def walks(self) -> int:
        """How many random steps of `theta` a draw is to make.

        The more the curvature varies between draws, the worse any fixed surrogate is.
        """
        mean, square = self._means[2:]
        weights = mean + LEAST_WEIGHT
        relative_variance = np.sum((square - mean**2) / weights) / weights.sum()
        return min(int(_WALKS_PER_VARIANCE * relative_variance), _MOST_WALKS)
