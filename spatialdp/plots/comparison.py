"""A picture of the table that `compare` returns."""

import pandas as pd
from matplotlib.axes import Axes

from spatialdp.errors import InputError
from spatialdp.plots import style


def plot_comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each model's LPML less the best one's, with bars of one and two standard errors."""
    if not isinstance(table, pd.DataFrame) or not {"lpml_diff", "diff_se"} <= set(table):
        raise InputError("plot_comparison takes the table that compare() returns.")
    ax = style.axes(ax, (6.5, 1.3 + 0.42 * len(table)))
    places, gap, error = range(len(table)), table["lpml_diff"], table["diff_se"]
    ax.axvline(0, color="0.75", linewidth=1)
    for errors, width in (2, 1), (1, 3):
        ax.hlines(
            places, gap - errors * error, gap + errors * error, [tuple(style.colour(1))], lw=width
        )
    ax.plot(gap, places, "o", color=style.colour(1), markeredgecolor="white", markersize=9)
    ax.set_yticks(places, [style.plain(name) for name in table.index])
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="LPML less the best (±1 and ±2 standard errors)")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
