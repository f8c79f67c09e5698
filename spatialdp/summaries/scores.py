"""Scores of predictions, and the standard errors of their differences."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatialdp._types import Array


def sample_crps(errors: Array) -> Array:
    """`E|X - y| - E|X - X'| / 2` from draws × rows of `X - y`, by the order statistics."""
    count = len(errors)
    spread = (2 * np.arange(count) + 1 - count) @ np.sort(errors, axis=0) / (count * (count - 1))
    return np.abs(errors).mean(axis=0) - spread


def score_table(rows: Mapping[str, pd.DataFrame], units: Array) -> pd.DataFrame:
    """Each model's mean scores, by falling log score, and their differences from the first one's.

    Each table of `rows` has `y`, `mean`, `lower`, `upper`, `crps` and `log_score`.
    """
    order = sorted(rows, key=lambda name: -rows[name]["log_score"].mean())
    terms = {name: _terms(rows[name]) for name in order}
    table = pd.DataFrame(
        [each.mean() for each in terms.values()], pd.Index(order, name="model", tupleize_cols=False)
    )
    table["coverage"] = [rows[n].eval("lower <= y <= upper").mean() for n in order]
    for score, best in terms[order[0]].items():
        gaps = [(each[score] - best).to_numpy() for each in terms.values()]
        table[f"{score}_diff"] = [gap.mean() for gap in gaps]
        table[f"{score}_diff_se"] = [standard_error(gap, units) for gap in gaps]
    return table


def standard_error(values: Array, units: Array) -> float:
    """That of the rows' mean, if only the `units` that they belong to are independent."""
    sums = np.bincount(units, values - values.mean())
    return float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)) / len(values))


def _terms(rows: pd.DataFrame) -> pd.DataFrame:
    """For each score, a number for each row whose mean it is. That of the RMSE is its tangent."""
    squares = (rows["y"] - rows["mean"]).to_numpy() ** 2
    rmse = np.sqrt(squares.mean())
    others = {name: rows[name].to_numpy() for name in ("crps", "log_score")}
    return pd.DataFrame({"rmse": (rmse + squares / (rmse or 1)) / 2} | others)
