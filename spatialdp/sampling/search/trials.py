"""Find the best regions to add to a map, and try each at its own variances."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.moves.regions.toggle import Offer, lacks
from spatialdp.sampling.scores.jumps import Jumps, jumps_at
from spatialdp.sampling.search.atlas import overlap
from spatialdp.sampling.search.centres import Centre, Centres, stiffened
from spatialdp.sampling.search.cuts import Cuts
from spatialdp.sampling.search.outlines import RELATED, SAME, Polisher
from spatialdp.sampling.search.side_chain import SideChain
from spatialdp.sampling.state import State
from spatialdp.sampling.tuning.survey import Outline, Shift

_LEAST_LOG_ODDS = {False: (-25.0, -8.0), True: (0.0, np.inf)}
"""By whether the model is stiff: what the best region of a size needs, and what the next."""
_MOST_GAIN = 30.0
"""From its own variances. A region that would need more to beat the best so far is not tried."""
_PROMISING, _FOLLOWING_DRAWS, _UNMOVED = (-12.0, 10.0), 2, 0.6
"""Within these log ratios, a region is tried again if a few draws leave less than that overlap."""
_OUTLYING, _MOST_CLUMPS = 0.1, 3
"""The factor of precision below which a site's rows pass for outliers."""
_GROSS = 4.0
"""A jump of so many `sigma_beta` is tried under a larger one, as it would bring that about."""


class Trial(NamedTuple):
    """A region, and one exact split along it."""

    outline: Outline
    shift: Shift
    offer: Offer


class Trials:
    """Those that could be added to the map of one state."""

    def __init__(self, side: SideChain, polisher: Polisher, state: State) -> None:
        self._side, self._polisher, self._state = side, polisher, state
        self.centres = Centres(side.chain.at(state))
        self._tried: list[Array] = []
        self._best_ratio = -np.inf
        self.promising: list[Array] = []
        """Masks of the regions that have looked likely so far, whether tried or not."""

    def of_seeds(self, seeds: list[Array]) -> Iterator[Trial]:
        """The best of some masks of sites."""
        if seeds:
            yield from self._of(seeds, jumps_at(self.centres.own.chain, self._state.labels), False)

    def of_cuts(self, stiff_too: bool) -> Iterator[Trial]:
        """The best at the map's own variances, and then at a stiffer model's."""
        for stiff in (False, True) if stiff_too else (False,):
            chain = stiffened(self.centres.own.chain) if stiff else self.centres.own.chain
            jumps = jumps_at(chain, self._state.labels)
            yield from self._of(self._cuts(jumps, np.eye(jumps.x.shape[1])), jumps, stiff)

    def of_outliers(self) -> Iterator[Trial]:
        """The largest clumps of those. A very large jump passes for one, and escapes the cuts."""
        chain, atlas = self._side.chain.at(self._state), self._polisher.atlas
        if not len(logs := chain.family.log_factors(self._state.latent)):
            return
        place = atlas.of_site[chain.design.site_of_row]
        outlying = np.bincount(place, logs < np.log(_OUTLYING)) >= np.bincount(place) / 2
        piece = atlas.pieces(2 * self._state.labels[atlas.leaders].astype(int) + outlying)
        sizes = np.bincount(piece, atlas.sizes * outlying)
        for k in np.argsort(-sizes, kind="stable")[:_MOST_CLUMPS]:
            if sizes[k] >= self._polisher.least:
                trials = self._suiting(chain, piece[place] == k)
                if trial := trials.of_clump((piece == k)[atlas.of_site]):
                    yield trial

    def of_clump(self, sites: Array) -> Trial | None:
        start = self.centres.trusting(sites[self._side.chain.design.site_of_row])
        return self._try(sites, cuts_again=False, start=start)

    def _suiting(self, chain: Chain, rows: Array) -> "Trials":
        """These trials, or others whose `sigma_beta` allows the jump of some rows."""
        errors = chain.rows.response - chain.predictor(np.zeros(len(self._state.labels)))
        jump, base = np.median(np.abs(errors[rows])), self._state.base
        if jump**2 * base.precision[0] < _GROSS**2:
            return self
        base = base._replace(precision=np.full_like(base.precision, jump**-2))
        return Trials(self._side, self._polisher, replace(self._state, base=base))

    def _of(self, regions: list[Array], jumps: Jumps, stiff: bool) -> Iterator[Trial]:
        found = self._polisher.best(jumps, regions)
        self.promising += [each.members for each in found if each.log_odds > 0 and not stiff]
        for rank, rough in enumerate(found):
            runner_up = any(other.size_class == rough.size_class for other in found[:rank])
            known = any(overlap(rough.members, other) > SAME for other in self._tried)
            hopeless = rank and rough.log_odds < _LEAST_LOG_ODDS[stiff][runner_up]
            beaten = rough.log_odds + _MOST_GAIN * (not stiff) < self._best_ratio
            beaten |= stiff and rank > 0 and self._best_ratio > _MOST_GAIN  # Its odds say little.
            if known or hopeless or beaten:
                continue
            self._tried.append(rough.members)
            if trial := self._try(rough.region, cuts_again=not runner_up and rough.size_class < 2):
                trial = self._followed(trial)
                if trial.offer.log_ratio > 0:
                    self.promising.append(trial.outline.members)
                self._best_ratio = max(self._best_ratio, trial.offer.log_ratio)
                yield trial

    def _followed(self, trial: Trial) -> Trial:
        """Patches, and factors that follow the labels, may take a region to a better place."""
        if not _PROMISING[0] < trial.offer.log_ratio < _PROMISING[1]:
            return trial
        state = self._side.draw(trial.offer.state, _FOLLOWING_DRAWS)
        region = state.labels == state.labels[trial.outline.inside]
        if lacks(state, trial.outline) or overlap(region, trial.outline.members) > _UNMOVED:
            return trial
        other = self._try(region, cuts_again=False)
        return other if other and other.offer.log_ratio > trial.offer.log_ratio else trial

    def _cuts(self, jumps: Jumps, directions: Array) -> list[Array]:
        cuts = Cuts(jumps, self._polisher.atlas, self._polisher.least)
        return [cut.region for cut in cuts.along(directions)]

    def _try(self, rough: Array, cuts_again: bool, start: Centre | None = None) -> Trial | None:
        """Find its own variances, polish it at those, and split it off."""
        labels, regions = self._state.labels, [rough]
        own = self._centre_with(rough, start)
        jumps = jumps_at(own.chain, labels)
        if cuts_again:
            again = self._cuts(jumps, jumps.jump(rough).mean[None])
            regions += [region for region in again if overlap(region, rough) > RELATED]
        if not (found := self._polisher.best(jumps, regions)):
            return None
        best = found[0]
        if overlap(best.members, rough) < SAME:
            own = self._centre_with(best.region, own)
        outline = self._polisher.explore(jumps, best.shares)
        if outline is None or not lacks(self._state, outline):
            return None
        if outline.members.sum() < self._polisher.least:
            return None
        shift = self.centres.shift_to(own)
        offer = self._side.toggle(self._state, outline, shift)
        return offer and Trial(outline, shift, offer)

    def _centre_with(self, region: Array, start: Centre | None) -> Centre:
        labels = self._state.labels
        empty = np.bincount(labels, minlength=len(self._state.beta)).argmin()
        return self.centres.of(np.where(region, empty, labels), start)
