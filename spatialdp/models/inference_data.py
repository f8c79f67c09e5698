"""Arrange a run's arrays in ArviZ's groups."""

from typing import Any

import numpy as np
import xarray as xr

from spatialdp._compat import container
from spatialdp._types import Array
from spatialdp._version import __version__
from spatialdp.inputs.dataset import Dataset

_SAMPLE_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "step_size_bar": "step_size",
    "tree_size": "n_steps",
    "mean_tree_accept": "acceptance_rate",
    "w_marginal": "w_marginal",
}


def arrange(
    arrays: dict[str, Array],
    dims: dict[str, tuple[str, ...]],
    coords: dict[str, Any],
    data: Dataset,
    attributes: dict[str, Any],
) -> Any:
    """The installed ArviZ's container. Rows and sites are numbered from 0 in the data's order."""
    chains, draws = arrays["beta"].shape[:2]
    coords = coords | {"chain": np.arange(chains), "draw": np.arange(draws)}
    attributes = attributes | {
        "inference_library": "spatialdp",
        "inference_library_version": __version__,
    }

    def group(variables: dict[str, tuple[tuple[str, ...], Array]]) -> xr.Dataset:
        used = {dim: coords[dim] for names, _ in variables.values() for dim in names}
        return xr.Dataset(variables, used, attributes)

    sampled = {name: (("chain", "draw", *dims.get(name, ())), a) for name, a in arrays.items()}
    pointwise = {"y": sampled.pop("log_likelihood")}
    stats = {new: sampled.pop(old) for old, new in _SAMPLE_STATS.items()}
    constants = {"x": (("row", "term"), data.design.x), "site_of_row": (("row",), data.site_of_row)}
    if data.weights_column is not None:
        constants["row_weights"] = ("row",), data.weights
    if data.noise is not None:
        constants["noise_x"] = ("row", "noise_term"), data.observations.noise_x
    if data.sizes is not None:
        constants[data.sizes.argument] = ("row",), data.sizes.values
    if data.design.formula.offsets:
        constants["offset"] = ("row",), data.design.offset
    return container(
        {
            "posterior": group(sampled),
            "sample_stats": group(stats),
            "log_likelihood": group(pointwise),
            "observed_data": group({"y": (("row",), data.design.y)}),
            "constant_data": group(dict(constants)),
        }
    )
