"""Metropolis's test of a move that is reversible for a normal model, which is not the posterior.

The ratio is then that of what the normal model omits. Under a link it is the surrogate's, and the
effect's departure from its mean is held. That moves every row a little and none much, so the
remainder's change stays small on a map of any size.
"""

import math
from typing import Any

import numpy as np

from spatialdp.covariance.interface import MarginalFactor, times
from spatialdp.families.slices import shrinking_angles
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.scores.equations import Solution
from spatialdp.sampling.state import State


class Correction:
    """For moves that are made under `regression_of(chain)`. Without a link it omits nothing."""

    def __init__(self, chain: Chain, needed: bool = False) -> None:
        self._chain, self.needed = chain, needed or chain.target.linked
        if self.needed:
            self._mean, self._omitted = self._expand(chain)
            self._omitted += chain.remainder() if chain.target.linked else 0.0

    def accepts(self, state: State, level: float | None = None) -> bool:
        """Take the chain to a state, if what is omitted there passes the test or a given level."""
        chain, proposal = self._chain, self._chain.at(state)
        if self.needed:
            mean, omitted = self._expand(proposal)
            if chain.target.linked:
                state.effect = chain.state.effect + mean - self._mean
                omitted += proposal.remainder()
            if not omitted > (self._level() if level is None else level):
                return False
            self._mean, self._omitted = mean, omitted
        chain.adopt(proposal)
        return True

    def draw(self, solution: Solution, slices: int) -> None:
        """Move its unknowns, if need be by elliptical slices (Murray, Adams and MacKay 2010)."""
        chain = self._chain
        if not self.needed:
            chain.state = solution.draw(chain.state, chain.rng)
        for _ in range(slices * self.needed):
            here, level = solution.whiten(chain.state), self._level()
            other = chain.rng.standard_normal(len(here))
            for angle in shrinking_angles(chain.rng):
                turned = math.cos(angle) * here + math.sin(angle) * other
                if self.accepts(solution.at(chain.state, turned), level):
                    break

    def _level(self) -> float:
        return self._omitted - self._chain.rng.standard_exponential()

    def _expand(self, chain: Chain) -> tuple[Any, float]:
        """The mean that the effect follows, and what is omitted beside the remainder."""
        return chain.explicit_factor.guide(chain.residual().sites), 0.0


class Quadratic(Correction):
    """For moves under which the sites' residuals have the log density `pull' r − r' Q r / 2`.

    Under Vecchia's approximation `S⁻¹` is not at hand. The model then has the true gradient at an
    anchor, and a sparse `precision` `Q` that is only close. It omits `g' E g / 2`, for the
    residuals' gap `g` from the anchor and `E = Q − S⁻¹`.

    On a large map `Q` holds the residuals' common level far too tightly, and each proposal would
    snap it back. So the anchor is first shifted by an auxiliary `c ~ N(1' E g / e, 1 / e)`, with
    `e = 1' E 1`. Its density takes `(1' E g)² / (2 e)` off what is omitted: the level's part.
    """

    def __init__(self, chain: Chain) -> None:
        self._factor, self.precision = factor, precision = chain.factor, chain.factor.sparse
        self._approximate = not isinstance(factor, MarginalFactor)
        self.pull = self._anchor = self._tilt = np.zeros(len(chain.state.labels))
        if self._approximate:
            residual, ones = chain.residual().sites, np.ones(len(self.pull))
            anchor = chain.tuning.anchor
            self._anchor = self._anchor if anchor is None else anchor
            excess = times(precision, ones) - (true := factor.solve(ones))
            if excess.sum() > true.sum():
                self._tilt = excess / (root := math.sqrt(excess.sum()))
                shift = self._tilt @ (residual - self._anchor) + chain.rng.standard_normal()
                self._anchor = self._anchor + shift / root
            self.pull = times(precision, self._anchor) - factor.solve(self._anchor)
        super().__init__(chain, self._approximate)

    def _expand(self, chain: Chain) -> tuple[Any, float]:
        gap, omitted = chain.residual().sites - self._anchor, 0.0
        solved = self._factor.solve(gap)
        if self._approximate:
            omitted = (gap @ (times(self.precision, gap) - solved) - (self._tilt @ gap) ** 2) / 2
        return gap - solved / chain.likelihood.site_weights, omitted
