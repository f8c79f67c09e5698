"""Checks on whether the residuals are independent, in time and in space."""

import numpy as np
from scipy import special

from spatialdp._types import Array
from spatialdp.description import Description
from spatialdp.inputs.formulas.terms import column_text
from spatialdp.inputs.times import NUMBERS, Times
from spatialdp.results.moran import moran
from spatialdp.results.verdicts import UNTESTED, Outcome, judge
from spatialdp.summaries.residuals import Test

_LEAST_PAIRS, _LEAST_SITES, _NEIGHBORS = 20, 20, 8


def serial_correlation(description: Description, scores: Array) -> Outcome:
    """That of normal `scores` (draws × rows) with those before them. Under `time=`, of innovations.

    Without a column that could be the time, each site's rows are taken in the table's order.
    """
    data, guess = description.data, description.data.seeming_times
    times = guess or Times(None, NUMBERS, np.arange(len(data.index), dtype=float), data.site_of_row)
    if len(times.later) < _LEAST_PAIRS:
        return UNTESTED
    products = scores[:, times.later] * scores[:, times.previous[times.later]]
    figure = float(np.median(products.mean(axis=1) / (scores**2).mean(axis=1)))
    test = Test(figure, 2 * special.ndtr(-abs(figure) * np.sqrt(len(times.later))))
    step = "row" if guess is None else repr(guess.column)
    finding = (
        f"A site's residuals are correlated from one {step} to the next ({figure:.2f})"
        + ", even after the autoregression" * (data.times is not None)
        + ", so its rows count for more or less evidence than they hold."
    )
    factor = f"C({'year' if guess is None else column_text(str(guess.column))})"
    if data.times is not None:
        remedy = f"Add {factor} to the formula, or a trend in time that can drift."
    elif description.linked:
        remedy = (
            f"Counts do not take time=. Add {factor} to the formula, or a trend in time with "
            "drift=; or sum each site's rows over time."
        )
    else:
        remedy = "Pass the column of times as time=." if guess is None else f"Pass time={step}."
    return judge(test, "correlation", finding, remedy)


def spatial_correlation(description: Description, residuals: Array) -> Outcome:
    """Moran's test, on one side: a fitted spatial effect pushes `I` below 0, which is no fault."""
    data = description.data
    means = np.bincount(data.site_of_row, residuals)
    if len(means) < _LEAST_SITES or not np.ptp(means) > 0:
        return UNTESTED
    found = moran(data, residuals, _NEIGHBORS)
    remedy = "Try another kernel=, or drift=True."
    if description.choices.kernel is None:
        remedy = "Use SpatialRegression or RegionalRegression, which have a spatial effect."
    elif description.choices.kernel == "unity":
        remedy = "Leave kernel='unity' out, so that the spatial effect is correlated."
    finding = f"Neighbouring sites have like residuals (Moran's I {found['I']:.2f})."
    return judge(Test(found["I"], special.ndtr(-found["z"])), "correlation", finding, remedy)
