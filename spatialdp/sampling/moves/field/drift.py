"""One round of the drift's moves, which share its normal equations.

A drift trades off with the clusters' levels, with the borders and with the spatial effect, so given
those it could hardly move, nor they given it. So the fields, the effect and the coefficients are
integrated out while the spectra and the labels move. To every other move, the drift is an offset.
"""

import math

import numpy as np

from spatialdp import thresholds
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import EMPTY, NOTHING, move
from spatialdp.sampling.moves.field.spectra import move_spectra
from spatialdp.sampling.moves.partition.patches import try_batches
from spatialdp.sampling.proposals.patches import REGROUP
from spatialdp.sampling.scores.correction import Quadratic
from spatialdp.sampling.scores.equations import Equations
from spatialdp.sampling.scores.fields import DriftRegression
from spatialdp.sampling.scores.marginal import marginal_score
from spatialdp.sampling.scores.within import Within, sees_within

_SLICES, _BATCHES = 2, 3
"""Where a correction is needed: the slices, and the batches of patches that it judges apart."""
_SMALL_EFFORT, _LARGE_EFFORT = 60.0, 12.0
_REGROUPINGS = 12
_QUIET_CHANCE = 1 / 3
"""Where no border has been found, the chance of moving patches."""


@move("spectra", "drift_patches", "drift_regrouping", given=NOTHING, integrates=EMPTY)
def move_drift(chain: Chain, quiet: bool = False) -> tuple[float, ...]:
    """Move the spectra, draw all unknowns, and then move patches."""
    quadratic, tuning, rng = Quadratic(chain), chain.tuning, chain.rng
    regression = DriftRegression(chain, quadratic.precision, quadratic.pull)
    solution = regression.solve(Equations(regression, chain.state.labels), chain.state.spectra)

    spectra, moved = move_spectra(chain, solution.equations)
    offered = regression.solve(solution.equations, spectra)
    normals = rng.standard_normal(len(offered.equations.system) - 1)
    normals[: regression.modes] = solution.whiten(chain.state)[: regression.modes]
    if quadratic.accepts(offered.at(chain.state, normals)):  # With the whitened fields held.
        solution = offered
    else:
        moved = 0.0
    quadratic.draw(solution, _SLICES)
    patches: tuple[float, ...] = math.nan, math.nan
    if tuning.moves_patches and (not quiet or rng.random() < _QUIET_CHANCE):
        if sees_within(chain):
            regression = DriftRegression(chain, (quadratic := Within(chain)).precision, 0.0)
            solution = regression.solve(Equations(regression, chain.state.labels), solution.spectra)
        attempts = tuning.founders.attempts(_effort(len(chain.state.labels), quiet), rng)
        regroupings = np.full((_REGROUPINGS, 2), REGROUP)
        batches = [*np.array_split(attempts, _BATCHES), regroupings]  # Fewer sites omit less.
        if not quadratic.needed:
            batches = [rng.permutation(np.vstack(batches))]
        score = marginal_score(solution.equations, chain.state, solution)
        patches = try_batches(chain, score, quadratic, batches)
    return moved, *patches


def _effort(sites: int, quiet: bool) -> float:
    """Where no border has been found few sites move, so the correction lets a large batch stand."""
    effort = _SMALL_EFFORT if quiet or sites <= thresholds.FULL_SCHEDULE_SITES else _LARGE_EFFORT
    return effort * min(thresholds.DRIFT_PATCHES_SITES / sites, 1.0)
