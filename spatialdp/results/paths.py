"""The rows of a panel, arranged for its picture in time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spatialdp._types import Array
from spatialdp.description import Description
from spatialdp.errors import InputError
from spatialdp.families.link import LinkFamily
from spatialdp.plots import paths


def plot_paths(
    description: Description,
    predictor: Array,
    shown: Array,
    titles: dict[int, str],
    ax: Axes | None,
) -> Axes:
    """`shown` has each row's cluster, or 0 if that is not supported."""
    data, family = description.data, description.family
    if (times := data.seeming_times) is None:
        raise InputError(
            "plot_paths() is for panels. Fit the model with site= and time=, or for counts with "
            "site= and a column of times among the data."
        )
    observed, fitted, label = data.design.y, predictor, data.design.response
    if isinstance(family, LinkFamily):
        size = np.where(data.observations.size > 0, data.observations.size, np.nan)
        observed, fitted = observed / size, family.expected(data.observations, predictor) / size
        label += "" if data.sizes is None else f" / {data.sizes.column}"
    columns = {"site": data.site_of_row, "time": times.for_an_axis(), "cluster": shown}
    rows = pd.DataFrame(columns | {"observed": observed, "fitted": fitted}).iloc[times.order]
    names = {k: f"{titles[k]} ({data.count_places(shown == k)})" for k in np.unique(shown)}
    return paths.plot_paths(rows, names, (str(times.column), label), ax)
