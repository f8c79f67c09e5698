"""Arrange a run's arrays in ArviZ's groups."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialdp._compat import container, groups
from spatialdp._types import Array
from spatialdp._version import __version__
from spatialdp.errors import InputError
from spatialdp.inputs.dataset import Dataset
from spatialdp.sampling.pymc.steps import ACCEPT
from spatialdp.sampling.runtime.legs import ACCEPTANCE
from spatialdp.sampling.runtime.run import Position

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
    chains, draws = arrays["beta"].shape[:2] if arrays else (0, 0)
    coords = {name: _labels(values) for name, values in coords.items()}
    coords |= {"chain": np.arange(chains), "draw": np.arange(draws)}
    attributes = attributes | {
        "inference_library": "spatialdp",
        "inference_library_version": __version__,
    }

    def group(variables: dict[str, tuple[tuple[str, ...], Array]]) -> xr.Dataset:
        used = {dim: coords[dim] for names, _ in variables.values() for dim in names}
        return xr.Dataset(variables, used, attributes)

    found = {}
    if sampled := {n: (("chain", "draw", *dims.get(n, ())), a) for n, a in arrays.items()}:
        pointwise = {"y": sampled.pop("log_likelihood")}
        stats = {new: sampled.pop(old) for old, new in _SAMPLE_STATS.items()}
        for name in [name for name in sampled if name.startswith(ACCEPTANCE)]:
            stats[ACCEPT + name.removeprefix(ACCEPTANCE)] = sampled.pop(name)
        found = {"posterior": sampled, "sample_stats": stats, "log_likelihood": pointwise}
    constants = {"x": (("row", "term"), data.design.x), "site_of_row": (("row",), data.site_of_row)}
    if data.weights_column is not None:
        constants["row_weights"] = ("row",), data.weights
    if data.times is not None:
        constants["time"] = ("row",), data.times.values
    if data.noise is not None:
        constants["noise_x"] = ("row", "noise_term"), data.observations.noise_x
    if data.sizes is not None:
        constants[data.sizes.argument] = ("row",), data.sizes.values
    if data.design.formula.offsets:
        constants["offset"] = ("row",), data.design.offset
    found |= {"observed_data": {"y": (("row",), data.design.y)}, "constant_data": dict(constants)}
    return container({name: group(variables) for name, variables in found.items()})


def _labels(values: Any) -> Array:
    """As numbers, times or text, which a file can hold. Those of `extend=` may be anything."""
    labels = pd.Index(values, tupleize_cols=False).to_numpy()
    return np.array(list(map(str, labels))) if labels.dtype == object else labels


def arrays_of(
    idata: Any, position: Position, dims: dict[str, tuple[str, ...]]
) -> tuple[dict[str, Array], float]:
    """The inverse of `arrange`, and the seconds that the draws took."""
    if idata is None:
        return {}, 0.0
    found = groups(idata)
    seconds = float(found["observed_data"].attrs["sampling_time"])
    if not position.kept:
        return {}, seconds
    sampled = {str(name): array for name, array in found["posterior"].items()}
    sampled |= {old: found["sample_stats"][new] for old, new in _SAMPLE_STATS.items()}
    moves = [name for name in map(str, found["sample_stats"]) if name.startswith(ACCEPT)]
    sampled |= {
        ACCEPTANCE + name.removeprefix(ACCEPT): found["sample_stats"][name] for name in moves
    }
    sampled["log_likelihood"] = found["log_likelihood"]["y"]
    if sampled["beta"].shape[:2] != (len(position.bookmarks), position.kept):
        raise InputError(
            "Draws or chains have been taken out of this fit's idata, so its chains cannot go on. "
            "Resume the fit as it was made or saved."
        )
    ours = (name for name, a in sampled.items() if a.dims == ("chain", "draw", *dims.get(name, ())))
    return {name: sampled[name].to_numpy() for name in ours}, seconds
