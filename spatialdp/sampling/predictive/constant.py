"""Normal rows whose coefficients are the same everywhere. Those are integrated out.

Given them, rows of high leverage would make the harmonic mean over draws unstable. If the rows have
the precision `P`, row `i` given the others has the error `(P r)[i] / P[i, i]` and the variance
`1 / P[i, i]`. With `q` the precision of its site's mean, `share` its part of its site's weight and
`d` its own noise's precision,

    P[i, i] = d (1 - share) + q share² - z' C z,

where `C` is the coefficients' covariance given all rows, and `z` its line of `P X` given them.
"""

import numpy as np

from spatialdp._types import Array
from spatialdp.covariance.interface import effect_means
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.likelihood import Residual


def errors_given_others(chain: Chain) -> tuple[Array, Array]:
    """1 × rows of errors and of their variances, on the working scale."""
    method = _given_other_effects if chain.target.covariance.draws_effect else _without_effects
    precision, solved = method(chain)
    precision = np.maximum(precision, 1e-300)[None]
    return solved / precision, 1 / precision


def _without_effects(chain: Chain) -> tuple[Array, Array]:
    """The diagonal of `P`, and `P r`."""
    likelihood, factor, base = chain.likelihood, chain.factor, chain.state.base
    columns = map(Residual, likelihood.means.T.copy(), likelihood.within.T)
    solved = np.array([likelihood.solve(column, factor, chain.noise) for column in columns])
    products, z = solved @ np.column_stack([chain.design.x, chain.rows.response]), solved[:-1]
    gain = np.linalg.solve(products[:-1, :-1] + np.diag(base.common_precision), z)
    own, shares = likelihood.row_weights / chain.noise, likelihood.shares
    precision = own * (1 - shares) + factor.precision.diagonal[likelihood.site_of_row] * shares**2
    linear = products[:-1, -1] + base.common_mean * base.common_precision
    return precision - (z * gain).sum(axis=0), solved[-1] - linear @ gain


def _given_other_effects(chain: Chain) -> tuple[Array, Array]:
    """The diagonal of `P`, and `P r`. Given the whole effect, the coefficients are `N(b, C)`.

    Freeing it at one site changes that site's mean from an observation of precision `d` to another
    of precision `q`, which is a change of rank one in `C`.
    """
    likelihood, noise, base = chain.likelihood, chain.noise, chain.state.base
    effect = chain.factor.condition_on_effect(chain.residual().sites, chain.rng)
    x, y, d = likelihood.means[:, :-1], likelihood.means[:, -1], likelihood.site_weights / noise
    within_x = likelihood.within[:, :-1] / noise**0.5
    within_y = likelihood.within[:, -1] / noise**0.5
    products = (x.T * d) @ x + within_x.T @ within_x
    covariance = np.linalg.inv(products + np.diag(base.common_precision))
    linear = x.T @ (d * (y - effect.values)) + within_x.T @ within_y
    b = covariance @ (linear + base.common_mean * base.common_precision)
    held, freed = y - effect.values - x @ b, y - effect_means(effect) - x @ b
    q, towards = 1 / (1 / d + effect.variance), x @ covariance
    damping = 1 / (1 + (q - d) * (towards * x).sum(axis=1))
    step, shrink = damping * (q * freed - d * held), damping * (q - d)

    site, shares, rows = likelihood.site_of_row, likelihood.shares, likelihood.deviating
    own = likelihood.row_weights / noise
    z, solved = (q[site] * shares)[:, None] * x[site], q[site] * shares * freed[site]
    z[rows] += np.sqrt(own[rows, None]) * within_x
    solved[rows] += np.sqrt(own[rows]) * (within_y - within_x @ b)
    along = (z * towards[site]).sum(axis=1)
    precision = own * (1 - shares) + q[site] * shares**2
    precision -= ((z @ covariance) * z).sum(axis=1) - shrink[site] * along**2
    return precision, solved - along * step[site]
