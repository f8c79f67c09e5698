"""One draw of all that NUTS does not move, while tuning and after."""

from dataclasses import replace

from spatialdp.sampling import scouting
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import Use, make
from spatialdp.sampling.schedule import Phase, advance, discrete_schedule, schedule_for
from spatialdp.sampling.scores.theta import ThetaPosterior

_HEED = 0.15
"""The share of the anchor that each tuning draw replaces."""


def transition(chain: Chain, conjugate: bool, tunes: bool) -> dict[str, float]:
    """Returns the acceptance of the moves. Unless `conjugate`, only what is discrete moves."""
    if tunes:
        _learn(chain)
    if not conjugate:
        return make(chain, discrete_schedule(chain.target).one_draw(chain.rng))
    acceptance = advance(chain, (scouting.begin_draw if tunes else scouting.tuned)(chain))
    if tunes and chain.target.linked:
        chain.tuning.surrogate.steer(acceptance)
    return acceptance


def every_move(chain: Chain, conjugate: bool) -> list[Use]:
    """All that a draw after tuning may make, in an order in which they can be made."""
    if not conjugate:
        return discrete_schedule(chain.target).each_once()
    phases = [Phase(walks=1)] + [Phase(quiet=True)] * chain.tuning.exchanges
    return [use for phase in phases for use in schedule_for(chain.target, phase).each_once()]


def rehearse(chain: Chain, conjugate: bool) -> None:
    """Make each move briefly, which compiles it."""
    uses = every_move(chain, conjugate)
    if conjugate and chain.tuning.exchanges:
        uses += schedule_for(chain.target, Phase(holds_drift=True)).each_once()
    for use in uses:
        use.options |= dict.fromkeys(use.options.keys() & {"rounds", "effort"}, 1)
    make(chain, uses)
    if conjugate and chain.target.hyperparameters.size:
        (posterior := ThetaPosterior(chain)).gradient(posterior.start)


def _learn(chain: Chain) -> None:
    """Take note of a tuning draw."""
    target, tuning, state = chain.target, chain.tuning, chain.state
    if target.linked:
        predictor = chain.predictor(state.effect) + chain.offset
        tuning.surrogate.learn(target.family, state.latent, predictor)
    if tuning.moves_patches:
        tuning.founders.learn(state.labels, state.beta)
    if tuning.exchanges:
        scouting.learn_templates(chain)
    if target.covariance.draws_effect and (tuning.moves_patches or target.drift):
        if target.integrates_own_slopes:
            chain = chain.at(replace(state, own_slopes=None))
        left, old = chain.residual().sites, tuning.anchor
        tuning.anchor = left if old is None else old + _HEED * (left - old)
