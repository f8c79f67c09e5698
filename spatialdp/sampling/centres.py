"""Move the common coefficients with their centre, under a prior that is not normal."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatialdp._types import Generator
from spatialdp.priors.centred import CentredBase
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target

_LOG_WIDTHS = (-1.0, 0.0), (0.0, 1.0), (1.0, 15.0)
"""Ranges, in the prior's sds. Short steps suit a prior that dominates, and long ones the data."""


def move_centres(target: Target, state: State, joint: Callable[..., None], rng: Generator) -> None:
    """Propose by the `joint` move, under a normal prior round a pivot near the coefficients.

    The pivot is drawn from that same normal round them. With the gaps held, and since the move is
    reversible, Metropolis's ratio is then that of the user's prior alone.
    """
    if not isinstance(measure := target.base, CentredBase):
        return
    for ends in _LOG_WIDTHS:
        base, old = state.base, np.append(state.base.mu, state.shared)
        sd = measure.sd * np.exp(rng.uniform(*ends))
        stand_in = base._replace(common_mean=rng.normal(old, sd), common_precision=sd**-2)
        joint(target, proposal := replace(state, base=stand_in), rng)
        centre = base.common_mean + np.append(proposal.base.mu, proposal.shared) - old
        gain = measure.log_prior(centre) - measure.log_prior(base.common_mean)
        if -rng.standard_exponential() < gain:
            proposal.base = base._replace(mu=proposal.base.mu, common_mean=centre)
            vars(state).update(vars(proposal))
