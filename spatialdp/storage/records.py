"""What a saved fit holds beside its draws, and the model that it stands for.

A record keeps what was worked out from the user's inputs (sites, working scale and priors), so a
change to the rules for new fits leaves saved ones as they were. Nothing in it is code: the formula
is vetted again before it is evaluated, and classes are looked up by name in fixed tables.
"""

import json
from dataclasses import asdict, fields, replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
import xarray as xr

from spatialdp._types import Array
from spatialdp._version import __version__
from spatialdp.description import Choices, Description
from spatialdp.extension import Extension
from spatialdp.inputs.counts import Sizes
from spatialdp.inputs.dataset import Dataset, restore
from spatialdp.inputs.design import restore_design
from spatialdp.inputs.graph import Graph
from spatialdp.inputs.groups import groups_of
from spatialdp.inputs.noise import restore_noise
from spatialdp.inputs.placement import sites_of_format_1
from spatialdp.inputs.scaling import Scaling
from spatialdp.inputs.sites import Sites, sites_from_matrix
from spatialdp.inputs.times import NUMBERS, Times
from spatialdp.priors.calibration import Calibration, WorkingPriors
from spatialdp.priors.catalogue import CLUSTERINGS, KNOWN, groups_asked, name_of
from spatialdp.priors.known import Known
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.priors.specification import Priors
from spatialdp.priors.tabulated import TabulatedPrior
from spatialdp.storage import table as stored_table

FORMAT_VERSION = 9
_CHOICES = (
    *("kernel", "shared", "approximation", "neighbors", "family"),
    *("select", "keep", "drift", "knots"),
)


class Record(NamedTuple):
    choices: Choices
    data: Dataset
    calibration: Calibration | None
    """Format 1 did not keep it."""


def write_record(description: Description) -> xr.Dataset:
    """The group `spatialdp` of a saved fit."""
    data, choices = description.data, description.choices
    crs = None if data.geometry is None else data.geometry.crs
    settings: dict[str, Any] = _asked(choices, data) | {
        "scaling": asdict(description.scaling),
        "working_priors": asdict(description.working_priors),
        "crs": None if crs is None else crs.to_wkt(),
        "coords": data.coords,
        "notes": data.notes,
        "missing_values": data.missing_values,
    }
    variables: dict[str, Any] = {"table": ("byte", stored_table.pack(data))}
    if data.geometry is not None:
        variables["geometry"] = "geometry_byte", _pack_geometry(data.geometry)
    if data.graph is not None:
        variables["neighbors"] = ("pair", "end"), data.graph.pairs
    if (guess := data.guessed_times) is not None:  # Its values are no part of the model.
        settings["ordered_by"] = str(guess.column)
        variables["row_order"] = "row", np.unique(guess.values, return_inverse=True)[1]
    if (sites := data.located) is not None:
        settings["sites"] = {field.name: getattr(sites, field.name) for field in fields(sites)}
        for name, dims in ("points", ("site", "axis")), ("matrix", ("from_site", "to_site")):
            if (array := settings["sites"].pop(name)) is not None:
                variables[name] = dims, array
    text = json.dumps(settings, default=lambda value: value.tolist())
    attributes = {"format_version": FORMAT_VERSION, "written_by": __version__, "settings": text}
    return xr.Dataset(variables, attrs=attributes)


def _asked(choices: Choices, data: Dataset) -> dict[str, Any]:
    options = {name: getattr(choices, name) for name in _CHOICES}
    options |= {"site": data.site, "weights": data.weights_column}
    options["noise"] = None if data.noise is None else data.noise.formula.text
    if data.times is not None:
        options["time"] = {"column": data.times.column, "unit": data.times.unit}
    if data.graph is not None:
        options["adjacency"] = data.graph.source
    if data.sizes is not None:
        options[data.sizes.argument] = data.sizes.column
    if choices.clustering is not None:
        given = {
            f.name: getattr(choices.clustering, f.name)
            for f in fields(choices.clustering)
            if f.init
        }
        options["clustering"] = {"name": name_of(choices.clustering), **given}
    if (extension := choices.extension) is not None:
        options["extension"] = {"variables": extension.variables, "signature": extension.signature}
    return {
        "model": choices.kind,
        "formula": data.design.formula.text,
        "dialect": data.design.dialect,
        "options": options,
        "priors": asdict(choices.priors),
    }


def same_model(record: Record, description: Description) -> bool:
    """Whether both have one posterior, but for the last digits, which vary between libraries."""

    def parts(
        choices: Choices, data: Dataset, scaling: Scaling, priors: WorkingPriors
    ) -> list[Any]:
        sites, rows = data.located, data.observations
        places = sites and [sites.spherical, sites.points, sites.matrix, np.log(sites.extent)]
        working = scaling.covariates(data.design.x), scaling.response(rows.y), data.site_of_row
        # Each of the user's columns is compared on its own scale.
        columns = [*data.design.x.T, *rows.noise_x.T, rows.y, rows.weights, rows.size, rows.offset]
        columns += [] if rows.gap is None else [1 / rows.gap]
        sizes = [np.abs(column).max() or 1.0 for column in columns]
        scaled = [column / size for column, size in zip(columns, sizes, strict=True)]
        links = data.graph and data.graph.pairs, data.groups and data.groups.of_site
        return [
            _asked(choices, data),
            asdict(priors),
            links,
            places,
            working,
            scaled,
            np.log(sizes),
        ]

    own = description.choices, description.data, description.scaling, description.working_priors
    calibration = record.calibration
    return calibration is not None and _alike(parts(*record[:2], *calibration), parts(*own))


def _alike(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_alike(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_alike, first, second))
    if isinstance(first, float | np.ndarray) and isinstance(second, float | np.ndarray):
        same_shape = np.shape(first) == np.shape(second)
        return same_shape and bool(np.allclose(first, second, rtol=1e-7, atol=1e-8))
    return bool(np.all(first == second))


def read_record(own: xr.Dataset, groups: dict[str, xr.Dataset]) -> Record:
    """From the group `spatialdp` and ArviZ's groups."""
    settings = json.loads(own.attrs["settings"])
    options = {name: settings["options"][name] for name in _CHOICES if name in settings["options"]}
    # Formats 7 and 8 divided the seeds of `Regions` by this, beside a drift on a large map.
    rarity = settings.get("working_priors", {}).pop("rarity_of_regions", 1.0)
    if chosen := settings["options"].get("clustering"):
        name = chosen.pop("name")
        if "seeds" in chosen:
            chosen["seeds"] /= rarity
        options["clustering"] = (Known if name == KNOWN else CLUSTERINGS[name].choice)(**chosen)
    if extension := settings["options"].get("extension"):
        options["extension"] = Extension(**extension)
    choices = Choices(settings["model"], Priors(**_scalars(settings["priors"])), **options)
    calibration = None
    if own.attrs["format_version"] > 1:
        priors = WorkingPriors(**_arrays(_scalars(settings["working_priors"])))
        calibration = Calibration(Scaling(**_arrays(settings["scaling"])), priors)
    data = _dataset(own, settings, groups)
    if asked := groups_asked(choices.clustering):
        data = replace(data, groups=groups_of(data.frame[asked[0]], data.site_of_row, asked[1]))
    if source := settings["options"].get("adjacency"):
        data = replace(data, graph=Graph(len(data.site_names), own["neighbors"].to_numpy(), source))
    return Record(choices, data, calibration)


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
    if (noise := settings["options"].get("noise")) is not None:
        noise = restore_noise(design, noise, pd.DataFrame(frame), constants["noise_x"].to_numpy())
    sizes = times = guess = None
    if "row_order" in own:
        order = own["row_order"].to_numpy().astype(float)
        guess = Times(settings["ordered_by"], NUMBERS, order, site_of_row)
    if time := settings["options"].get("time"):
        times = Times(time["column"], time["unit"], constants["time"].to_numpy(), site_of_row)
    for argument in {"exposure", "trials"} & settings["options"].keys():
        sizes = Sizes(argument, settings["options"][argument], constants[argument].to_numpy())
    return restore(
        design,
        frame,
        settings["options"].get("site"),
        site_of_row,
        geometry=geometry,
        coords=settings["coords"] and tuple(settings["coords"]),
        located=sites,
        notes=tuple(settings["notes"]),
        weights=np.asarray(constants.get("row_weights", np.ones(len(frame)))),
        weights_column=settings["options"].get("weights"),
        noise=noise,
        sizes=sizes,
        times=times,
        guessed_times=guess,
        missing_values=tuple(settings.get("missing_values", ())),
    )


def _scalars(entries: dict[str, Any]) -> dict[str, Any]:
    def prior(entry: dict[str, Any]) -> ScalarPrior:
        name = entry.get("distribution") or entry["family"]  # As format 1 called it.
        shared = name, tuple(entry["parameters"]), entry["power"], entry.get("floor", 0.0)
        if name != "Table":
            return ScalarPrior(*shared)
        pieces = tuple(map(tuple, entry["pieces"]))
        return TabulatedPrior(*shared, entry["text"], tuple(entry["support"]), pieces)

    return {name: prior(e) if isinstance(e, dict) else e for name, e in entries.items()}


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
