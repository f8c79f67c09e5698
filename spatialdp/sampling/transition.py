"""One draw of all that NUTS does not move, while tuning and after."""

from dataclasses import replace

from spatialdp.sampling import scouting
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import Use, make
from spatialdp.sampling.schedule import Phase, Schedule, advance, discrete_schedule, schedule_for
from spatialdp.sampling.scores.theta import ThetaPosterior
from spatialdp.sampling.target import Target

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


def fullest_schedule(target: Target, conjugate: bool) -> Schedule:
    """One with every move that a draw after tuning may make."""
    return schedule_for(target, Phase(walks=1)) if conjugate else discrete_schedule(target)


def rehearse(chain: Chain, conjugate: bool) -> None:
    """Make each move once and briefly, which compiles it."""
    uses = fullest_schedule(chain.target, conjugate).each_once()
    if conjugate and chain.tuning.exchanges:
        uses += schedule_for(chain.target, Phase(holds_drift=True)).each_once()
    brief = {"rounds": 1, "effort": 1}
    make(
        chain, [Use(u.function, **{k: brief.get(k, v) for k, v in u.options.items()}) for u in uses]
    )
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
