"""The search's own draws, in which borders move but no region is founded."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace

import numpy as np

from spatialdp.families.normal import Normal
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import make
from spatialdp.sampling.moves.field.nugget import draw_own_slopes
from spatialdp.sampling.moves.partition.weights import update_partition_prior
from spatialdp.sampling.moves.regions.toggle import Offer, propose
from spatialdp.sampling.moves.regression.coefficients import draw_empty_components
from spatialdp.sampling.schedule import schedule_without_births
from spatialdp.sampling.state import State
from spatialdp.sampling.transition import learn
from spatialdp.sampling.tuning.survey import Outline, Shift

_NEGLIGIBLE = -600.0
"""The log weight of an empty component."""
_ATTEMPTS = 4
"""Under a low `max_clusters`, an offer's clusters may by chance find no components."""


class SideChain:
    """It leaves every state that it is given as it was."""

    def __init__(self, chain: Chain, move_variances: Callable[[Chain], object]) -> None:
        self.chain, self._move_variances = chain, move_variances
        family = chain.target.family
        self._noise_drift = family.noise.drift if isinstance(family, Normal) else None

    def unevenness(self, state: State) -> float:
        """The sd over the rows of the log of the noise's drift."""
        drift = self._noise_drift
        return 0.0 if drift is None else float(drift.log_factors(state.latent).std())

    def draw(self, state: State, times: int = 1, even_noise: bool = False) -> State:
        """With `even_noise`, the noise's drift is flattened, and held so."""
        chain = self._at_a_copy(state)
        if even_noise and self._noise_drift is not None:
            chain.state.latent = chain.state.latent | self._noise_drift.start(chain.rng)
        for _ in range(times):
            chain.tuning.anchor = None  # The last one may be of another map.
            learn(chain)
            self._move_variances(chain)
            used = np.bincount(chain.state.labels, minlength=len(state.beta)) > 0
            chain.state.partition.log_weights = np.where(used, -np.log(used.sum()), _NEGLIGIBLE)
            make(chain, schedule_without_births(chain.target, even_noise).one_draw(chain.rng))
        return chain.state

    def toggle(self, state: State, outline: Outline, shift: Shift) -> Offer | None:
        """The exact move's offer, with its state made whole, whatever its ratio."""
        chain = self._at_a_copy(state)
        counts = chain.partition.counts(state.labels, state.partition, chain.rng)
        offers = (propose(chain, counts, outline, shift) for _ in range(_ATTEMPTS))
        offer = next(filter(None, offers), None)
        if offer is None or not np.isfinite(offer.log_ratio):
            return None
        chain.state = offer.state
        update_partition_prior(chain, offer.counts)
        draw_empty_components(chain)
        if chain.target.integrates_own_slopes:
            draw_own_slopes(chain)
        return offer._replace(state=chain.state)

    def _at_a_copy(self, state: State) -> Chain:
        own = deepcopy((state.base, state.partition))
        return self.chain.at(replace(state.copy(), base=own[0], partition=own[1]))
