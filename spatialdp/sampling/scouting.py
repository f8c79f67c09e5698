"""How tuning brings a chain with regions and a drift to its posterior. None of this is exact.

A drift hides a border from moves that have to find it bit by bit, and a false border holds on to
the noise that it has fitted. So the chain first anneals its merges, which leaves it few regions.
A *scout* then comes from the other side: it looks for regions without the drift, and gives up those
that the drift can replace. The chain goes on from whichever predicts left-out rows better, and
keeps the scout's regions as templates for `moves/field/exchange.py`.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from spatialdp._types import Array
from spatialdp.priors.regions import RegionVoting
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.moves.field.drift import DriftSettings
from spatialdp.sampling.predictive.densities import log_densities_given_others
from spatialdp.sampling.schedule import Phase, advance
from spatialdp.thresholds import HARDER_PRUNING_SITES, LASTING_REGIONS_SITES

ANNEALING_DRAWS, _LEAST_POWER = 20, 0.1
_EAGER_DRAWS = 35
"""Until this one, a chain without a border still makes every move that could bring one."""
_SEARCH_PATIENCE, _MOST_SEARCH = 16, 100
"""The search ends this many draws after its last new cluster."""
_HELD_DRAWS, _PRUNING_PATIENCE, _PRUNING_POWER = 12, 8, 0.5
_JUDGED_DRAWS, _STANDARD_ERRORS = 5, 2.0


def begin_draw(chain: Chain) -> Phase:
    """Scout if the annealing has just ended. Returns the phase of a tuning draw."""
    left = ANNEALING_DRAWS - chain.tuning.founders.draws if chain.tuning.exchanges else -1
    if left > 0:
        least = _LEAST_POWER * min(LASTING_REGIONS_SITES / len(chain.state.labels), 1) ** 2
        settings = DriftSettings(power=least ** (left / ANNEALING_DRAWS))
        return tuned(chain)._replace(quiet=not np.ptp(chain.state.labels), settings=settings)
    if left == 0:
        _scout(chain)
        chain.tuning.founders.forget_borders()
    return tuned(chain)


def tuned(chain: Chain) -> Phase:
    """The phase that suits what tuning has seen. It is fixed once that has ended."""
    tuning = chain.tuning
    settled = tuning.exchanges and tuning.founders.draws >= _EAGER_DRAWS
    walks = tuning.surrogate.walks if chain.target.linked else 0
    return Phase(walks, quiet=settled and tuning.founders.border_sites < 1)


def learn_templates(chain: Chain) -> None:
    x, p, _ = chain.design
    slopes = chain.state.beta @ (x[:, :p].T @ chain.drift.z) / len(x)
    chain.tuning.templates.learn(chain.state.labels, slopes)


def _scout(chain: Chain) -> None:
    """Exchanges bring in one region at a time, and seldom one with a long, unsure border."""
    target, sites, usual = chain.target, len(chain.state.labels), tuned(chain)
    point = target.write(chain.state) | chain.drift.write(*chain.drift.gradients())
    plain = replace(target, partition=cast(RegionVoting, chain.partition).without_rarity())
    searcher = Chain(plain, chain.tuning, target.read(point), chain.rng)
    _search(searcher, usual._replace(holds_drift=True))
    scout = chain.at(searcher.state)
    del searcher  # With its factor.
    power = _PRUNING_POWER * math.sqrt(min(HARDER_PRUNING_SITES / sites, 1))
    settings, exact = DriftSettings(power, exchanges=0), DriftSettings(exchanges=0)
    for draw in range(_HELD_DRAWS):  # Under a drift that is little more than a gradient.
        _merge(scout, settings._replace(holds_spectra=True))
        if draw >= _HELD_DRAWS / 2:
            learn_templates(scout)
    fewest, idle = _regions(scout), 0
    while fewest > 1 and idle < _PRUNING_PATIENCE:  # With the drift free.
        _merge(scout, settings)
        learn_templates(scout)
        fewest, idle = min(fewest, _regions(scout)), 0 if _regions(scout) < fewest else idle + 1
    if max(_regions(scout), _regions(chain)) > 1:
        gains = _log_densities(scout, usual._replace(settings=settings))
        gains -= _log_densities(chain, usual._replace(quiet=True, settings=exact))
        doubt = _STANDARD_ERRORS * gains.std() * math.sqrt(len(gains))
        cost = _log_cost(scout) - _log_cost(chain)
        if gains.sum() > (cost + doubt) * (sites > LASTING_REGIONS_SITES):
            chain.adopt(scout)
            chain.tuning.anchor = None


def _search(scout: Chain, phase: Phase) -> None:
    """Look for regions, until it stops finding more."""
    most, idle = 0, 0
    for _ in range(_MOST_SEARCH):
        advance(scout, phase)
        most, idle = max(most, _regions(scout)), 0 if _regions(scout) > most else idle + 1
        if idle > _SEARCH_PATIENCE / 2:
            learn_templates(scout)
        if idle >= _SEARCH_PATIENCE:
            break


def _merge(scout: Chain, settings: DriftSettings) -> None:
    """Make a draw that tries most pairs of regions."""
    settings = settings._replace(regroupings=max(settings.regroupings, _regions(scout) ** 2))
    advance(scout, tuned(scout)._replace(settings=settings))


def _log_densities(chain: Chain, phase: Phase) -> Array:
    """Each row's log conditional predictive ordinate, from a few more draws."""
    logs = []
    for _ in range(_JUDGED_DRAWS):
        advance(chain, phase)
        logs.append(log_densities_given_others(chain))
    return -special.logsumexp(np.negative(logs), axis=0)


def _log_cost(chain: Chain) -> float:
    """About what the regions cost in evidence: their rarity, and Schwarz's penalty."""
    sizes = np.sort(np.unique(chain.state.labels, return_counts=True)[1])[:-1]
    rarity = cast(RegionVoting, chain.partition).log_rarity
    return float((rarity + chain.design.clustered * np.log(sizes) / 2).sum())


def _regions(chain: Chain) -> int:
    """Those with more sites than coefficients."""
    return int((np.bincount(chain.state.labels) > chain.design.clustered).sum())
