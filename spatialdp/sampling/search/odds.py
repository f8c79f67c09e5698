"""A region's log odds, from the log ratios of exact splits and merges (Bennett 1976)."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from spatialdp._types import Array
from spatialdp.sampling.moves.regions.toggle import Offer, lacks
from spatialdp.sampling.search.atlas import overlap
from spatialdp.sampling.search.outlines import RELATED
from spatialdp.sampling.search.side_chain import SideChain
from spatialdp.sampling.state import State
from spatialdp.sampling.tuning.survey import Candidate, Outline, Shift

_LEAST_ERROR = 0.8
"""The ratios come from a few successive draws, which explore the variances only in part."""
_ONE_TURN_ERROR = 0.25
"""As a share of the odds. One turn does not settle the far side's variances."""
_MOST_TURNS, _FEW_TURNS, _FAR = 6, 2, 8.0
"""Close odds get the most turns, and those beyond the last figure only one."""


class Scales:
    """It weighs regions against one map, some of whose draws it keeps."""

    def __init__(self, side: SideChain, state: State) -> None:
        self._side, self._states = side, [state]

    def weigh(self, outline: Outline, shift: Shift) -> Candidate | None:
        """Each turn toggles it in a draw of the map, makes a draw there, and toggles it back."""
        candidate, splits, merges, jumps = None, list[float](), list[float](), list[Array]()
        for turn in range(_MOST_TURNS):
            if (trip := self._round_trip(self._state(turn), outline, shift)) is None:
                continue
            split, merge = trip[::-1] if lacks(trip[0].state, outline) else trip
            splits.append(split.log_ratio)
            merges.append(merge.log_ratio)
            jumps.append(_jump(split.state, outline))
            odds, error = log_odds_from(splits, merges)
            error = max(error, _ONE_TURN_ERROR * abs(odds) * (len(splits) == 1))
            candidate = Candidate(outline, shift, odds, error, np.mean(jumps, axis=0))
            if not candidate.is_close and (len(splits) >= _FEW_TURNS or candidate.margin > _FAR):
                break
        return candidate

    def _round_trip(
        self, state: State, outline: Outline, shift: Shift
    ) -> tuple[Offer, Offer] | None:
        """If the draw between the two loses the region or leaves its band, it is left out."""
        if lacks(state, outline) != lacks(self._states[0], outline) or _strays(state, outline):
            return None
        if (there := self._side.toggle(state, outline, shift)) is None:
            return None
        for start in self._side.draw(there.state), there.state:
            usable = lacks(start, outline) != lacks(state, outline) and not _strays(start, outline)
            if usable and (back := self._side.toggle(start, outline, shift)):
                return there, back
        return None

    def _state(self, turn: int) -> State:
        if turn == len(self._states):
            self._states.append(self._side.draw(self._states[-1]))
        return self._states[turn]


def _strays(state: State, outline: Outline) -> bool:
    """Whether another region's border lies between the sure sites, so that it would be weighed."""
    region = state.labels == state.labels[outline.inside]
    return not lacks(state, outline) and overlap(region, outline.members) < RELATED


def _jump(state: State, outline: Outline) -> Array:
    return state.beta[state.labels[outline.inside]] - state.beta[state.labels[outline.outside]]


def log_odds_from(splits: Sequence[float], merges: Sequence[float]) -> tuple[float, float]:
    """Those of splits from draws without the region, and of merges from draws with it.

    On average a split's falls short of the log odds, and minus a merge's exceeds them. Returns the
    estimate, and an error that has half of any gap between those two kinds.
    """
    lower, upper = np.array(splits), -np.array(merges)

    def log_weights(odds: float) -> tuple[Array, Array]:
        return special.log_expit(lower - odds), special.log_expit(odds - upper)

    def imbalance(odds: float) -> float:
        up, down = (special.logsumexp(logs, b=1 / len(logs)) for logs in log_weights(odds))
        return up - down

    both = np.append(lower, upper)
    odds = optimize.brentq(imbalance, both.min() - 1, both.max() + 1)
    variance = sum(np.sum(special.softmax(logs) ** 2) - 1 / len(logs) for logs in log_weights(odds))
    gap = max(upper.min() - lower.max(), 0) / 2
    return odds, float(np.sqrt(_LEAST_ERROR**2 + variance + gap**2))
