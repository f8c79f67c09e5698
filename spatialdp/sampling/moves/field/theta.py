"""Moves of `theta` that need no gradient, and so can alternate with the sweeps."""

import math

from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import NOTHING, OWN_SLOPES, move
from spatialdp.sampling.scores.theta import ThetaPosterior

_DEGREES_OF_FREEDOM = 6
_RANGE_STRIDES = 1.5, 0.6
"""In the free value of `phi`, which is usually its log."""


@move("theta_jump")
def jump_theta(chain: Chain) -> float:
    """Metropolis and Hastings's move, at the cost of one factorisation.

    It proposes a small step in the first coordinate, which the labels hold tightly, and fresh
    values of the others from a t distribution that tuning has fitted. With the nuggets it would
    have too many coordinates to be accepted.
    """
    geometry, rng, degrees = chain.tuning.geometry, chain.rng, _DEGREES_OF_FREEDOM
    if geometry.fitted is None:
        return math.nan
    (centre, root, inverse, stride), posterior = geometry.fitted, ThetaPosterior(chain)
    old = inverse @ (geometry.straighten(posterior.start) - centre)
    new = rng.standard_normal(len(centre))
    new[0] = old[0] + stride * new[0]
    new[1:] *= math.sqrt(degrees / rng.chisquare(degrees))
    ratio = (degrees + new[1:] @ new[1:]) / (degrees + old[1:] @ old[1:])
    gain = (degrees + len(centre) - 1) / 2 * math.log(ratio)
    position = geometry.bend(centre + root @ new)
    gain -= posterior.log_density(posterior.start)
    if accepted := chain.accepts(gain + posterior.log_density(position)):
        chain.adopt(posterior.at(position))
    return accepted


@move("range_walk", given=NOTHING, integrates=OWN_SLOPES)
def walk_range(chain: Chain) -> float:
    """Random-walk Metropolis along the ridge of `phi` and `sigma_w`.

    Once the range passes the map's extent, only the prior bounds it. That tail is far wider than
    the metric of NUTS, which is slow to cross it.
    """
    geometry, posterior, taken = chain.tuning.geometry, ThetaPosterior(chain), 0
    here, density = geometry.straighten(posterior.start), posterior.log_density(posterior.start)
    for stride in _RANGE_STRIDES:
        there = here.copy()
        there[geometry.phi_index] += stride * chain.rng.standard_normal()
        offered = posterior.log_density(position := geometry.bend(there))
        if chain.accepts(offered - density):
            here, density, taken = there, offered, taken + 1
            chain.adopt(posterior.at(position))
    return taken / len(_RANGE_STRIDES)
