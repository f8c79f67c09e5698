"""The terms that `drift=` names, and the covariates that their fields multiply."""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.inputs.design import Design
from spatialdp.inputs.formulas.expressions import columns_in


class Drifting(NamedTuple):
    columns: Array
    """Those of the design that drift."""
    loadings: Array
    """Terms × those: `x @ loadings` are their covariates, each with a mean square of 1."""


def drifting_terms(design: Design, mask: Array) -> Drifting:
    """Each column of the `mask`, less what the constant and its drifting marginal terms explain.

    So a line turns about its covariate's mean, `x²` is taken net of `x` and `a:b` net of `a` and
    `b`, and no covariate's origin matters.
    """
    if not mask.any():
        return Drifting(np.flatnonzero(mask), np.empty((len(mask), 0)))
    size = np.sqrt(np.mean(design.x**2, axis=0))
    x, unit, columns = design.x / size, np.eye(len(size)), np.flatnonzero(mask)
    constant = np.linalg.lstsq(x, np.ones(len(x)))[0]
    if design.intercept is not None:
        constant = unit[design.intercept]
    spans_constant = np.allclose(x @ constant, 1, rtol=0, atol=1e-7)
    loadings, earlier = unit.copy(), list[tuple[set[str], int]]()
    for term, span in zip(design.formula.terms, design.spans, strict=False):
        names, own = set(columns_in(*term)), [j for j in columns if span.start <= j < span.stop]
        marginal = [constant] * spans_constant + [unit[j] for read, j in earlier if read <= names]
        varying = [j for j in own if np.ptp(x[:, j]) > 0]
        if marginal and varying:
            basis = np.transpose(marginal)
            loadings[:, varying] -= basis @ np.linalg.lstsq(x @ basis, x[:, varying])[0]
        earlier += [(names, int(j)) for j in varying]
    loadings = loadings[:, columns]
    return Drifting(
        columns, loadings / np.sqrt(np.mean((x @ loadings) ** 2, axis=0)) / size[:, None]
    )
