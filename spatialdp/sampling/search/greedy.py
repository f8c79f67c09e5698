"""Add the best region, merge what no longer pays, and repeat. Then weigh all that is left."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spatialdp._types import Array
from spatialdp.sampling.moves.regions.toggle import Offer, has_room, lacks
from spatialdp.sampling.scores.jumps import jumps_at
from spatialdp.sampling.search.atlas import overlap
from spatialdp.sampling.search.centres import Centres
from spatialdp.sampling.search.mergers import lesser_clusters, mergers
from spatialdp.sampling.search.odds import Scales
from spatialdp.sampling.search.outlines import ALIKE, Polisher
from spatialdp.sampling.search.power import probe
from spatialdp.sampling.search.side_chain import SideChain
from spatialdp.sampling.search.trials import Trial, Trials
from spatialdp.sampling.state import State
from spatialdp.sampling.tuning.survey import Survey

MOST_REGIONS = 20
_WORTH_ADDING = 3.0
"""Log odds."""
_SETTLING_DRAWS = 4
_UNEVEN, _EVEN_DRAWS = 0.3, 10
"""The sd of the log of the noise's scale that may hide a region; draws to lose it, or regain it."""
_NEW_MAP = 0.02
"""The stiff model's cuts are made again once this share of the sites has gone to new regions."""


class Search:
    def __init__(self, side: SideChain) -> None:
        self._side, self._polisher = side, Polisher(side.chain)
        self.state = side.chain.state
        """The best map so far."""

    def run(self, seen: list[Array], seconds: float = math.inf) -> Survey:
        """`seen` has the labels of other chains, whose clusters are tried too.

        Once it has added a region, it begins no round after so many `seconds`.
        """
        least, added, deadline = self._polisher.least, list[Array](), time.monotonic() + seconds
        seeds = [labels == k for labels in seen for k in lesser_clusters(labels, least)]
        changed = 1.0
        self._make_room()
        while True:
            self._merge_what_does_not_pay()
            trials, tried = Trials(self._side, self._polisher, self.state), list[Trial]()
            if len(added) == MOST_REGIONS or (added and time.monotonic() > deadline):
                return self._survey(trials.centres, tried, complete=False)
            if (best := _best_of(trials.of_seeds(seeds), added, tried)) is None:
                stiff_too = changed >= _NEW_MAP
                best = _best_of(trials.of_cuts(stiff_too), added, tried)
                changed = 0.0 if stiff_too else changed
            if best is None:
                best = _best_of(trials.of_outliers(), added, tried)
            settling = _SETTLING_DRAWS
            if best is None and self._side.unevenness(self.state) > _UNEVEN:
                best, settling = self._best_at_even_noise(added), _EVEN_DRAWS
            if best is None:
                return self._survey(trials.centres, tried, complete=has_room(self.state))
            added.append(best.outline.members)
            changed += best.outline.members.mean()
            seeds = [region for region in trials.promising if _is_new(region, added)]
            self.state = self._side.draw(best.offer.state, settling)

    def start_of(self, number: int, own: State, survey: Survey) -> State:
        """Where a chain goes on from. Chains take either side of each close candidate in turn."""
        regions = any(lesser_clusters(s.labels, self._polisher.least) for s in (own, self.state))
        state = self.state if regions else own
        likely = [each for each in survey.candidates if each.is_close or each.log_odds > 0]
        for turn, each in reversed(list(enumerate(likely))):  # One may undo another.
            contrary = each.is_close and (number + turn * (number // 2)) % 2 == 1
            if lacks(state, each.outline) == ((each.log_odds > 0) != contrary):
                offer = self._side.toggle(state, each.outline, each.shift)
                state = state if offer is None else offer.state
        return state

    def _best_at_even_noise(self, added: list[Array]) -> Trial | None:
        """A very large jump can pass for a noisy part of the map.

        If that part is truly noisy, the region is merged again once the noise's drift has regrown.
        """
        state = self._side.draw(self.state, _EVEN_DRAWS, even_noise=True)
        trials = Trials(self._side, self._polisher, state)
        return _best_of(trials.of_outliers(), added, []) or _best_of(
            trials.of_cuts(False), added, []
        )

    def _make_room(self) -> None:
        """If every component is in use, give the largest cluster those too small to be regions."""
        sizes, labels = np.bincount(self.state.labels), self.state.labels
        if not has_room(self.state) and sizes.min() < self._polisher.least:
            labels = np.where(sizes[labels] < self._polisher.least, sizes.argmax(), labels)
            self.state = self._side.draw(replace(self.state, labels=labels))

    def _merge_what_does_not_pay(self) -> None:
        while (offer := self._paying_merge()) is not None:
            self.state = self._side.draw(offer.state)

    def _paying_merge(self) -> Offer | None:
        chain = self._side.chain.at(self.state)
        weak = [m for m in mergers(chain, self._polisher.least) if m.log_odds <= _WORTH_ADDING]
        if not weak:
            return None
        centres = Centres(chain)
        for merger in weak:
            toggle = merger.toggle(centres, self._polisher)
            offer = None if toggle is None else self._side.toggle(self.state, *toggle)
            if offer is not None and offer.log_ratio > 0:
                return offer
        return None

    def _survey(self, centres: Centres, missed: list[Trial], complete: bool) -> Survey:
        polisher, chain = self._polisher, self._side.chain
        kept = mergers(chain.at(self.state), polisher.least)
        toggles = [each.toggle(centres, polisher) for each in kept]
        for trial in sorted(missed, key=lambda each: -each.offer.log_ratio):
            if _is_new(trial.outline.members, [each.members for each, _ in filter(None, toggles)]):
                toggles.append((trial.outline, trial.shift))
        scales = Scales(self._side, self.state)
        weighed = [scales.weigh(*each) for each in filter(None, toggles)]
        candidates = sorted(filter(None, weighed), key=lambda each: -each.log_odds)
        jumps = jumps_at(centres.own.chain, self.state.labels)
        return Survey(candidates, probe(jumps, polisher, chain.rng), complete)


def _is_new(region: Array, others: list[Array]) -> bool:
    return all(overlap(region, other) < ALIKE for other in others)


def _best_of(trials: Iterator[Trial], added: list[Array], tried: list[Trial]) -> Trial | None:
    """The one to add, if any. None is added twice. Each one is appended to those `tried`."""
    best, most = None, _WORTH_ADDING
    for trial in trials:
        tried.append(trial)
        if _is_new(trial.outline.members, added) and trial.offer.log_ratio > most:
            best, most = trial, trial.offer.log_ratio
    return best
