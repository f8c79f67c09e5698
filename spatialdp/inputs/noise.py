"""The terms of `noise=`: a regression for the log of the noise's standard deviation."""

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs.design import Design, build_design
from spatialdp.inputs.formulas.columns import stored_columns
from spatialdp.inputs.formulas.formula import ParsedFormula, parse_terms


def parse_noise(formula: ParsedFormula, text: str) -> ParsedFormula:
    """The terms as a formula for the same response. Its intercept is `sigma_y`."""
    if not isinstance(text, str):
        raise InputError(f"noise= must be terms such as 'log(population)', not {text!r:.60}.")
    terms, nestings = parse_terms(text, "noise")
    noise = ParsedFormula(text, formula.response, ((), *filter(None, terms)), nestings)
    if not noise.term_columns:
        raise InputError(f"noise={text!r} names no column. Leave it out for one variance.")
    if set(formula.response_columns) <= set(noise.term_columns):
        raise InputError(
            f"noise= reads the response ({listing(formula.response_columns)}), which a new row "
            "does not have. Use covariates, or transform the response."
        )
    return noise


def restore_noise(design: Design, text: str, frame: pd.DataFrame, x: Array) -> Design:
    """The noise's design in a saved fit, whose terms had the values `x`."""
    formula = parse_noise(design.formula, text)
    rows = np.ones(len(frame), dtype=bool)
    noise = build_design(formula, stored_columns(formula, frame), rows, design.y)
    if noise.x[:, 1:].shape != x.shape or not np.allclose(noise.x[:, 1:], x):
        raise InputError("Its noise= does not give its stored terms. Fit the model again.")
    return noise
