"""Exchange a border for a drift, or a drift for a border, in one step.

The two are separate modes. Given a large drift no border is needed, and given a border no drift is.
So this move splits a region off along a template, or merges it, and changes one term's spectrum
with it. That spectrum is all but integrated out: each partition is weighed by importance sampling
over the present spectrum and some fresh ones, of which it then takes one.
"""

import math
from typing import Any, cast

import numpy as np
from scipy import special

from spatialdp._types import Array, Generator
from spatialdp.priors.voting import Voting
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.moves.field.spectra import log_evidences_of_labels
from spatialdp.sampling.scores.equations import Equations
from spatialdp.sampling.tuning.templates import Template

_SPECTRA = 16
_SURPRISE = 15.0
"""A partition is not tried if a template finds it this much less likely than twice its entropy."""


def exchange(chain: Chain, equations: Equations) -> tuple[Equations, Array] | None:
    """The new labels' equations and spectra, if accepted. It is reversible given the weights."""
    state, rng, prior = chain.state, chain.rng, cast(Voting, chain.partition)
    template, propose = chain.tuning.templates.choose(rng), _split if rng.random() < 0.5 else _merge
    own: Any = slice(None)
    labels = state.labels
    if prior.leader is not None:  # The proposal is made among the units' leaders.
        leaders, own = np.unique(prior.leader, return_inverse=True)
        chances = np.bincount(own, template.chances) / np.bincount(own)
        labels, template = (
            labels[leaders],
            template._replace(chances=chances, core=own[template.core]),
        )
    labels, gain = propose(labels, state.partition.log_weights, template, rng)
    labels = labels[own]
    if gain == -math.inf:
        return None
    gain += prior.log_chance(labels, state.partition)
    gain -= prior.log_chance(state.labels, state.partition)
    spectra, proposal = state.spectra.copy(), Equations(equations.regression, labels)
    term = rng.choice(len(spectra), p=template.terms)
    offers, logs = chain.drift.offer_spectra(spectra[term], _SPECTRA, rng)
    now = log_evidences_of_labels(chain, equations, term, offers) + logs
    then = log_evidences_of_labels(chain, proposal, term, offers) + logs
    spectra[term] = offers[np.argmax(then + rng.gumbel(size=len(then)))]
    gain += np.logaddexp.reduce(then) - np.logaddexp.reduce(now)
    return (proposal, spectra) if chain.accepts(gain) else None


def _split(
    labels: Array, log_weights: Array, template: Template, rng: Generator
) -> tuple[Array, float]:
    """New labels, and the log of the reverse proposal's chance over theirs."""
    empty = np.flatnonzero(np.bincount(labels, minlength=len(log_weights)) == 0)
    if not len(empty):
        return labels, -math.inf
    child = empty[np.argmax(log_weights[empty] + rng.gumbel(size=len(empty)))]
    leaving = rng.random(len(labels)) < template.chances
    leaving[template.core] = True
    split = np.where(leaving & (labels == labels[template.core]), child, labels)
    log_chance = _log_chance(split, labels, log_weights, template)
    return split, -log_chance if log_chance > -math.inf else log_chance


def _merge(
    labels: Array, log_weights: Array, template: Template, rng: Generator
) -> tuple[Array, float]:
    if not len(others := np.setdiff1d(labels, labels[template.core])):
        return labels, -math.inf
    merged = np.where(labels == labels[template.core], rng.choice(others), labels)
    return merged, _log_chance(labels, merged, log_weights, template)


def _log_chance(split: Array, merged: Array, log_weights: Array, template: Template) -> float:
    """That of a split, over that of its merge. Minus infinity if neither is to be tried."""
    child, members = split[template.core], merged == merged[template.core]
    members[template.core] = False
    chances, left = template.chances[members], split[members] == child
    log_split = np.log(np.where(left, chances, 1 - chances)).sum()
    entropy = (special.entr(chances) + special.entr(1 - chances)).sum()
    if left.all() or log_split < -2 * entropy - _SURPRISE:
        return -math.inf
    empty = np.bincount(merged, minlength=len(log_weights)) == 0
    log_child = log_weights[child] - np.logaddexp.reduce(log_weights[empty])
    return float(log_split + log_child + math.log(np.count_nonzero(~empty)))
