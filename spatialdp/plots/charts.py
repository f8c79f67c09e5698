"""Pictures of a fit that are not maps."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from spatialdp._types import Array
from spatialdp.plots import style


def plot_coefficients(
    table: pd.DataFrame,
    prob: float,
    ax: Any,
    factors: dict[str, list[str]],
    shared: Collection[str] = (),
    grey: Collection[int] = (),
    ratio: str = "",
) -> Any:
    """A panel for each term, since their units differ; or all of them on the one Axes given.

    All the columns of each of the `factors` share a panel, and the one Axes has none of them. If
    the table holds ratios, `ratio` names them.
    """
    clustered = table.index.nlevels == 2
    if not clustered:
        table = pd.concat({1: table}, names=["cluster"])
    levels = {name for own in factors.values() for name in own}
    terms = [term for term in table.index.unique("term") if term not in levels]
    clusters = table.index.unique("cluster")
    looks = {k: k * (k not in grey) for k in clusters}
    label = f"Mean and {100 * prob:g}% HPD interval"
    if ratio:
        label = f"{ratio.capitalize()}, with its {100 * prob:g}% interval"
    neutral = float(bool(ratio))

    def draw(ax: Axes, term: str, places: Array) -> None:
        own = table.xs(term, level="term")
        ax.axvline(neutral, color="0.75", linewidth=1, zorder=0)
        if term in shared:
            _interval(ax, own.iloc[0], places.mean(), "0.15", "D")
        else:
            for k, place in zip(clusters, places, strict=True):
                _interval(ax, own.loc[k], place, style.colour(looks[k]), style.marker(looks[k]))
        ax.spines[["top", "right"]].set_visible(False)

    if isinstance(ax, Axes):
        for place, term in enumerate(terms):
            draw(ax, term, place + 0.8 * ((np.arange(len(clusters)) + 0.5) / len(clusters) - 0.5))
        ax.set_yticks(range(len(terms)), [style.plain(term) for term in terms])
        ax.set(ylim=(len(terms) - 0.5, -0.5), xlabel=label)
        if clustered:
            marks = [
                Line2D([], [], color=tuple(style.colour(k)), marker=style.marker(k))
                for k in looks.values()
            ]
            beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            ax.legend(marks, clusters, title="Cluster", frameon=False, **beside)
        return ax
    size = 2.8, 1.0 + 0.26 * max(len(clusters), 4 * bool(factors))
    panels = style.panels(ax, len(terms) + len(factors), size, columns=4)
    for panel, term in zip(panels, terms, strict=False):
        draw(panel, term, clusters.to_numpy())
        if term in shared:
            panel.set_yticks([clusters.to_numpy().mean()], ["All"])
        else:
            panel.set_yticks(clusters if clustered else [])
        title = "Baseline (not a ratio)" if ratio and term == "Intercept" else style.plain(term)
        panel.set(title=title, ylim=(len(clusters) + 0.6, 0.4))
        panel.xaxis.set_major_locator(MaxNLocator(4))
    for panel, (name, own) in zip(panels[len(terms) :], factors.items(), strict=True):
        _levels(panel, name, table.loc[clusters[0]].loc[own], neutral)
    panels[0].set_ylabel("Cluster" if clustered else "")
    if ax is None:
        panels[0].figure.supxlabel(label, fontsize="medium")
    return panels


def _interval(ax: Axes, row: pd.Series, place: float, colour: Any, marker: str) -> None:
    ax.plot([row["lower"], row["upper"]], [place, place], color=colour, linewidth=2)
    ax.plot(row["mean"], place, marker=marker, color=colour, mec="0.2", mew=0.5)


def _levels(ax: Axes, name: str, table: pd.DataFrame, neutral: float) -> None:
    """A factor's coefficients from top to bottom, of which the first and the last are named."""
    places = np.arange(len(table))
    ax.axvline(neutral, color="0.75", linewidth=1, zorder=0)
    ax.hlines(places, table["lower"], table["upper"], color="0.6", linewidth=0.8)
    ax.plot(table["mean"], places, ".", color="0.15", markersize=3)
    ends = [term.removeprefix(name).strip("[]").removeprefix("T.") for term in table.index[[0, -1]]]
    ax.set_yticks(places[[0, -1]], [style.plain(end[:14]) for end in ends])
    ax.set(title=style.plain(name), ylim=(len(table), -1))
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.spines[["top", "right"]].set_visible(False)


def plot_similarity(matrix: Array, cluster: Array, rows: int, ax: Axes | None) -> Axes:
    """`matrix` is between some of all `rows`, which are sorted by their `cluster`."""
    ax, size = style.axes(ax, (6.4, 5.4)), len(cluster)
    image = ax.imshow(
        matrix,
        cmap="Greys",
        vmin=0,
        vmax=1,
        extent=(0, size, size, 0),
        interpolation="nearest",
    )
    numbers, starts, counts = np.unique(cluster, return_index=True, return_counts=True)
    band = 0.025 * size
    for k, start, count in zip(numbers, starts, counts, strict=True):
        look: dict[str, Any] = {"color": style.colour(k), "align": "edge", "hatch": style.hatch(k)}
        ax.bar(start, -band, count, bottom=-band / 4, **look)
        ax.barh(start, -band, count, left=-band / 4, **look)
    roomy = counts > 0.025 * size
    ticks = (starts + counts / 2)[roomy]
    ax.set_xticks(ticks, numbers[roomy])
    ax.set_yticks(ticks, numbers[roomy])
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.spines[:].set_visible(False)
    shown = "Rows" if size == rows else f"{size} of {rows:,} rows"
    ax.set(xlim=(-1.25 * band, size), ylim=(size, -1.25 * band))
    ax.set_xlabel(f"{shown}, by cluster and then by falling certainty")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="Probability of sharing a cluster")
    return ax


def plot_terms(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """A bar for each term, divided by its `p_varies` and `p_matters`."""
    ax, places = style.axes(ax, (6.4, 1.3 + 0.26 * len(table))), np.arange(len(table))
    varies, matters = table["p_varies"], table["p_matters"]
    parts = [
        ("Differs between clusters", 0, varies, "#D55E00"),
        ("The same everywhere", varies, matters, "#0072B2"),
        ("Absent", matters, 1, "0.88"),
    ]
    for name, start, end, colour in parts:
        ax.barh(places, end - start, left=start, color=colour, label=name)
    ax.set_yticks(places, [style.plain(term) for term in table.index])
    ax.set(xlim=(0, 1), ylim=(len(table) - 0.5, -0.5), xlabel="Posterior probability")
    ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_cluster_count(law: pd.Series, ax: Axes | None) -> Axes:
    ax = style.axes(ax, (5.5, 3.2))
    ax.bar(law.index, law.to_numpy(), color="0.4")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(
        xlabel="Number of clusters",
        ylabel="Posterior probability",
        xlim=(0.3, law.index.max() + 0.9),
    )
    ax.spines[["top", "right"]].set_visible(False)
    return ax
