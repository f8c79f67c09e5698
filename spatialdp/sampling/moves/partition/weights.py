"""The prior on partitions updates itself."""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import NOTHING, STICKS, move


class Arrangement(NamedTuple):
    new_label: Array
    counts: Array
    """By new label, as `PartitionPrior.counts` has them."""
    gain: float
    """The log of the prior's ratio over that of this proposal, with the weights integrated out."""


def arrange(chain: Chain, counts: Array, labels: Array) -> Arrangement | None:
    """Propose components for new `labels`; None if they do not fit. `counts` are the state's."""
    prior, state, rng = chain.partition, chain.state.partition, chain.rng
    new_counts = prior.guess_counts(labels, state, rng)
    if (new_label := prior.arrange(new_counts, state, rng)) is None:
        return None
    placed = new_counts[np.argsort(new_label)]
    gain = prior.log_mass(placed, state) - prior.log_mass(counts, state)
    gain += prior.log_remainder(labels, new_counts, state)
    gain -= prior.log_remainder(chain.state.labels, counts, state)
    return Arrangement(new_label, placed, gain)


@move(given=NOTHING, draws=STICKS)
def update_partition_prior(chain: Chain, counts: Array | None = None) -> None:
    """Draw its parameters, the components' order and their weights, given the partition.

    `counts` are those of `PartitionPrior.counts`, if they have been drawn already.
    """
    prior, state, rng = chain.partition, chain.state, chain.rng
    counts = prior.counts(state.labels, state.partition, rng) if counts is None else counts
    state.relabel(prior.update(counts, state.partition, rng))
    prior.update_given_labels(state.labels, state.partition, rng)


@move(given=STICKS)
def update_discrete_parameters(chain: Chain) -> None:
    chain.partition.update_discrete(chain.state.labels, chain.state.partition, chain.rng)
