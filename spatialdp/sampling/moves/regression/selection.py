"""Draw which terms are absent, shared and clustered, with the coefficients integrated out.

The unknowns are each column's `mu`, then each cluster's departures from it in units of
`sigma_beta`. A set of states uses some of them, and has the evidence of their part of the system.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from spatialdp._types import Array
from spatialdp.priors.selection import ABSENT, CLUSTERED, SelectingBase
from spatialdp.sampling.algebra import Normal
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import EMPTY, NOTHING, move
from spatialdp.sampling.scores.correction import Correction
from spatialdp.sampling.scores.equations import Unknowns, regression_of


class _Everything:
    """The system of all the unknowns that any states could use."""

    def __init__(self, chain: Chain, base: SelectingBase) -> None:
        state, p, terms = chain.state, chain.target.design.clustered, base.term_of_column
        every, columns = chain.target.every_coefficient(state), len(terms)
        whole = replace(state, beta=every[:, :p], shared=every[0, p:], selection=None)
        whole.base = state.base._replace(mu=np.zeros(p))
        regression, unknowns = regression_of(chain.at(whole)), Unknowns(whole, state.labels)
        regression.columns[:, -1] += regression.columns[:, p:-1] @ whole.shared  # Now from 0.
        products = regression.products(unknowns)
        self.occupied, own = unknowns.occupied, len(unknowns.occupied) * p

        # From the unknowns and the response, to the columns of those products.
        spread = np.zeros((len(products), columns + own + 1))
        spread[:own, :p] = np.tile(np.eye(p), (len(self.occupied), 1))
        spread[:own, columns:-1] = base.sigma_beta(state.selection) * np.eye(own)
        spread[own:-1, p:columns], spread[-1, -1] = np.eye(columns - p), 1
        precision, mean = np.append(base.sd**-2, np.ones(own)), np.append(base.mean, np.zeros(own))
        self._system = system = spread.T @ products @ spread + np.diag(np.append(precision, 0))
        system[-1, :-1] = system[:-1, -1] = system[-1, :-1] + precision * mean
        self._constant = (np.log(precision) - precision * mean**2) / 2
        self._term = np.append(terms, np.tile(terms[:p], len(self.occupied)))
        self._least_state = np.repeat([ABSENT + 1, CLUSTERED], [columns, own])

    def posterior(self, states: Array) -> tuple[Array, Normal]:
        """The unknowns that some states use, and their posterior."""
        used = np.flatnonzero(states[self._term] >= self._least_state)
        lines = np.append(used, len(self._term))
        return used, Normal(self._system.take(lines, 0).take(lines, 1))

    def log_evidence(self, states: Array) -> float:
        used, normal = self.posterior(states)
        return normal.log_evidence + float(self._constant[used].sum())


@move("selection", given=NOTHING, integrates=EMPTY)
def select_terms(chain: Chain) -> float:
    """Draw the rates; then each term's state in random order, and all coefficients.

    The spatial effect is integrated out. Returns the share of the states that changed.
    """
    base, state, rng = cast(SelectingBase, chain.target.base), chain.state, chain.rng
    state.selection = selection = base.update_rates(state.coefficients, rng)
    correction, everything = Correction(chain), _Everything(chain, base)
    states = selection.states.copy()
    log_chances, current = base.log_chances(selection), everything.log_evidence(states)
    for term in rng.permutation(len(states)):
        found, old = np.full(3, current), states[term]
        for option in np.flatnonzero(log_chances[term] > -np.inf):
            if option != old:
                states[term] = option
                found[option] = everything.log_evidence(states)
        states[term] = np.argmax(found + log_chances[term] + rng.gumbel(size=3))
        current = found[states[term]]

    mu = rng.normal(base.mean, base.sd)
    departures = rng.standard_normal(selection.idle_departures.shape)
    unknowns = np.append(mu, departures[everything.occupied])
    used, normal = everything.posterior(states)
    unknowns[used] = normal.draw(rng)
    departures[everything.occupied] = unknowns[len(mu) :].reshape(len(everything.occupied), -1)
    drawn = selection._replace(idle_mu=unknowns[: len(mu)], idle_departures=departures)
    proposal = replace(state, **base.place(drawn._replace(states=states))._asdict())
    return correction.accepts(proposal) * float(np.mean(states != selection.states))
