"""One draw of all that NUTS does not move, while tuning and after."""

from dataclasses import replace
from typing import cast

import numpy as np

from spatialdp.priors.regions import RegionVoting
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import Use, make
from spatialdp.sampling.moves.regions.annealing import Annealing
from spatialdp.sampling.schedule import Phase, advance, discrete_schedule, schedule_for
from spatialdp.sampling.scores.jumps import jumps_at
from spatialdp.sampling.scores.theta import ThetaPosterior
from spatialdp.sampling.tuning.survey import Outline, least_region

_HEED = 0.15
"""The share of the anchor that each tuning draw replaces."""
_FEW_BORDER_SITES = 0.005
"""With a smaller share of its sites on a border, a map has only specks that come and go."""


def transition(chain: Chain, conjugate: bool, tunes: bool) -> dict[str, float]:
    """Returns the acceptance of the moves. Unless `conjugate`, only what is discrete moves."""
    if tunes:
        learn(chain)
    if not conjugate:
        return make(chain, discrete_schedule(chain.target).one_draw(chain.rng))
    acceptance = advance(chain, _phase(chain, tunes))
    if tunes and chain.target.linked:
        chain.tuning.surrogate.steer(acceptance)
    return acceptance


def every_move(chain: Chain, conjugate: bool) -> list[Use]:
    """All that a draw after tuning may make, in an order in which they can be made."""
    if not conjugate:
        return discrete_schedule(chain.target).each_once()
    phases = [Phase(walks=1)] + [Phase(quiet=True)] * _can_be_quiet(chain)
    return [use for phase in phases for use in schedule_for(chain.target, phase).each_once()]


def rehearse(chain: Chain, conjugate: bool) -> None:
    """Make each move briefly, which compiles it."""
    uses = every_move(chain, conjugate)
    for use in uses:
        use.options |= dict.fromkeys(use.options.keys() & {"rounds", "effort"}, 1)
    make(chain, uses)
    if conjugate and chain.target.has_search:
        jumps, prior = jumps_at(chain, chain.state.labels), cast(RegionVoting, chain.partition)
        nowhere = Outline(np.zeros(len(chain.state.labels)), 0, 0)
        Annealing(jumps, prior, nowhere, chain.rng).stay(1)
    if conjugate and chain.target.hyperparameters.size:
        (posterior := ThetaPosterior(chain)).gradient(posterior.start)


def _can_be_quiet(chain: Chain) -> bool:
    return chain.target.has_search and chain.target.drift is not None


def _phase(chain: Chain, tunes: bool) -> Phase:
    """The one that suits what tuning has seen. It is fixed once that has ended."""
    tuning, survey = chain.tuning, chain.tuning.survey
    walks = tuning.surrogate.walks if chain.target.linked else 0
    if not _can_be_quiet(chain):
        return Phase(walks)
    expects_border = not tunes if survey is None else survey.expects_border
    sites = len(chain.state.labels)
    few = max(_FEW_BORDER_SITES * sites, least_region(sites))
    return Phase(walks, quiet=not expects_border and tuning.founders.border_sites < few)


def learn(chain: Chain) -> None:
    """Take note of a tuning draw."""
    target, tuning, state = chain.target, chain.tuning, chain.state
    if target.linked:
        predictor = chain.predictor(state.effect) + chain.offset
        tuning.surrogate.learn(target.family, state.latent, predictor)
    if tuning.moves_patches:
        tuning.founders.learn(state.labels, state.beta)
    if target.covariance.draws_effect and (tuning.moves_patches or target.drift):
        if target.integrates_own_slopes:
            chain = chain.at(replace(state, own_slopes=None))
        left, old = chain.residual().sites, tuning.anchor
        tuning.anchor = left if old is None else old + _HEED * (left - old)
