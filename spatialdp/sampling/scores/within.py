"""Where each site has an effect among the shared terms, only its rows' deviations bear on a label.

Given those effects a label could hardly move. So patches are scored by the deviations alone, and
the coefficients then shift so that every site's mean residual is as it was. That is a change of
variables with a Jacobian of 1. It leaves the clusters' departures from `mu` alone, so the ratio is
that of the common coefficients' prior, which is wide.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from spatialdp._types import Array
from spatialdp.covariance.interface import Sparse
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.scores.correction import Quadratic
from spatialdp.sampling.state import State


def shifted(chain: Chain, state: State, levels: Array) -> tuple[State, float]:
    """A state whose coefficients add these `levels` to the sites, and its gain in log prior."""
    change, p = levels @ cast(Array, chain.target.site_effects), len(state.base.mu)
    joined = chain.target.join(state)
    gaps = np.append(state.base.mu, joined.shared) - joined.base.common_mean
    base = state.base._replace(mu=state.base.mu + change[:p])
    state = replace(state, beta=state.beta + change[:p], base=base, held=state.held + change[p:])
    return state, -float(joined.base.common_precision @ (change * (gaps + change / 2)))


class Within(Quadratic):
    """For moves that are given `mu` and the shared coefficients."""

    def __init__(self, chain: Chain) -> None:
        sites = len(chain.state.labels)
        self._chain, self.needed, self.pull = chain, False, np.zeros(sites)
        self.precision = Sparse(np.arange(sites + 1), np.arange(sites, dtype=np.uint32), self.pull)

    def accepts(self, state: State, level: float | None = None) -> bool:
        chain = self._chain
        state, gain = shifted(
            chain, state, chain.at(state).residual().sites - chain.residual().sites
        )
        if accepted := chain.accepts(gain):
            chain.state = state
        return accepted


def sees_within(chain: Chain) -> bool:
    return chain.target.site_effects is not None and not chain.target.linked
