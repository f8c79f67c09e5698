"""Draw which terms are absent, shared and clustered, with the coefficients integrated out.

The unknowns are each column's `mu`, then each cluster's departures from it in units of
`sigma_beta`. A set of states uses some of them. With `A` their precision given the labels and `b`
its linear term, the response has the log evidence `(b' A⁻¹ b - log |A| + log |prior's A|) / 2`.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import blas, lapack

from spatialdp._types import Array, Generator
from spatialdp.priors.selection import ABSENT, CLUSTERED, SelectingBase
from spatialdp.sampling.joint import NormalEquations
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class Evidence:
    """The posterior of all the unknowns that any states could use, of which each takes a part."""

    def __init__(self, target: Target, state: State, base: SelectingBase, rng: Generator) -> None:
        self.occupied, p, terms = (
            np.unique(state.labels),
            target.whole.clustered,
            base.term_of_column,
        )
        own, columns = len(self.occupied) * p, len(terms)
        every = target.every_coefficient(state)
        whole = replace(state, beta=every[:, :p], shared=every[0, p:], selection=None)
        target.use(None)
        slots = np.searchsorted(self.occupied, state.labels) + 1
        products = NormalEquations(target, whole, rng)(slots, own + columns)[p:, p:]
        target.use(state.selection)

        # From the unknowns and the response, to the columns of those equations.
        spread = np.zeros((len(products), columns + own + 1))
        spread[:own, :p] = np.tile(np.eye(p), (len(self.occupied), 1))
        spread[:own, columns:-1] = base.sigma_beta(state.selection) * np.eye(own)
        spread[own:-1, p:columns], spread[-1, -1] = np.eye(columns - p), 1
        system = spread.T @ products @ spread
        precision, mean = np.append(base.sd**-2, np.ones(own)), np.append(base.mean, np.zeros(own))
        self._precision = system[:-1, :-1] + np.diag(precision)
        self._linear = system[-1, :-1] + precision * mean
        self._constant = (np.log(precision) - precision * mean**2) / 2
        self._term = np.append(terms, np.tile(terms[:p], len(self.occupied)))
        self._least_state = np.repeat([ABSENT + 1, CLUSTERED], [columns, own])

    def log_evidence(self, states: Array) -> float:
        used, lower, whitened = self._factorise(states)
        fit = whitened @ whitened / 2 - np.log(lower.diagonal()).sum()
        return float(fit + self._constant[used].sum())

    def draw(self, states: Array, unknowns: Array, rng: Generator) -> None:
        """Replace those `unknowns` that the states use with a draw from their posterior."""
        used, lower, whitened = self._factorise(states)
        if len(used):
            whitened = whitened + rng.standard_normal(len(used))
            unknowns[used] = blas.dtrsv(lower, whitened, lower=1, trans=1)

    def _factorise(self, states: Array) -> tuple[Array, Array, Array]:
        used = np.flatnonzero(states[self._term] >= self._least_state)
        if not len(used):
            return used, np.empty((0, 0)), np.empty(0)
        lower, failed = lapack.dpotrf(self._precision.take(used, 0).take(used, 1), lower=1, clean=0)
        if failed:
            raise np.linalg.LinAlgError("The coefficients' posterior is degenerate.")
        return used, lower, blas.dtrsv(lower, self._linear[used], lower=1)


def draw_rates(target: Target, state: State, rng: Generator) -> None:
    assert isinstance(target.base, SelectingBase)
    state.selection = target.base.update_rates(state.coefficients, rng)


def draw_states(target: Target, state: State, rng: Generator) -> None:
    """Draw each term's state, in random order, given the labels, the rates and `sigma_beta`.

    The coefficients and the spatial effect are integrated out, and all coefficients are then drawn.
    The move is reversible. `draw_rates` must come just before it.
    """
    base = target.base
    assert isinstance(base, SelectingBase)
    evidence, states = Evidence(target, state, base, rng), state.selection.states.copy()
    log_chances, current = base.log_chances(state.selection), evidence.log_evidence(states)
    for term in rng.permutation(len(states)):
        found, old = np.full(3, current), states[term]
        for option in np.flatnonzero(log_chances[term] > -np.inf):
            if option != old:
                states[term] = option
                found[option] = evidence.log_evidence(states)
        states[term] = np.argmax(found + log_chances[term] + rng.gumbel(size=3))
        current = found[states[term]]

    mu, departures = (
        rng.normal(base.mean, base.sd),
        rng.standard_normal(state.selection.idle_departures.shape),
    )
    unknowns = np.append(mu, departures[evidence.occupied])
    evidence.draw(states, unknowns, rng)
    departures[evidence.occupied] = unknowns[len(mu) :].reshape(len(evidence.occupied), -1)
    drawn = {"states": states, "idle_mu": unknowns[: len(mu)], "idle_departures": departures}
    state.coefficients = base.place(state.selection._replace(**drawn))
    target.use(state.selection)
