"""One round of the drift's moves, which share its normal equations.

A drift trades off with the clusters' levels, with the borders and with the spatial effect, so given
those it could hardly move, nor they given it. So the fields, the effect and the coefficients are
integrated out while the spectra and the labels move. To every other move, the drift is an offset.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp import thresholds
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import EMPTY, NOTHING, move
from spatialdp.sampling.moves.field.exchange import exchange
from spatialdp.sampling.moves.field.spectra import move_spectra
from spatialdp.sampling.moves.partition.patches import try_batches
from spatialdp.sampling.proposals.patches import REGROUP
from spatialdp.sampling.scores.correction import Quadratic
from spatialdp.sampling.scores.equations import Equations, Solution
from spatialdp.sampling.scores.fields import DriftRegression
from spatialdp.sampling.scores.marginal import marginal_score
from spatialdp.sampling.scores.within import Within, sees_within

_SLICES, _BATCHES = 2, 3
"""Where a correction is needed: the slices, and the batches of patches that it judges apart."""
_SMALL_EFFORT, _LARGE_EFFORT = 30.0, 12.0
_QUIET_EXCHANGES, _QUIET_CHANCE = 2, 1 / 3
"""Where no border has been found: the most exchanges, and the chance of moving patches."""


class DriftSettings(NamedTuple):
    power: float = 1.0
    """Of the evidence in a regrouping. Below 1 that is not exact, so only tuning may."""
    exchanges: int = 3
    regroupings: int = 12
    holds_spectra: bool = False


@move("exchange", "spectra", "drift_patches", "drift_regrouping", given=NOTHING, integrates=EMPTY)
def move_drift(chain: Chain, settings: DriftSettings, quiet: bool = False) -> tuple[float, ...]:
    """Exchange borders for drifts, move the spectra, draw all unknowns, and then move patches."""
    quadratic, tuning, rng = Quadratic(chain, exact=settings.power == 1), chain.tuning, chain.rng
    regression = DriftRegression(chain, quadratic.precision, quadratic.pull)
    solution = regression.solve(Equations(regression, chain.state.labels), chain.state.spectra)

    def consider(other: Solution) -> bool:
        """Judge other labels or spectra, with the whitened fields held."""
        nonlocal solution
        normals = rng.standard_normal(len(other.equations.system) - 1)
        normals[: regression.modes] = solution.whiten(chain.state)[: regression.modes]
        accepted = quadratic.accepts(other.at(chain.state, normals))
        solution = other if accepted else solution
        return accepted

    exchanges = min(settings.exchanges, _QUIET_EXCHANGES) if quiet else settings.exchanges
    exchanged, moved = [], math.nan
    for _ in range(exchanges if tuning.exchanges and len(tuning.templates) else 0):
        found = exchange(chain, solution.equations)
        exchanged.append(found is not None and consider(regression.solve(*found)))
    if not settings.holds_spectra:
        spectra, moved = move_spectra(chain, solution.equations)
        moved *= consider(regression.solve(solution.equations, spectra))
    quadratic.draw(solution, _SLICES)
    patches: tuple[float, ...] = math.nan, math.nan
    if tuning.moves_patches and (not quiet or rng.random() < _QUIET_CHANCE):
        if sees_within(chain):
            regression = DriftRegression(chain, (quadratic := Within(chain)).precision, 0.0)
            solution = regression.solve(Equations(regression, chain.state.labels), solution.spectra)
        attempts = tuning.founders.attempts(_effort(len(chain.state.labels)), rng)
        regroupings = np.full((settings.regroupings, 2), REGROUP)
        batches = [*np.array_split(attempts, _BATCHES), regroupings]  # Fewer sites omit less.
        if not quadratic.needed:
            batches = [rng.permutation(np.vstack(batches))]
        score = marginal_score(solution.equations, chain.state, solution)
        patches = try_batches(chain, score, quadratic, batches, settings.power)
    return sum(exchanged) / len(exchanged) if exchanged else math.nan, moved, *patches


def _effort(sites: int) -> float:
    effort = _SMALL_EFFORT if sites <= thresholds.FULL_SCHEDULE_SITES else _LARGE_EFFORT
    return effort * min(thresholds.DRIFT_PATCHES_SITES / sites, 1.0)
