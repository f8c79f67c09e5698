"""The colours and text that all pictures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from spatialdp._types import Array
from spatialdp.errors import InputError

# Okabe and Ito's and Paul Tol's colours, made for colour blindness. Sky blue comes last, because
# it looks like an unsure member of cluster 1.
_COLOURS = "#0072B2 #E69F00 #009E73 #CC79A7 #D55E00 #332288 #F0E442 #882255 #999933 #56B4E9"
_MARKERS = "o^sDvP"
_HATCHES = ("", "////", "....", "xxxx", "----", "||||")
_PALETTE = np.array([to_rgb(colour) for colour in _COLOURS.split()])


def colour(cluster: int) -> Array:
    """A cluster's colour, the same in every picture. Past ten, hatch and marker tell them apart.

    Cluster 0 stands for all that are not supported.
    """
    return _PALETTE[(cluster - 1) % len(_PALETTE)] if cluster else np.full(3, 0.68)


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
