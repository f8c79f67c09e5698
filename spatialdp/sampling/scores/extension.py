"""The posterior of the extension's term, with the coefficients giving way to it.

A term such as an effect of year trades off with the intercept and the slopes, so given them it
could hardly move. With `Z` the design of all coefficients, `P` the rows' precision and `Λ` that of
their prior, a change `d` of the term therefore takes them along by

    Δ = −(Z' P Z + Λ)⁻¹ Z' P d.

That is a change of variables with a Jacobian of 1. For normal rows it comes to integrating the
coefficients out; under a link, `P` is the surrogate's and the true likelihood still decides.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from spatialdp._types import Array
from spatialdp.families.canonical import slopes_and_curvatures, total_log_likelihood
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.scores.equations import Unknowns
from spatialdp.sampling.state import State


class TermPosterior:
    """If the covariance `draws_effect`, the effect is drawn and held."""

    def __init__(self, chain: Chain, start: Array) -> None:
        """`start` is the state's term, on the working scale like every other."""
        chain = chain.at(chain.target.join(chain.state))
        state, (x, p, site_of_row) = chain.state, chain.design
        self._chain, self._start = chain.at(replace(state)), start
        self._unknowns = Unknowns(self._chain.state, state.labels)
        self._design = z = np.pad(self._unknowns.design(x, site_of_row), [(0, 0), (p, 0)])
        self._holds_effect = chain.target.covariance.draws_effect
        effect = self._chain.draw_effect() if self._holds_effect else np.zeros(len(state.labels))
        self._predictor, self._values = chain.predictor(effect), self._unknowns.values_of(state)
        system = self._unknowns.prior()
        self._prior = system[:-1, :-1]
        self._prior_slope = system[-1, :-1] - self._prior @ self._values
        weighted = np.reshape([self._weigh(column) for column in z.T], z.T.shape)
        self._gain = -linalg.cho_solve(linalg.cho_factor(weighted @ z + self._prior), weighted)

    def log_density(self, term: Array) -> tuple[float, Array]:
        """That of a term, up to a constant, and its gradient."""
        shift = self._gain @ (change := self._chain.difference(term - self._start))
        predictor = self._predictor + change + self._design @ shift
        if self._chain.target.linked:
            slope = slopes_and_curvatures(self._chain.counts, predictor)[0]
            density = total_log_likelihood(self._chain.counts, predictor)
        else:
            slope = self._weigh(residual := self._chain.rows.response - predictor)
            density = -float(residual @ slope) / 2
        pull = self._prior @ shift
        density += (self._prior_slope - pull / 2) @ shift
        slope = slope + (slope @ self._design + self._prior_slope - pull) @ self._gain
        timed = self._chain.state.serial is not None
        return density, self._chain.differences.pull_back(slope) if timed else slope

    def state_at(self, term: Array) -> State:
        """The state with its coefficients shifted for a term. The empty components follow `mu`."""
        state, shift = self._chain.state, self._gain @ self._chain.difference(term - self._start)
        followed = replace(state, beta=state.beta + shift[: len(state.base.mu)])
        return self._unknowns.place(followed, self._values + shift)

    def _weigh(self, values: Array) -> Array:
        """`P values`."""
        chain, likelihood = self._chain, self._chain.likelihood
        if self._holds_effect:
            return likelihood.row_weights * values / chain.noise
        return likelihood.solve(likelihood.split(values), chain.factor, chain.noise)
