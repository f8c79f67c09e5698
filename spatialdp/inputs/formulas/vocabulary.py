"""The functions that a formula may call, and what to write in place of some that it may not."""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, ContrastsRegistry

_NUMPY = (
    "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square power abs absolute sign sin cos tan tanh "
    "arcsin arccos arctan arcsinh minimum maximum clip where floor ceil round radians"
)
ELEMENTWISE: dict[str, Any] = {name: getattr(np, name) for name in _NUMPY.split()}
ELEMENTWISE["exp10"] = lambda x: np.power(10.0, x)

STATEFUL = {
    name: TRANSFORMS[name]
    for name in ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
}
"""Transforms that learn from the fitted rows: a mean, say, or knots."""

CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")} | {
    f"contr.{name}": getattr(ContrastsRegistry, name)
    for name in ("treatment", "sum", "helmert", "diff", "poly")
}

SYNONYMS = {f"np.{name}": name for name in _NUMPY.split()} | {
    "factor": "C",
    "as.factor": "C",
    "as_factor": "C",
    "ifelse": "where",
    "pmin": "minimum",
    "pmax": "maximum",
    "ceiling": "ceil",
}
FUNCTIONS = {"C", "I", "offset", *ELEMENTWISE, *STATEFUL, *CONTRASTS}

CONSTANTS = {"True": True, "False": False, "None": None, "np.pi": np.pi, "np.e": np.e}
R_CONSTANTS = {"TRUE": True, "T": True, "FALSE": False, "F": False}
"""These hold only in a transform's options, where no column can be meant."""

_REMEDIES = {
    "ns": "For a natural spline write cr(x, df=5), which matches ns(x, df=4) beside an intercept.",
    "s te ti t2 lo rcs pspline": (
        "There are no penalised smooths. Write a spline of fixed size, such as cr(x, df=5)."
    ),
    "c": "Write a list in square brackets, as in knots=[1, 2].",
    "cbind": (
        "A model has one response. For successes and failures, pass family='binomial' and their "
        "sum as trials=."
    ),
    "relevel": "Choose the reference level with C(g, Treatment('b')).",
    "ordered as.ordered": "For polynomial contrasts write C(g, contr.poly).",
    "interaction": "Write an interaction as a:b.",
    "cut": "Make the classes a column first, with pandas.cut.",
    "as.numeric as.integer as.double": "Convert the column first, with pandas.to_numeric.",
    "mean sd np.mean np.std": "Write center(x) or scale(x), which keep the fitted mean and sd.",
    "min max": "For the lesser or greater of two values write np.minimum(a, b) or np.maximum(a, b)",
    "ln": "The natural logarithm is log(x).",
    "gp car sar": "The spatial effect is part of the model already: see coords= and kernel=.",
}
BARS = (
    "A formula has no random effects. Write C(g) for a fixed effect of each group, or pass "
    "site='g' if the groups are places with several rows each.",
    "What brms adds to the response is an argument here: trials='n' with family='binomial', "
    "exposure='n' for rate(n), and weights= for known precisions. There is no censoring.",
)
"""What to write in place of a `|` among the terms, and of one beside the response."""


def remedy(function: str) -> str:
    """What to do about a function, or any other part of an expression, that is not allowed."""
    for names, advice in _REMEDIES.items():
        if function in names.split():
            return advice.rstrip(".") + "."
    return (
        "A formula may hold columns, arithmetic and transforms such as log, sqrt, C, I, center, "
        "scale, poly and bs. Compute anything else as a column first."
    )
