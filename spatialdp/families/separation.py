"""Whether some coefficients could grow without end and fit the data ever better."""

import numpy as np
from scipy import linalg, optimize

from spatialdp._types import Array


def separating_terms(x: Array, side: Array) -> Array:
    """A mask of the terms in a sparse direction `b` that separates the rows, if there is one.

    `side` is 1 for a row that any higher predictor fits better, -1 for one that any lower does, and
    else 0. Then `side * (x b) ≥ 0` in all rows, `x b = 0` where `side` is 0, and `x b` is not all 0
    (Albert and Anderson 1984). A linear programme finds the `b` of least absolute sum.
    """
    varies = np.ptp(x, axis=0) > 0
    x, p = x / np.where(varies, x.std(axis=0), 1), x.shape[1]
    inner, outer = x[side == 0], np.unique(x[side != 0] * side[side != 0, None], axis=0)
    fixed = linalg.orth(inner.T, 1e-10).T if len(inner) else inner
    if len(fixed) == p or not len(outer):
        return np.zeros(p, dtype=bool)
    equal = np.vstack([fixed, outer.mean(axis=0)])
    found = optimize.linprog(
        np.tile(1e-6 + varies, 2),
        A_ub=np.hstack([-outer, outer]),
        b_ub=np.zeros(len(outer)),
        A_eq=np.hstack([equal, -equal]),
        b_eq=np.arange(len(equal)) == len(fixed),
    )
    if found.status != 0:
        return np.zeros(p, dtype=bool)
    b = np.abs(found.x[:p] - found.x[p:])
    return b > 1e-7 * b.max()
