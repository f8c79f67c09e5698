"""Which terms matter, and which differ between clusters."""

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.formulas.terms import term_text
from spatialdp.results.posterior import Posterior
from spatialdp.thresholds import MANY_SHARED_COLUMNS


def term_table(posterior: Posterior) -> pd.DataFrame:
    if not (indicators := posterior.indicators()):
        raise InputError(
            "This fit took every term as given. Pass select=True to the model, or read contrasts()."
        )
    names = posterior.groups["posterior"]["formula_term"].to_numpy().tolist()
    columns = {f"p_{name}": draws.mean(axis=0) for name, draws in indicators.items()}
    return pd.DataFrame(columns, pd.Index(names, name="term"))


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
