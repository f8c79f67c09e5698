"""What `spatialdp fit` and `spatialdp predict` do."""

import inspect
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import geopandas as gpd
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from spatialdp.cli.arguments import EXAMPLE
from spatialdp.datasets import load_georgia
from spatialdp.errors import InputError, check_choice, listing
from spatialdp.inputs.files.reader import read
from spatialdp.inputs.locations import has_geometry, locate
from spatialdp.models.clustered import CLUSTERINGS
from spatialdp.priors.specification import Priors
from spatialdp.results import export
from spatialdp.results.clustered import ClusteredFit
from spatialdp.results.fit import Fit
from spatialdp.results.records import MODELS
from spatialdp.results.storage import load

_PICTURES = (
    "clusters",
    "coefficients",
    "local_coefficients",
    "spatial_effect",
    "similarity",
    "cluster_count",
)
_TABLES = "coefficients", "diagnostics", "clusters", "rows"
_FILES = ["fit.nc", "summary.txt", "summary.html", "results.gpkg"]
_FILES += [f"{name}.csv" for name in _TABLES] + [f"{name}.png" for name in _PICTURES]
_MODEL_OPTIONS = (
    "kernel",
    "clustering",
    "shared",
    "site",
    "approximation",
    "neighbors",
    "coords",
    "crs",
)


def fit(arguments: Namespace) -> None:
    out = arguments.out
    _refuse_to_overwrite([out / name for name in _FILES], arguments)
    data = _read(arguments).reset_index(drop=True)
    data.index += 1  # Messages count the rows of data from 1.
    model = MODELS[arguments.model](arguments.formula, data, **_model_options(arguments))
    out.mkdir(parents=True, exist_ok=True)
    # Made before sampling, so that a folder that cannot be written to costs no time.
    with tempfile.TemporaryDirectory(dir=out, prefix=".partial-") as staging:
        names = "draws", "tune", "chains", "cores", "target_accept"
        settings = {name: getattr(arguments, name) for name in names}
        result = model.fit(random_seed=arguments.seed, progressbar=not arguments.quiet, **settings)
        result.save(out / "fit.nc")
        chosen = {"partition": arguments.partition} if arguments.model == "clustered" else {}
        _write_results(result, data, Path(staging), chosen)
        for name in _FILES[1:]:
            if Path(staging, name).exists():
                Path(staging, name).replace(out / name)
            else:
                (out / name).unlink(missing_ok=True)  # An earlier model's, which would mislead.
    if not arguments.quiet:
        print(f"{result.summary(**chosen)}\n\nWrote the tables, maps and fit to {out}")


def predict(arguments: Namespace) -> None:
    out = arguments.out
    if out is not None:
        check_choice("the extension of --out", out.suffix.lower(), (".csv", ".gpkg"))
        _refuse_to_overwrite([out], arguments)
    result = load(arguments.fit / "fit.nc" if arguments.fit.is_dir() else arguments.fit)
    new, crs = _read(arguments).reset_index(drop=True), arguments.crs
    new.index += 1
    coords = arguments.coords or (None if has_geometry(new) else result._data.coords)
    if coords and (arguments.coords or set(coords) <= set(new)):
        fitted = result._data.geometry
        crs = crs or (None if arguments.coords or fitted is None else fitted.crs or "planar")
        new = gpd.GeoDataFrame(new, geometry=locate(new, coords, crs).geometry)
    columns = {name: c.array for name, c in result.predict(new, arguments.prob, crs=crs).items()}
    table = export.layer(_attributes(new), columns, new.geometry if has_geometry(new) else None)
    if out is None:
        export.write_csv(_attributes(table), sys.stdout)
        return
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent, prefix=".partial-") as staging:
        partial = Path(staging, out.name)
        if out.suffix.lower() == ".csv":
            export.write_csv(_attributes(table), partial)
        else:
            export.write_geopackage(table, partial)
        partial.replace(out)


def _refuse_to_overwrite(paths: list[Path], arguments: Namespace) -> None:
    existing = [path for path in paths if path.exists()]
    inputs = [Path(name) for name in (arguments.data, arguments.shapes) if name]
    if any(source.exists() and path.samefile(source) for path in existing for source in inputs):
        raise InputError("The results would replace an input file. Choose another --out.")
    if existing and not arguments.overwrite:
        raise InputError(
            f"{listing(map(str, existing), 2)} would be replaced. "
            "Choose another --out, or pass --overwrite."
        )


def _read(arguments: Namespace) -> pd.DataFrame:
    if arguments.data == EXAMPLE:
        return load_georgia()
    options = {
        name: getattr(arguments, name) for name in ("layer", "encoding", "decimal", "missing")
    }
    shapes = load_georgia() if arguments.shapes == EXAMPLE else arguments.shapes
    key = arguments.key and (arguments.key, arguments.shapes_key or arguments.key)
    return read(arguments.data, shapes=shapes, key=key, **options)


def _model_options(arguments: Namespace) -> dict[str, Any]:
    options = {k: v for k in _MODEL_OPTIONS if (v := getattr(arguments, k)) is not None}
    if arguments.max_clusters is not None:
        name = options.get("clustering", "dp")
        check_choice("clustering", name, CLUSTERINGS)
        options["clustering"] = CLUSTERINGS[name](max_clusters=arguments.max_clusters)
    for name in options:
        if name not in inspect.signature(MODELS[arguments.model]).parameters:
            raise InputError(f"--{name} does not apply to --model {arguments.model}. Leave it out.")
    priors = Priors.paper() if arguments.priors == "paper" else Priors()
    return options | {"priors": priors, "missing": arguments.missing}


def _attributes(data: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(data.drop(columns=data.geometry.name) if has_geometry(data) else data)


def _write_results(result: Fit, data: pd.DataFrame, folder: Path, chosen: dict[str, Any]) -> None:
    """`chosen` is the `partition=` argument, for a model that takes one."""
    summary, geometry = result.summary(**chosen), result._data.geometry
    (folder / "summary.txt").write_text(f"{summary}\n", encoding="utf-8")
    page = f'<!doctype html><meta charset="utf-8"><title>spatialdp</title>{summary._repr_html_()}'
    (folder / "summary.html").write_text(page, encoding="utf-8")
    rows = export.layer(
        _attributes(data).loc[result._data.index], result._by_row(**chosen), geometry
    )
    tables = {
        "coefficients": result.coefficients(**chosen).reset_index(),
        "diagnostics": result.diagnostics().reset_index(),
        "rows": _attributes(rows),
    }
    pictures = ["coefficients"]
    if isinstance(result, ClusteredFit):
        tables["clusters"] = result.clusters(**chosen).reset_index()
        pictures += ["similarity", "cluster_count", *(["clusters"] if geometry is not None else [])]
    if geometry is not None:
        export.write_geopackage(rows, folder / "results.gpkg")
        pictures += ["spatial_effect"] if result.model.kernel else []
        pictures += ["local_coefficients"] if result._posterior.varies else []
    for name, table in tables.items():
        export.write_csv(table, folder / f"{name}.csv")
    matplotlib.use("Agg")
    for name in pictures:
        options = chosen if name in ("clusters", "coefficients", "similarity") else {}
        figure = np.ravel(getattr(result, f"plot_{name}")(**options))[0].figure
        figure.savefig(folder / f"{name}.png", dpi=200, bbox_inches="tight")
        plt.close(figure)
