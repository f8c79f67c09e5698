"""The conditional predictive ordinate and the log pseudo-marginal likelihood."""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.summaries.draws import as_draws, blocks


def log_cpo(log_likelihood: Array) -> Array:
    """The log of each item's harmonic mean density, for draws × items."""
    draws, items = log_likelihood.shape
    sums = [logsumexp(-log_likelihood[:, block].astype(float), 0) for block in blocks(items, draws)]
    return np.log(draws) - np.concatenate(sums)


def lpml(log_likelihood: Any) -> float:
    """The log pseudo-marginal likelihood: the sum of the items' log CPO. Higher is better.

    Parameters
    ----------
    log_likelihood
        Pointwise log densities, as draws × items, chains × draws × items, or ArviZ data.
    """
    draws = as_draws(log_likelihood, "log_likelihood", "y")
    if not np.issubdtype(draws.dtype, np.number) or np.isnan(draws).any():
        raise InputError("The log likelihood must be numbers, without NaN. Check the draws.")
    return float(log_cpo(draws).sum())
