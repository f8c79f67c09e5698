"""How two clusters differ: in the means of their places, and by the jump at their border."""

from itertools import combinations

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.results.clusters import Clusters
from spatialdp.results.posterior import Posterior
from spatialdp.results.terms import sign_chances
from spatialdp.summaries.intervals import STATISTICS, describe


def can_jump(posterior: Posterior) -> Array:
    """A mask of the terms in which a jump can be told from gradual change.

    The level at covariates of 0 is made of the slopes too.
    """
    description, design = posterior.description, posterior.data.design
    able = np.zeros(len(design.terms), dtype=bool)
    if description.drift is not None:
        able[description.drift.columns] = True
        slopes = description.clustered & (np.ptp(design.x, axis=0) > 0)
        if design.intercept is not None:
            able[design.intercept] = able[slopes].all()
    return able & description.clustered


def contrast_table(
    posterior: Posterior, clusters: Clusters, touching: Array, prob: float
) -> pd.DataFrame:
    """In a draw in which one component holds most of both clusters, their levels do not differ."""
    terms, drifts = np.flatnonzero(posterior.description.clustered), "drift" in posterior
    pairs = np.array(list(combinations(range(len(clusters.numbers)), 2)), dtype=int).reshape(-1, 2)
    levels, means = clusters.levels[:, :, terms].T, clusters.coefficients[:, :, terms].T
    is_jump = touching[tuple(pairs.T)][:, None] & can_jump(posterior)[terms]
    values, differences = np.empty((*is_jump.shape, 5)), np.empty(is_jump.shape)
    for pair, (first, second) in enumerate(pairs):
        step = np.where(clusters.apart(first, second), levels[:, first] - levels[:, second], 0.0)
        difference = means[:, first] - means[:, second] if drifts else step
        shown = np.where(is_jump[pair, :, None], step, difference)
        values[pair] = np.column_stack([describe(shown, prob), sign_chances(shown)])
        differences[pair] = difference.mean(axis=1)
    first, second = pairs.repeat(len(terms), axis=0).T
    names = np.tile(np.array(posterior.data.design.terms)[terms], len(pairs))
    index = pd.MultiIndex.from_arrays(
        [first + 1, second + 1, names], names=["cluster", "minus", "term"]
    )
    table = pd.DataFrame(values.reshape(-1, 5), index, [*STATISTICS, "p_sign"])
    table["supported"] = clusters.supported[first] & clusters.supported[second]
    if drifts:
        table["is_jump"], table["difference"] = is_jump.ravel(), differences.ravel()
    if clusters.regions is not None:
        table["supported"] = pd.array([pd.NA] * len(table), "boolean")
        table["region"], table["minus_region"] = clusters.regions[first], clusters.regions[second]
    return table
