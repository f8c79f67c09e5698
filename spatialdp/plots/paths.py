"""The data behind each cluster's line: in time, or against a covariate."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from spatialdp._types import Array
from spatialdp.plots import style


def plot_paths(
    rows: pd.DataFrame, names: dict[int, str], labels: tuple[str, str], ax: Axes | None
) -> Axes:
    """Each place's `observed` values in thin lines, and over them each cluster's mean `fitted` one.

    The rows are by `site`, and then by `time`. Cluster 0 is grey, and has no line of its own.
    """
    ax = style.axes(ax, (8.0, 4.6))
    alpha = float(np.clip(2.5 / np.sqrt(rows["site"].nunique()), 0.04, 0.6))
    for k, own in rows.groupby("cluster"):
        look: dict[str, Any] = {"color": tuple(style.colour(k)), "label": style.plain(names[k])}
        breaks = np.flatnonzero(np.diff(own["site"])) + 1
        time = np.insert(own["time"].to_numpy(), breaks, own["time"].to_numpy()[breaks])
        observed = np.insert(own["observed"].to_numpy(), breaks, np.nan)
        thin: dict[str, Any] = look | {"label": ""} if k else look
        ax.plot(time, observed, linewidth=0.7, alpha=alpha, **thin)
        if k:
            ax.plot(own.groupby("time")["fitted"].mean(), linewidth=2.6, zorder=3, **look)
    if pd.api.types.is_numeric_dtype(rows["time"]) and not (rows["time"] % 1).any():
        ax.locator_params("x", integer=True)
    ax.set_title("Each place as observed, and the mean of their fitted values")
    return _finish(ax, labels)


def plot_lines(
    points: tuple[Array, Array],
    cluster: Array,
    lines: dict[int, tuple[Array, Array]],
    names: dict[int, str],
    labels: tuple[str, str],
    ax: Axes | None,
) -> Axes:
    """The rows as points, under the line of each cluster that has one."""
    ax, size = style.axes(ax, (7.5, 4.8)), float(np.clip(4000 / len(cluster), 2, 22))
    for k in np.unique(cluster):
        colour, name = tuple(style.colour(k)), style.plain(names[k])
        x, y = (axis[cluster == k] for axis in points)
        label, marker = "" if k else name, style.marker(k)
        ax.scatter(x, y, size, color=colour, marker=marker, alpha=0.45, lw=0, label=label)
        if k:
            outline = [withStroke(linewidth=4.5, foreground="white")]
            ax.plot(*lines[k], color=colour, linewidth=2.5, label=name, path_effects=outline)
    return _finish(ax, labels)


def _finish(ax: Axes, labels: tuple[str, str]) -> Axes:
    ax.set(xlabel=style.plain(labels[0]), ylabel=style.plain(labels[1]))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
