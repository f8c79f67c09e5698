"""Moves of all coefficients at once, and of the base measure."""

from dataclasses import replace
from typing import cast

import numpy as np

from spatialdp.priors.centred import CentredBase
from spatialdp.priors.votes import NO_VOTES
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.mixture import draw_base, mixture_of
from spatialdp.sampling.move import EMPTY, NOTHING, move
from spatialdp.sampling.scores.correction import Correction
from spatialdp.sampling.scores.equations import Equations, Solution, regression_of

_LOG_WIDTHS = (-1.0, 0.0), (0.0, 1.0), (1.0, 15.0)
"""Ranges, in the prior's sds. Short steps suit a prior that dominates, and long ones the data."""


@move(given=NOTHING, integrates=EMPTY)
def draw_jointly(chain: Chain) -> None:
    """Draw the clusters' coefficients, the shared ones and `mu`, given labels and precisions.

    The spatial effect is integrated out. One draw of them all moves along the directions in which
    they trade off, such as the common level of the intercepts. The move is reversible.
    """
    solution = Solution(Equations(regression_of(chain), chain.state.labels))
    Correction(chain).draw(solution, slices=1 if chain.target.partition else 3)


@move(given=NOTHING, integrates=EMPTY)
def draw_with_held(chain: Chain) -> None:
    """`draw_jointly`, with the shared terms that are an offset to every other move."""
    draw_jointly(joined := chain.at(chain.target.join(chain.state)))
    chain.state = chain.target.hold(joined.state)


@move("centres", given=NOTHING, integrates=EMPTY)
def move_centres(chain: Chain) -> float:
    """Move the common coefficients with their centre, under a prior that is not normal.

    `draw_jointly` proposes, under a normal prior round a pivot that is drawn from that same normal
    round them. With the gaps held, Metropolis's ratio is then that of the user's prior alone.
    """
    measure, accepted = cast(CentredBase, chain.target.base), 0
    for ends in _LOG_WIDTHS:
        base, old = chain.state.base, np.append(chain.state.base.mu, chain.state.shared)
        sd = measure.sd * np.exp(chain.rng.uniform(*ends))
        stand_in = base._replace(common_mean=chain.rng.normal(old, sd), common_precision=sd**-2)
        draw_jointly(proposal := chain.at(replace(chain.state, base=stand_in)))
        new = proposal.state
        centre = base.common_mean + np.append(new.base.mu, new.shared) - old
        if chain.accepts(measure.log_prior(centre) - measure.log_prior(base.common_mean)):
            new.base, accepted = base._replace(mu=new.base.mu, common_mean=centre), accepted + 1
            chain.adopt(proposal)
    return accepted / len(_LOG_WIDTHS)


@move(given=NOTHING, integrates=EMPTY)
def update_base_measure(chain: Chain) -> None:
    """Its own update of what is not conjugate, given the clusters' coefficients."""
    occupied = np.flatnonzero(np.bincount(chain.state.labels))
    chain.target.base.update(chain.state.base, chain.state.beta[occupied], chain.rng)


@move(given=NOTHING, integrates=EMPTY)
def draw_base_measure(chain: Chain) -> None:
    """What of it is conjugate, for a schedule with no rounds that draw that."""
    draw_base(mixture_of(chain.state, NO_VOTES), chain.target.base.groups, chain.rng)


@move(given=NOTHING, draws=EMPTY)
def draw_empty_components(chain: Chain) -> None:
    """Draw their coefficients from the base measure."""
    beta, base = chain.state.beta, chain.state.base
    empty = np.bincount(chain.state.labels, minlength=len(beta)) == 0
    normals = chain.rng.standard_normal((np.count_nonzero(empty), beta.shape[1]))
    beta[empty] = base.mu + normals / np.sqrt(base.precision)
