"""Move whole patches of sites between clusters, with the coefficients integrated out."""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Tally, Votes, tally_for
from spatialdp.sampling.beliefs import cholesky
from spatialdp.sampling.following import Patch, follow, patch_for, propose_label, settle
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.target import State, Target


class Sums(NamedTuple):
    """For each component, its sites' normal equations in `beta - mu`, with the base measure's."""

    system: Array
    """Components × (p + 1) × (p + 1): the lower triangle of `[X y]' [X y]`, plus the precisions."""
    counts: Array
    log_evidence: Array


class Clustered(NamedTuple):
    """The state's own labels, which the moves change in place, and the regression on them."""

    labels: Array
    sums: Sums
    prior: Array
    """The `system` of a component without sites."""
    rows: Rows


class Trial(NamedTuple):
    """Working memory for a proposal's sums. Between proposals, they equal the state's."""

    sums: Sums
    touched: Array
    """A mask of the components whose sums differ."""
    lower: Array


def move_patches(target: Target, state: State, founders: Array, rng: Generator) -> None:
    """Try a new label at each of `founders`, given the weights, the base measure and the effect.

    The effect is drawn first. The clusters' coefficients (each p) are integrated out and then
    drawn, and those of the empty components are left stale.
    """
    assert target.partition is not None
    rows, (size, p) = _independent_rows(target, state, rng), state.beta.shape
    prior = np.diag(np.append(state.base.precision, 0.0))
    sums = Sums(np.tile(prior, (size, 1, 1)), np.zeros(size, np.int64), np.zeros(size))
    copy = Sums(*(part.copy() for part in sums))
    trial = Trial(copy, np.zeros(size, bool), np.empty((p + 1, p + 1)))
    votes, tally = target.partition.votes(state.partition), tally_for(state.partition.log_weights)
    mixture, patch = Clustered(state.labels, sums, prior, rows), patch_for(state.labels, votes)
    _move(mixture, patch, trial, founders, votes, tally, rng)

    occupied = sums.counts > 0
    lower = np.linalg.cholesky(sums.system[occupied, :p, :p])
    whitened = np.linalg.solve(lower, sums.system[occupied, p, :p, None])
    whitened += rng.standard_normal(whitened.shape)
    state.beta[occupied] = state.base.mu + np.linalg.solve(lower.mT, whitened)[..., 0]


def _independent_rows(target: Target, state: State, rng: Generator) -> Rows:
    """Given a draw of the effect. All have variance 1, and `y - x mu` as a last column of `x`."""
    noise = target.hyperparameters.noise(state.theta)
    x, y, within_x, within_y, start = target.likelihood.rows(state.shared, noise)
    y = y - target.draw_effect(state, rng) - x @ state.base.mu
    means = np.column_stack([x, y]) * np.sqrt(target.likelihood.site_weights / noise)[:, None]
    within = np.column_stack([within_x, within_y - within_x @ state.base.mu])
    return Rows(means, y, within, within_y, start)


@compiled_in_place
def _move(
    mixture: Clustered,
    patch: Patch,
    trial: Trial,
    founders: Array,
    votes: Votes,
    tally: Tally,
    rng: Generator,
) -> None:
    labels = mixture.labels
    for site in range(labels.size):
        _add_site(trial, mixture.rows, site, labels[site], 1)
    _settle_sums(mixture, trial, _gain_in_evidence(mixture, trial) > -np.inf)
    for founder in founders:
        gain = propose_label(labels, patch.labels, founder, votes, tally, rng)
        moved = follow(labels, patch, founder, votes, tally, rng)
        for site in patch.moved[:moved]:
            _add_site(trial, mixture.rows, site, labels[site], -1)
            _add_site(trial, mixture.rows, site, patch.labels[site], 1)
        if moved:
            accepted = -rng.standard_exponential() < gain + _gain_in_evidence(mixture, trial)
            settle(labels, patch, moved, accepted)
            _settle_sums(mixture, trial, accepted)


@inlined
def _add_site(trial: Trial, rows: Rows, site: int, k: int, sign: int) -> None:
    system = trial.sums.system
    trial.sums.counts[k] += sign
    trial.touched[k] = True
    for a in range(system.shape[1]):
        for b in range(a + 1):
            product = rows.x[site, a] * rows.x[site, b]
            for row in range(rows.start[site], rows.start[site + 1]):
                product += rows.within_x[row, a] * rows.within_x[row, b]
            system[k, a, b] += sign * product


@compiled_in_place
def _gain_in_evidence(mixture: Clustered, trial: Trial) -> float:
    """With `A = X' X + precision`, a cluster has `(y' X A⁻¹ X' y + log |precision / A|) / 2`."""
    sums, lower, gain, p = trial.sums, trial.lower, 0.0, len(trial.lower) - 1
    for k in range(sums.counts.size):
        if trial.touched[k]:
            for a in range(p + 1):
                for b in range(a + 1):
                    if sums.counts[k] == 0:  # Clears what rounding has left.
                        sums.system[k, a, b] = mixture.prior[a, b]
                    lower[a, b] = sums.system[k, a, b]
            cholesky(lower)
            sums.log_evidence[k] = 0.0
            for a in range(p):
                shrinkage = mixture.prior[a, a] / lower[a, a] ** 2
                sums.log_evidence[k] += (lower[p, a] ** 2 + math.log(shrinkage)) / 2
            gain += sums.log_evidence[k] - mixture.sums.log_evidence[k]
    return gain


@compiled_in_place
def _settle_sums(mixture: Clustered, trial: Trial, accepted: bool) -> None:
    """Make the state's sums and the proposal's equal again."""
    won, lost = (trial.sums, mixture.sums) if accepted else (mixture.sums, trial.sums)
    for k in range(won.counts.size):
        if trial.touched[k]:
            lost.counts[k], lost.log_evidence[k] = won.counts[k], won.log_evidence[k]
            trial.touched[k] = False
            for a in range(len(trial.lower)):
                for b in range(a + 1):
                    lost.system[k, a, b] = won.system[k, a, b]
