"""The normal model under which the drift's moves are made, and what it omits.

Under Vecchia's approximation `S⁻¹` is not at hand. The model then has the true gradient at the
target's anchor, and a sparse curvature `Q` that is only close. Under a link it is the surrogate's,
and the effect follows its mean given the residuals. Every move is reversible for that model, so
Metropolis's ratio is that of what it omits.
"""

from dataclasses import replace

import numpy as np

from spatialdp._types import Array
from spatialdp.covariance.interface import MarginalFactor, times
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class Correction:
    """For states that differ from the given one in their drift, coefficients and labels."""

    def __init__(self, target: Target, state: State, exact: bool) -> None:
        """Unless it is `exact`, the anchor is the state's own, which spoils reversibility."""
        assert target.drift is not None
        self._target, self._term = target, target.drift.term(state.drift)
        self._drift, self._factor = target.drift, target.factor(state.theta)
        self.precision, self.pull = self._factor.sparse, np.zeros(len(state.labels))
        """The sites' residuals `r` have the log density `pull' r − r' precision r / 2`."""
        self._anchor, self._approximate = self.pull, not isinstance(self._factor, MarginalFactor)
        anchor = target.anchor if exact else target.residual(state).sites
        if self._approximate and anchor is not None:
            self._anchor = anchor
            self.pull = times(self.precision, self._anchor) - self._factor.solve(self._anchor)
        self.needed = self._approximate or isinstance(target, LinkedTarget)
        if isinstance(target, LinkedTarget):
            gap = target.residual(state).sites - self._anchor
            self._departure = state.effect - self._mean_effect(gap, self._factor.solve(gap))

    def __call__(self, state: State) -> tuple[State, float]:
        """The state with its effect, and the log of its true density over the model's."""
        target = self._target
        if not self.needed:
            return state, 0.0
        change = self._drift.term(state.drift) - self._term
        gap = target.residual(state).sites - target.likelihood.split(change).sites - self._anchor
        score = self._factor.solve(gap)
        omitted = (
            float(gap @ (times(self.precision, gap) - score)) / 2 if self._approximate else 0.0
        )
        if isinstance(target, LinkedTarget):
            state = replace(state, effect=self._departure + self._mean_effect(gap, score))
            omitted += target.remainder(target.predictor(state) + change)
        return state, omitted

    def _mean_effect(self, residual: Array, score: Array) -> Array:
        return residual - score / self._target.likelihood.site_weights
