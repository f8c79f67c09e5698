"""A fit as one netCDF file. `docs/file-format.md` describes it.

Nothing in the file is code. The formula is vetted again before it is evaluated, and classes are
looked up by name in fixed tables.
"""

import json
import os
import uuid
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
import xarray as xr

from spatialdp._compat import container, groups
from spatialdp._types import Array
from spatialdp._version import __version__
from spatialdp.errors import InputError
from spatialdp.models.base import Regression
from spatialdp.models.clustered import CLUSTERINGS, ClusteredRegression
from spatialdp.models.constant import LinearRegression, SpatialRegression
from spatialdp.models.varying import VaryingRegression
from spatialdp.priors.laws import Law
from spatialdp.priors.specification import Priors
from spatialdp.results import fit_of
from spatialdp.results.fit import Fit

FORMAT_VERSION = 1
_GROUP, _SHAPES = "spatialdp", "__geometry__"
MODELS: dict[str, Any] = {
    "clustered": ClusteredRegression,
    "spatial": SpatialRegression,
    "varying": VaryingRegression,
    "linear": LinearRegression,
}


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write beside the destination, then rename, so that a failure leaves any old file whole."""
    path = Path(path).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot save to {str(path)!r}. Name a file in a folder that exists.")
    datasets = groups(fit.idata) | {_GROUP: _describe(fit.model)}
    encoding = {
        f"/{group}": {
            name: {"fletcher32": True, "zlib": variable.dtype.kind in "iu"}
            for name, variable in dataset.items()
            if variable.ndim and variable.dtype.kind in "iuf"
        }
        for group, dataset in datasets.items()
    }
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        xr.DataTree.from_dict(datasets).to_netcdf(partial, engine="h5netcdf", encoding=encoding)
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, under any supported version of PyMC."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            datasets = {name: data.load().drop_encoding() for name, data in groups(tree).items()}
        if _GROUP not in datasets:
            raise InputError("It is a netCDF file, but no spatialdp fit. Use ArviZ or xarray.")
        own = datasets.pop(_GROUP)
        if own.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"It has format {own.attrs['format_version']}, from spatialdp "
                f"{own.attrs.get('written_by')}, which is newer than this one. Upgrade spatialdp."
            )
        model = _rebuild(own)
        if not np.allclose(model._data.design.x, datasets["constant_data"]["x"], rtol=1e-9):
            raise InputError("Its formula does not give its stored terms. Fit the model again.")
        return fit_of(model, container(datasets))
    except InputError as error:
        raise InputError(f"Cannot load {path.name}: {error}") from None
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot load {path.name}: it is truncated or damaged, or is not a saved fit "
            f"({' '.join(str(error).split()):.120}). Copy or save it again."
        ) from error


def _describe(model: Regression) -> xr.Dataset:
    data, options = model._data, model._options()
    if "clustering" in options:
        name = next(k for k, kind in CLUSTERINGS.items() if type(options["clustering"]) is kind)
        options["clustering"] = {"name": name, **asdict(options["clustering"])}
    crs = None if data.geometry is None else data.geometry.crs
    settings = {
        "model": next(name for name, kind in MODELS.items() if isinstance(model, kind)),
        "formula": model.formula,
        "options": options,
        "priors": asdict(model.priors),
        "crs": None if crs is None else crs.to_wkt(),
        "coords": data.coords,
        "notes": data.notes,
    }
    frame = data.frame.copy()
    for name in data.design.levels:
        if frame[name].dtype == object and name != data.site:
            frame[name] = frame[name].map(str)  # As the formula reads it.
    if data.geometry is not None:
        frame[_SHAPES] = shapely.to_wkb(np.asarray(data.geometry.array))
    variables: dict[str, Any] = {"table": ("byte", _pack(frame))}
    if data.located is not None and data.located.matrix is not None:
        variables["distance"] = ("from_site", "to_site"), data.located.matrix * data.located.extent
    attributes = {"format_version": FORMAT_VERSION, "written_by": __version__}
    return xr.Dataset(variables, attrs=attributes | {"settings": json.dumps(settings, default=int)})


def _rebuild(own: xr.Dataset) -> Regression:
    settings = json.loads(own.attrs["settings"])
    options, priors = settings["options"], settings["priors"]
    frame = pa.ipc.open_stream(own["table"].to_numpy().tobytes()).read_pandas()
    if _SHAPES in frame:
        frame[_SHAPES] = shapely.from_wkb(frame[_SHAPES].to_numpy())
        frame = gpd.GeoDataFrame(frame, geometry=_SHAPES, crs=settings["crs"])
        options["crs"] = None if settings["crs"] else "planar"
    if "distance" in own and settings["model"] != "linear":
        options["distance"] = own["distance"].to_numpy()
    if "clustering" in options:
        chosen = options["clustering"]
        options["clustering"] = CLUSTERINGS[chosen.pop("name")](**chosen)
    for name, law in priors.items():
        if isinstance(law, dict):
            priors[name] = Law(law["family"], tuple(law["parameters"]), law["power"])
    model = MODELS[settings["model"]](
        settings["formula"], frame, priors=Priors(**priors), **options
    )
    coords = settings["coords"] and tuple(settings["coords"])
    model._data = replace(model._data, coords=coords, notes=tuple(settings["notes"]))
    return model


def _pack(frame: pd.DataFrame) -> Array:
    try:
        table = pa.Table.from_pandas(frame)
    except pa.ArrowException as error:
        raise InputError(
            f"Cannot save: the index or the site column mixes kinds of value ({error.args[0]}). "
            "Make it all text, as with astype(str), and fit again; fit.idata can still be saved."
        ) from None
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), dtype=np.uint8)
