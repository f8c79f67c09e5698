"""The terms that `drift=` names, and the covariates that their fields multiply."""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.inputs.design import Design
from spatialdp.inputs.margins import net_of_margins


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
    loadings = net_of_margins(design, mask, mask)[:, mask]
    return Drifting(
        np.flatnonzero(mask), loadings / np.sqrt(np.mean((design.x @ loadings) ** 2, axis=0))
    )
