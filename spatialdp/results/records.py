"""What a saved fit holds beside its draws, and the model that it stands for.

A record keeps what was worked out from the user's inputs (sites, working scale and priors), so a
change to the rules for new fits leaves saved ones as they were. Nothing in it is code: the formula
is vetted again before it is evaluated, and classes are looked up by name in fixed tables.
"""

import json
from dataclasses import asdict, fields
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
import xarray as xr

from spatialdp._types import Array
from spatialdp._version import __version__
from spatialdp.inputs import stored_table
from spatialdp.inputs.dataset import Dataset, restore
from spatialdp.inputs.design import restore_design
from spatialdp.inputs.placement import sites_of_format_1
from spatialdp.inputs.scaling import Scaling
from spatialdp.inputs.sites import Sites, sites_from_matrix
from spatialdp.models.base import Regression
from spatialdp.models.clustered import CLUSTERINGS, ClusteredRegression
from spatialdp.models.constant import LinearRegression, SpatialRegression
from spatialdp.models.varying import VaryingRegression
from spatialdp.priors.calibration import Calibration, WorkingPriors
from spatialdp.priors.laws import Law
from spatialdp.priors.specification import Priors
from spatialdp.results import format1

FORMAT_VERSION = 2
MODELS: dict[str, Any] = {
    "clustered": ClusteredRegression,
    "spatial": SpatialRegression,
    "varying": VaryingRegression,
    "linear": LinearRegression,
}


def describe(model: Regression) -> xr.Dataset:
    """The group `spatialdp` of a saved fit."""
    data, options = model._data, model._options()
    if "clustering" in options:
        name = next(k for k, kind in CLUSTERINGS.items() if type(options["clustering"]) is kind)
        options["clustering"] = {"name": name, **asdict(options["clustering"])}
    crs = None if data.geometry is None else data.geometry.crs
    settings: dict[str, Any] = {
        "model": next(name for name, kind in MODELS.items() if isinstance(model, kind)),
        "formula": model.formula,
        "dialect": data.design.dialect,
        "options": options,
        "priors": asdict(model.priors),
        "scaling": asdict(model._scaling),
        "working_priors": asdict(model._priors),
        "crs": None if crs is None else crs.to_wkt(),
        "coords": data.coords,
        "notes": data.notes,
    }
    variables: dict[str, Any] = {"table": ("byte", stored_table.pack(data))}
    if data.geometry is not None:
        variables["geometry"] = "geometry_byte", _pack_geometry(data.geometry)
    if (sites := data.located) is not None:
        settings["sites"] = {field.name: getattr(sites, field.name) for field in fields(sites)}
        for name, dims in ("points", ("site", "axis")), ("matrix", ("from_site", "to_site")):
            if (array := settings["sites"].pop(name)) is not None:
                variables[name] = dims, array
    text = json.dumps(settings, default=lambda value: value.tolist())
    attributes = {"format_version": FORMAT_VERSION, "written_by": __version__, "settings": text}
    return xr.Dataset(variables, attrs=attributes)


def rebuild(own: xr.Dataset, groups: dict[str, xr.Dataset]) -> Regression:
    """The model of a saved fit, from the group `spatialdp` and ArviZ's groups."""
    settings = json.loads(own.attrs["settings"])
    kind, options = MODELS[settings["model"]], settings["options"]
    data = _dataset(own, settings, groups)
    priors = Priors(**_laws(settings["priors"]))
    options.pop("site", None)
    if "clustering" in options:
        chosen = options["clustering"]
        options["clustering"] = CLUSTERINGS[chosen.pop("name")](**chosen)
    if own.attrs["format_version"] == 1:
        calibration, options = format1.migrate(settings["model"], data, priors, options)
    else:
        scaling = Scaling(**_arrays(settings["scaling"]))
        calibration = Calibration(
            scaling, WorkingPriors(**_arrays(_laws(settings["working_priors"])))
        )
    model = kind._restore(data, priors, calibration, options)
    model._saved_without_variables = not {"mu_scaled", "shared_scaled"} & set(groups["posterior"])
    return model


def _dataset(own: xr.Dataset, settings: dict[str, Any], groups: dict[str, xr.Dataset]) -> Dataset:
    constants, old = groups["constant_data"], own.attrs["format_version"] == 1
    site_of_row, stream = constants["site_of_row"].to_numpy(), own["table"].to_numpy()
    if old:
        frame, wkb = stored_table.unpack_format_1(stream)
    else:
        frame = stored_table.unpack(stream)
        wkb = _unpack_geometry(own["geometry"].to_numpy()) if "geometry" in own else None
    geometry, sites = None, None
    if wkb is not None:
        geometry = gpd.GeoSeries(shapely.from_wkb(wkb), frame.index, settings["crs"])
    if "sites" in settings:
        arrays: dict[str, Any] = {
            name: own[name].to_numpy() for name in ("points", "matrix") if name in own
        }
        sites = Sites(**(_arrays(settings["sites"]) | arrays))
    elif "distance" in own:
        sites = sites_from_matrix(own["distance"].to_numpy())
    elif geometry is not None:
        sites = sites_of_format_1(geometry, site_of_row)
    design = restore_design(
        settings["formula"],
        settings.get("dialect", 1),
        pd.DataFrame(frame),
        groups["observed_data"]["y"].to_numpy(),
        constants["x"].to_numpy(),
        tuple(map(str, constants["term"].to_numpy())),
    )
    return restore(
        design,
        frame,
        settings["options"].get("site"),
        site_of_row,
        geometry=geometry,
        coords=settings["coords"] and tuple(settings["coords"]),
        located=sites,
        notes=tuple(settings["notes"]),
    )


def _laws(entries: dict[str, Any]) -> dict[str, Any]:
    def law(entry: Any) -> Law:
        return Law(**(entry | {"parameters": tuple(entry["parameters"])}))

    return {name: law(e) if isinstance(e, dict) else e for name, e in entries.items()}


def _arrays(entries: dict[str, Any]) -> dict[str, Any]:
    return {k: np.array(v, dtype=float) if isinstance(v, list) else v for k, v in entries.items()}


def _pack_geometry(geometry: gpd.GeoSeries) -> Array:
    table = pa.table(
        {"wkb": pa.array(shapely.to_wkb(np.asarray(geometry.array)), pa.large_binary())}
    )
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), dtype=np.uint8)


def _unpack_geometry(stream: Array) -> Array:
    return pa.ipc.open_stream(stream.tobytes()).read_all()["wkb"].to_numpy()
