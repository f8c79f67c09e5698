"""The prior on partitions updates itself."""

from spatialdp._types import Array
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import NOTHING, STICKS, move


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
