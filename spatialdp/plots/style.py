"""The colours and text that all pictures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from spatialdp import thresholds
from spatialdp._types import Array
from spatialdp.errors import InputError

# Okabe and Ito's and Paul Tol's colours, made for colour blindness. Sky blue comes last, because
# it looks like an unsure member of cluster 1.
_COLOURS = "#0072B2 #E69F00 #009E73 #CC79A7 #D55E00 #332288 #F0E442 #882255 #999933 #56B4E9"
_MARKERS = "o^sDvP"
_HATCHES = ("", "////", "....", "xxxx", "----", "||||")
_PALETTE = np.array([to_rgb(colour) for colour in _COLOURS.split()])
_CERTAINTY = ((0.9, 1.0, "90% or more"), (0.6, 0.6, "60 to 90%"), (0.0, 0.28, "under 60%"))
"""The least probability of each class, the strength of its colour, and its name."""


def colour(cluster: int) -> Array:
    """A cluster's colour, the same in every picture. Past ten, hatch and marker tell them apart.

    Cluster 0 stands for all that are not supported.
    """
    return _PALETTE[(cluster - 1) % len(_PALETTE)] if cluster else np.full(3, 0.68)


def cluster_colours(cluster: Array, certainty: Array) -> Array:
    """Places × (red, green, blue): paler where a supported cluster is less sure."""
    strength = np.select([certainty >= c[0] for c in _CERTAINTY], [c[1] for c in _CERTAINTY])
    full = np.array([colour(k) for k in range(cluster.max() + 1)])[cluster]
    return 1 - np.where(cluster > 0, strength, 1)[:, None] * (1 - full)


def certainty_key() -> dict[str, Array]:
    """Each class of certainty, in the colour of cluster 1."""
    return {name: 1 - strength * (1 - colour(1)) for _, strength, name in _CERTAINTY}


def scale_of(values: Array, sd: float = 0.0) -> tuple[str, float, float]:
    """A colour map and its ends. Both signs make it diverge from 0. A few extremes are cut.

    It spans at least four of a place's usual posterior `sd`, so that it shows no differences that
    the data cannot tell.
    """
    crowded = len(values) > thresholds.OUTLINED_SHAPES
    low, high = np.quantile(values, [0.005, 0.995] if crowded else [0, 1]).tolist()
    spare = max(2 * sd - (high - low) / 2, 0)
    low, high = low - spare, high + spare
    if low < 0 < high:
        return "RdBu_r", min(low, -high), max(high, -low)
    if high - low <= 1e-9 * abs(high):
        low, high = low - (0.05 * abs(low) or 1), high + (0.05 * abs(high) or 1)
    return "viridis", low, high


def reach_of_ratios(logs: Array, relative_sd: float = 0.0) -> float:
    """How far a scale of ratios runs each way from 1, given their logarithms to base 2."""
    reach = np.quantile(np.abs(logs), 0.99 if len(logs) > thresholds.OUTLINED_SHAPES else 1)
    return float(np.clip(max(reach, 2 * relative_sd / np.log(2)), 0.05, 4))


def ticks_of_ratios(reach: float) -> list[float]:
    shares = -0.9, -0.45, 0, 0.45, 0.9
    return [float(f"{2 ** (share * reach):.{2 + (reach < 0.5)}g}") for share in shares]


def marker(cluster: int) -> str:
    return _MARKERS[max(cluster - 1, 0) // len(_PALETTE) % len(_MARKERS)]


def hatch(cluster: int) -> str:
    return _HATCHES[max(cluster - 1, 0) // len(_PALETTE) % len(_HATCHES)]


def plain(text: Any) -> str:
    """Text from the data, kept from being typeset as mathematics."""
    return str(text).replace("$", r"\$")


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The given Axes, or those of a new figure."""
    return plt.subplots(figsize=size, layout="compressed")[1] if ax is None else ax


def panels(given: Any, count: int, size: tuple[float, float], columns: int) -> Array:
    """A flat array of `count` Axes: those given, or a new grid with panels of `size`."""
    if given is not None:
        if np.size(given) < count:
            raise InputError(f"ax= has {np.size(given)} Axes, and this picture needs {count}.")
        return np.ravel(given)[:count]
    rows = -(-count // columns)
    columns = -(-count // rows)
    shape = size[0] * columns, size[1] * rows + 0.3
    grid = plt.subplots(rows, columns, figsize=shape, layout="constrained", squeeze=False)[
        1
    ].ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]
