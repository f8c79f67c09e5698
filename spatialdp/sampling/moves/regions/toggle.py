"""Split off a whole region that the search has found, or merge it, in one exact step.

A map with a border and one without are separate modes: without it, the effect and the drift grow
rougher, and the rows beside it pass for outliers. So the move has four parts, each with an inverse.

1. The variances take the candidate's `Shift`.
2. The border is annealed, at the variances of the map that has it.
3. The fields and coefficients keep their standard normals, and the jump draws its own.
4. The effect keeps its auxiliary variables.

Only the second and third use an approximate precision, and the exact density judges them all.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from spatialdp._types import Array
from spatialdp.priors.regions import RegionVoting
from spatialdp.sampling.algebra import Normal
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import EMPTY, NOTHING, move
from spatialdp.sampling.moves.field.nugget import mean_own_slopes
from spatialdp.sampling.moves.partition.weights import arrange, update_partition_prior
from spatialdp.sampling.moves.regions.annealing import Annealing
from spatialdp.sampling.scores.equations import Equations
from spatialdp.sampling.scores.jumps import Jumps, regression_at, solve
from spatialdp.sampling.scores.theta import ThetaPosterior
from spatialdp.sampling.state import State
from spatialdp.sampling.tuning.survey import Outline, Shift

STEPS = 200
"""Of annealing, or one for each site of the band if that is fewer."""
_FAR_SHARE = 0.2
"""How often a candidate is picked if its odds are not close, against one whose odds are."""


class Offer(NamedTuple):
    state: State
    counts: Array
    """Those from which its weights are to be drawn."""
    log_ratio: float


@move("toggle", given=NOTHING, integrates=EMPTY)
def toggle_regions(chain: Chain) -> float:
    """Try at most one of the survey's candidates. A far likelier side is seldom left or tried."""
    survey, rng = chain.tuning.survey, chain.rng
    candidates = [each for each in survey.candidates if each.is_possible] if survey else []
    shares = np.cumsum([1.0 if each.is_close else _FAR_SHARE for each in candidates])
    if not candidates or (place := rng.random() * max(shares[-1], 1)) >= shares[-1]:
        return math.nan
    candidate = candidates[np.searchsorted(shares, place)]
    lean = candidate.lean * (1 if lacks(chain.state, candidate.outline) else -1)
    if not chain.accepts(lean):
        return math.nan
    return toggle(chain, candidate.outline, candidate.shift, -lean)


def toggle(chain: Chain, outline: Outline, shift: Shift, bias: float) -> bool:
    """`bias` is added to the log ratio."""
    counts = chain.partition.counts(chain.state.labels, chain.state.partition, chain.rng)
    offer = propose(chain, counts, outline, shift)
    accepted = offer is not None and chain.accepts(offer.log_ratio + bias)
    if offer is not None and accepted:
        chain.state, counts = offer.state, offer.counts
    update_partition_prior(chain, counts)
    return accepted


def lacks(state: State, outline: Outline) -> bool:
    return bool(state.labels[outline.inside] == state.labels[outline.outside])


def has_room(state: State) -> bool:
    """Whether some component is empty."""
    return len(np.unique(state.labels)) < len(state.beta)


def collapsed(chain: Chain) -> Chain:
    """The chain with every coefficient among its unknowns, and any own slopes integrated out."""
    state = replace(chain.target.join(chain.state))
    if chain.target.integrates_own_slopes or chain.target.linked:
        state.own_slopes = None
    return chain.at(state)


def propose(chain: Chain, counts: Array, outline: Outline, shift: Shift) -> Offer | None:
    """A split if the state `lacks` the region, and else a merge. None if it has no inverse."""
    labels = chain.state.labels
    region = None if lacks(chain.state, outline) else labels == labels[outline.inside]
    if not _can_toggle(chain.state, outline, region):
        return None
    try:
        return _offer(chain, counts, outline, shift if region is None else shift.inverse(), region)
    except (np.linalg.LinAlgError, ArithmeticError):  # The shifted variances have no density.
        return None


def _offer(
    chain: Chain, counts: Array, outline: Outline, shift: Shift, region: Array | None
) -> Offer | None:
    """`region` has the sites that are to merge, or is None for a split."""
    old = ThetaPosterior(collapsed(chain.at(_in_order(chain.state, outline))))
    here = old.at(old.start)
    there, gain = _shifted(old, shift)
    state, log_proposal = _relabelled(here, there, outline, region)
    if (arranged := arrange(chain, counts, state.labels)) is None:
        return None

    there = there.at(state)
    new = ThetaPosterior(there, old.auxiliary)
    gain += new.log_normal_density(new.start) + _log_prior(there)
    gain -= old.log_normal_density(old.start) + _log_prior(here)
    if chain.target.linked and gain > -np.inf:
        state = _with_effect(chain.state, here, there, old.auxiliary)
        gain += chain.at(state).remainder() - chain.remainder()
    state.relabel(arranged.new_label)
    log_ratio = gain + arranged.gain - log_proposal
    return Offer(chain.target.hold(state), arranged.counts, log_ratio)


def _can_toggle(state: State, outline: Outline, region: Array | None) -> bool:
    """A split needs an empty component, and a merge a `region` that a split could give."""
    if region is None:
        return has_room(state)
    around = state.labels == state.labels[outline.outside]
    return bool((outline.chances[region] > 0).all() and (outline.chances[around] < 1).all())


def _in_order(state: State, outline: Outline) -> State:
    """A copy whose clusters are numbered as the reverse move would number them.

    That is by their first sites once the region is merged. The region comes after them.
    """
    own, around = state.labels[[outline.inside, outline.outside]]
    merged = np.where(state.labels == own, around, state.labels)
    used, first = np.unique(merged, return_index=True)
    keys = np.full(len(state.beta), len(merged) + 1)
    keys[own] = len(merged)
    keys[used] = first
    (state := state.copy()).relabel(np.argsort(np.argsort(keys, kind="stable")))
    return state


def _shifted(posterior: ThetaPosterior, shift: Shift) -> tuple[Chain, float]:
    """The chain at other variances; and the log Jacobian, with the gain in the factors' prior."""
    chain = posterior.at(posterior.start)
    geometry = chain.tuning.geometry
    position = geometry.bend(geometry.straighten(posterior.start) + shift.position)
    state = posterior.state_at(position)
    state.latent, gain = chain.target.family.reweighted(state.latent, shift.log_factors)
    if state.spectra is not None:
        state.spectra = np.einsum("jab,jb->ja", shift.stretches, state.spectra) + shift.offsets
    return chain.at(state), gain + np.linalg.slogdet(shift.stretches)[1].sum()


def _relabelled(
    here: Chain, there: Chain, outline: Outline, region: Array | None
) -> tuple[State, float]:
    """The state `there`, with new labels, fields and coefficients.

    Also the log density of that proposal over the reverse's, less its log Jacobian.
    """
    prior, rng, p = cast(RegionVoting, here.partition), here.rng, here.design.clustered
    whole, parted = (here, there) if region is None else (there, here)
    parent = here.state.labels[outline.outside]
    merged = here.state.labels if region is None else np.where(region, parent, here.state.labels)
    without = solve(whole, Equations(regression_at(whole), merged))

    regression = regression_at(parted)
    jumps = Jumps(solve(parted, Equations(regression, merged)))
    annealing = Annealing(jumps, prior, outline, rng, region)
    steps = min(int(np.count_nonzero(outline.chances % 1)), STEPS)
    if region is None:
        log_chance, labels = annealing.forwards(steps), annealing.labels
    else:
        log_chance, labels = annealing.backwards(steps), here.state.labels
    ends = regression.modes + p * (1 + np.array([parent, labels[outline.inside]]))
    law = partial(_JumpLast, parent=ends[0] + np.arange(p), child=ends[1] + np.arange(p))
    with_it = solve(parted, Equations(regression, labels), law)

    if region is None:
        own = rng.standard_normal(p)
        state = with_it.at(there.state, np.append(without.whiten(here.state), own))
    else:
        normals, own = np.split(with_it.whiten(here.state), [-p])
        state = without.at(there.state, normals)
    log_split = log_chance - float(own @ own) / 2
    log_split += with_it.normal.log_root - without.normal.log_root
    return state, log_split if region is None else -log_split


class _JumpLast(Normal):
    """The same law, in which the last normals give `child − parent`, and no others bear on that.

    The others then mean what they do without the child.
    """

    def __init__(self, system: Array, parent: Array, child: Array) -> None:
        self._parent, self._child = parent, child
        self._order = np.append(np.delete(np.arange(len(system) - 1), child), child)
        system[parent] += system[child]
        system[:, parent] += system[:, child]
        lines = np.append(self._order, -1)
        super().__init__(system[np.ix_(lines, lines)])

    def colour(self, normals: Array | float) -> Array:
        values = super().colour(normals)[np.argsort(self._order)]
        values[self._child] += values[self._parent]
        return values

    def whiten(self, values: Array) -> Array:
        values = values.copy()
        values[self._child] -= values[self._parent]
        return super().whiten(values[self._order])


def _log_prior(chain: Chain) -> float:
    """That of the coefficients and the drift, less `log(2π) / 2` for each, up to a constant."""
    state, base = chain.state, chain.state.base
    departures = state.beta[np.unique(state.labels)] - base.mu
    gaps = np.append(base.mu, state.shared) - base.common_mean
    log = np.sum(np.log(base.precision) - base.precision * departures**2) / 2
    log -= base.common_precision @ gaps**2 / 2
    return (
        log if state.spectra is None else log + chain.drift.log_prior(state.spectra, state.fields)
    )


def _with_effect(old: State, here: Chain, there: Chain, auxiliary: Array) -> State:
    """Under a link: the state `there`. Own slopes keep their departures from their means."""
    effect = there.explicit_factor.effect_at(there.residual().sites, auxiliary)
    state = replace(there.state, effect=effect)
    if old.own_slopes is not None:
        change = mean_own_slopes(there, effect) - mean_own_slopes(here, old.effect)
        state.own_slopes = old.own_slopes + change
    return state
