"""What a term adds to its *margins*: the constant, and earlier terms of only its own columns.

Taken net of those, `x`, `x²` and `a:b` depend on no covariate's origin.
"""

import numpy as np

from spatialdp._types import Array
from spatialdp.inputs.design import Design
from spatialdp.inputs.formulas.expressions import columns_in


def net_of_margins(design: Design, wanted: Array, margins: Array) -> Array:
    """Terms × terms: `x @ this` has the `wanted` columns less what their margins explain.

    Beside the constant, only the columns of `margins` count as such. Both are masks.
    """
    size = np.sqrt(np.mean(design.x**2, axis=0))
    x, unit = design.x / size, np.eye(len(size))
    ones = np.linalg.lstsq(x, np.ones(len(x)))[0]
    ones = ones * (np.abs(ones) > 1e-9) if design.intercept is None else unit[design.intercept]
    spans_constant = np.allclose(x @ ones, 1, rtol=0, atol=1e-7)
    loadings, earlier = unit.copy(), list[tuple[set[str], int]]()
    for term, span in zip(design.formula.terms, design.spans, strict=False):
        names = set(columns_in(*term))
        varying = [j for j in range(span.start, span.stop) if np.ptp(x[:, j]) > 0]
        marginal = [ones] * spans_constant + [unit[j] for read, j in earlier if read <= names]
        if marginal and (own := [j for j in varying if wanted[j]]):
            basis = np.transpose(marginal)
            loadings[:, own] -= basis @ np.linalg.lstsq(x @ basis, x[:, own])[0]
        earlier += [(names, j) for j in varying if margins[j]]
    return loadings * size / size[:, None]
