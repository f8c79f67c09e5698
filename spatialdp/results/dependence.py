"""Checks on whether the residuals are independent, in time and in space."""

import numpy as np
from scipy import special

from spatialdp._advice import argument, either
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
    unordered = guess is None and data.site is None  # Such as the flats of a block.
    if unordered or len(times.later) < _LEAST_PAIRS:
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
        remedy = f"Add {factor} to the formula, and to {argument('shared')}."
    elif description.linked:
        remedy = f"Counts do not take {argument('time')}, so sum each site's rows over time."
    elif guess is None:
        remedy = f"Pass the column of times as {argument('time')}."
    else:
        remedy = f"Pass {argument('time', guess.column)}."
    return judge(test, "correlation", finding, remedy)


def spatial_correlation(description: Description, residuals: Array) -> Outcome:
    """Moran's test, on one side: a fitted spatial effect pushes `I` below 0, which is no fault."""
    data = description.data
    means = np.bincount(data.site_of_row, residuals)
    if len(means) < _LEAST_SITES or not np.ptp(means) > 0:
        return UNTESTED
    found = moran(data, residuals, _NEIGHBORS)
    remedy = f"Pass {argument('kernel', 'exponential')}."
    if description.choices.kernel is None:
        spatial = either("Use SpatialRegression", "Pass --model spatial")
        remedy = f"{spatial}, which has a spatial effect."
    elif description.choices.kernel == "exponential":
        remedy = f"Pass {argument('drift', True)}."
        if description.drift is not None:
            remedy = "Look for a missing term that changes over short distances."
    finding = f"Neighbouring sites have like residuals (Moran's I {found['I']:.2f})."
    return judge(Test(found["I"], special.ndtr(-found["z"])), "correlation", finding, remedy)
