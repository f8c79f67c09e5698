"""Which terms matter, which differ between clusters, and by how much."""

from itertools import combinations

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.formulas.terms import term_text
from spatialdp.results.clusters import Clusters
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.intervals import STATISTICS, describe
from spatialdp.thresholds import MANY_SHARED_COLUMNS


def term_table(posterior: Posterior) -> pd.DataFrame:
    if not (indicators := posterior.indicators()):
        raise InputError(
            "This fit took every term as given. Pass select=True to the model, or read contrasts()."
        )
    names = posterior.groups["posterior"]["formula_term"].to_numpy().tolist()
    columns = {f"p_{name}": draws.mean(axis=0) for name, draws in indicators.items()}
    return pd.DataFrame(columns, pd.Index(names, name="term"))


def contrast_table(posterior: Posterior, clusters: Clusters, prob: float) -> pd.DataFrame:
    """In a draw in which one component holds most of both clusters, their difference is 0."""
    terms = np.flatnonzero(posterior.description.clustered)
    pairs = np.array(list(combinations(range(len(clusters.numbers)), 2)), dtype=int).reshape(-1, 2)
    beta, values = clusters.coefficients[:, :, terms].T, np.empty((len(pairs), len(terms), 5))
    holder = clusters.matching.holder.T
    for found, (first, second) in zip(values, pairs, strict=True):
        apart = (holder[first] != holder[second]) | (holder[first] < 0)
        difference = np.where(apart, beta[:, first] - beta[:, second], 0.0)
        found[:] = np.column_stack([describe(difference, prob), sign_chances(difference)])
    names = np.array(posterior.data.design.terms)[terms]
    levels = [*(pairs + 1).repeat(len(terms), axis=0).T, np.tile(names, len(pairs))]
    index = pd.MultiIndex.from_arrays(levels, names=["cluster", "minus", "term"])
    table = pd.DataFrame(values.reshape(-1, 5), index, [*STATISTICS, "p_sign"])
    return table.assign(supported=clusters.supported[pairs].all(axis=1).repeat(len(terms)))


def sign_chances(draws: Array) -> Array:
    """The probability of the likelier sign, for draws along the last axis. 0 has neither."""
    return np.maximum(np.mean(draws > 0, axis=-1), np.mean(draws < 0, axis=-1))


def wide_factors(posterior: Posterior) -> dict[str, list[str]]:
    """The columns of each term that has many, with the same coefficients everywhere."""
    design = posterior.data.design
    return {
        term_text(term): list(design.terms[span])
        for term, span in zip(design.formula.terms, design.spans, strict=False)
        if span.stop - span.start > MANY_SHARED_COLUMNS and not posterior.varying[span].any()
    }
