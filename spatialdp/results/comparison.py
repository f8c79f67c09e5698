"""Rank fits of the same data by how well they predict rows that they have not seen."""

import warnings
from collections.abc import Mapping

import arviz as az
import numpy as np
import pandas as pd

from spatialdp._compat import container, groups
from spatialdp._types import Array
from spatialdp.description import Description
from spatialdp.errors import FitWarning, InputError, warn
from spatialdp.results.fit import Fit

_LEAST_DRAWS = 25
"""Fewer have no tail of five to fit."""


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """One row for each named fit, best first.

    Returns
    -------
    `lpml`; `lpml_diff`, which is that less the best, and its standard error `diff_se`; the
    paper's `lpml_conditional`; `p_d`; `seconds`; `unreliable_rows`, the number of rows whose
    Pareto k exceeds 0.7, or with under 2,200 draws a lower limit; and the fit's worst `r_hat`.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise InputError("Pass fits by name, as compare({'a': first.fit(), 'b': second.fit()}).")
    check_comparable({name: fit._description for name, fit in fits.items()}, "LPML")
    pointwise = {name: fit._log_cpo("integrated") for name, fit in fits.items()}
    order = sorted(fits, key=lambda name: -pointwise[name].sum())
    rows = []
    for name in order:
        fit, gaps = fits[name], pointwise[name] - pointwise[order[0]]
        # With few draws the estimate fails sooner (Vehtari and others 2024).
        limit = min(1 - 1 / np.log10(max(fit._posterior.draws, 2)), 0.7)
        unreliable = int((_pareto_k(fit) > limit).sum())
        if unreliable:
            warn(
                f"The LPML of {name!r} is unreliable: Pareto k exceeds {limit:.2g} in "
                f"{unreliable} of {len(gaps):,} rows, where it is probably too high. Raise draws=, "
                "look at the rows with the lowest cpo(), or confirm by cross-validation.",
                FitWarning,
            )
        rows.append(
            {
                "lpml": pointwise[name].sum(),
                "lpml_diff": gaps.sum(),
                "diff_se": np.sqrt(len(gaps) * gaps.var(ddof=1)),
                "lpml_conditional": fit.lpml("conditional"),
                "p_d": fit.p_d(),
                "seconds": float(fit._posterior.attributes["sampling_time"]),
                "unreliable_rows": unreliable,
                "r_hat": fit._diagnostics["r_hat"].max(),
            }
        )
    return pd.DataFrame(rows, index=pd.Index(order, name="model", tupleize_cols=False))


def check_comparable(models: Mapping[str, Description], scores: str) -> None:
    """Refuse models whose `scores` would be of different things."""
    (first_name, first), *others = ((name, model.data) for name, model in models.items())
    for name, data in others:
        if not data.index.equals(first.index):
            raise InputError(
                f"{first_name!r} and {name!r} were fitted to different rows ({len(first.index):,} "
                f"and {len(data.index):,}). Fit every model to the same rows, in the same order."
            )
        if not np.allclose(data.design.y, first.design.y, rtol=1e-12, atol=0):
            raise InputError(
                f"{first_name!r} and {name!r} have different responses ({first.design.response!r} "
                f"and {data.design.response!r}), so their {scores} are on different scales. "
                "Fit every model to the same response."
            )
    if len(discrete := {model.linked: name for name, model in models.items()}) > 1:
        raise InputError(
            f"{discrete[True]!r} gives each row a probability and {discrete[False]!r} a density, "
            f"so their {scores} cannot be compared. Give every model a family of the same kind."
        )


def _pareto_k(fit: Fit) -> Array:
    """That of each row whose density varies. One of no exposure has the same in every draw."""
    # ArviZ takes its efficiency from the posterior, labels and all, unless it is told.
    efficiency = min(
        np.nan_to_num(fit._diagnostics["ess_bulk"].median(), nan=1) / fit._posterior.draws, 1
    )
    found = groups(fit.idata)
    varies = np.ptp(fit._posterior.array("log_likelihood", "y"), axis=0) > 1e-9
    if fit._posterior.draws < _LEAST_DRAWS or not varies.any():
        return np.full(varies.sum(), np.inf)
    pointwise = found["log_likelihood"][["y"]].isel(row=varies).astype(float)
    idata = container({"posterior": found["posterior"], "log_likelihood": pointwise})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.asarray(az.loo(idata, pointwise=True, reff=efficiency).pareto_k)
