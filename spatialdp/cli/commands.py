"""What `spatialdp fit` and `spatialdp predict` do."""

import inspect
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import geopandas as gpd
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from spatialdp import datasets
from spatialdp._files import replacing, uninterrupted
from spatialdp._types import Array
from spatialdp.cli.arguments import EXAMPLES
from spatialdp.cli.console import print_table
from spatialdp.errors import InputError, check_choice, listing, warn
from spatialdp.inputs.files.reader import read
from spatialdp.inputs.locations import has_geometry, locate
from spatialdp.inputs.names import is_headed_as_a_place
from spatialdp.inputs.new_rows import locate_new
from spatialdp.inputs.table import as_numbers, describe_gaps, gaps, require_columns
from spatialdp.inputs.times import read_times
from spatialdp.models.loading import MODELS, load
from spatialdp.priors.catalogue import CLUSTERINGS
from spatialdp.priors.known import Known
from spatialdp.priors.regions import Regions
from spatialdp.priors.specification import Priors
from spatialdp.results import export
from spatialdp.results.candidates import NoSearch
from spatialdp.results.clustered import ClusteredFit
from spatialdp.results.fit import Fit, results_by_row, was_interrupted
from spatialdp.results.resumable import StillTuning

_PICTURES = (
    "clusters",
    "borders",
    "coefficients",
    "local_coefficients",
    "spatial_effect",
    "relative_risk",
    "exceedance",
    "terms",
    "paths",
    "similarity",
    "cluster_count",
)
_TABLES: tuple[str, ...] = "coefficients", "diagnostics", "clusters", "contrasts", "terms", "rows"
_TABLES += "borders", "variation", "candidates", "detectable"
_FILES = ["fit.nc", "summary.txt", "report.html", "summary.html", "results.gpkg"]
_FILES += [f"{name}.csv" for name in _TABLES] + [f"{name}.png" for name in _PICTURES]
_SAMPLER_OPTIONS = (
    "draws",
    "tune",
    "chains",
    "cores",
    "target_accept",
    "until",
    "max_seconds",
    "checkpoint",
)
_MODEL_OPTIONS = (
    "kernel",
    "clustering",
    "shared",
    "site",
    "time",
    "adjacency",
    "weights",
    "family",
    "noise",
    "exposure",
    "trials",
    "select",
    "keep",
    "drift",
    "approximation",
    "neighbors",
    "coords",
    "crs",
)


def fit(arguments: Namespace) -> None:
    out = arguments.out
    ours = [out / name for name in _FILES]
    checkpoint = arguments.checkpoint and Path(arguments.checkpoint).expanduser().resolve()
    _refuse_to_overwrite([path for path in ours if path.resolve() != checkpoint], arguments)
    data = _read(arguments).reset_index(drop=True)
    data.index += 1  # Messages count the rows of data from 1.
    require_columns(data, [arguments.names] if arguments.names is not None else [])
    model = MODELS[arguments.model](arguments.formula, data, **_model_options(arguments))
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()  # A folder that cannot be written to costs no sampling.
    settings = {name: getattr(arguments, name) for name in _SAMPLER_OPTIONS}
    result = model.fit(random_seed=arguments.seed, progressbar=not arguments.quiet, **settings)
    if isinstance(result, StillTuning):
        raise InputError("No results were written. Run the same command again.")
    chosen = {"partition": arguments.partition} if isinstance(result, ClusteredFit) else {}
    saved, written = None, list[str]()
    try:
        with uninterrupted():
            result.save(out / "fit.nc")
            saved = f"The fit itself is saved in {out / 'fit.nc'}."
        for name in _write_results(result, data, out, chosen, arguments):
            written.append(name)
        if was_interrupted(result):
            saved = f"The results of the draws so far, and the fit, are in {out}."
            saved += " The same command with --overwrite goes on from them." * bool(checkpoint)
            raise KeyboardInterrupt
    except BaseException as error:
        if saved is not None:
            error.add_note(saved)
        raise
    finally:
        for name in set(_FILES[1:]) - set(written) if saved else ():
            (out / name).unlink(missing_ok=True)  # An earlier fit's, which would mislead.
    if not arguments.quiet:
        print(f"{result.summary(**chosen)}\n\nWrote report.html, the tables, maps and fit to {out}")


def predict(arguments: Namespace) -> None:
    out = arguments.out
    if out is not None:
        check_choice("the extension of --out", out.suffix.lower(), (".csv", ".gpkg"))
        _refuse_to_overwrite([out], arguments)
    result = load(arguments.fit / "fit.nc" if arguments.fit.is_dir() else arguments.fit)
    fitted = result.model.description.data
    arguments.missing_values = [*fitted.missing_values, *(arguments.missing_values or ())]
    data = _read(arguments).reset_index(drop=True)
    data.index += 1
    geometry, absent = _locate(result, data, arguments)
    if arguments.missing == "drop":
        rows = _complete_rows(result, data, absent)
        data, geometry = data[rows], None if geometry is None else geometry[rows]
    new, crs = _attributes(data), None
    if geometry is not None:
        if arguments.coords or arguments.crs:  # Or the fit's own columns would overrule them.
            new = new.drop(
                columns=[n for n in fitted.coords or () if n in new and n not in fitted.frame]
            )
        name = export.distinct([*map(str, new.columns), "geometry"])[-1]
        new = gpd.GeoDataFrame(new.assign(**{name: geometry}), geometry=name)
        crs = None if geometry.crs else arguments.crs
    found = result.predict(new, arguments.prob, crs=crs, kind=arguments.kind)
    columns = {name: column.array for name, column in found.items()}
    read_by_the_model = [*fitted.frame.columns, *(fitted.coords or ())]
    table = export.layer(_shareable(data, read_by_the_model, arguments), columns, geometry)
    if out is None:
        print_table(export.as_csv(_attributes(table)))
        return
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.suffix.lower() == ".csv":
        export.write_csv(_attributes(table), out)
    else:
        export.write_geopackage(table, out, len(columns))


def _locate(
    result: Fit, new: pd.DataFrame, arguments: Namespace
) -> tuple[gpd.GeoSeries | None, dict[str, Array]]:
    """The new rows' geometry, and masks of the rows that have none."""
    if arguments.coords:
        located = locate(new, arguments.coords, arguments.crs)
    elif has_geometry(new) and arguments.crs is None and not result.model.description.data.coords:
        # Its CRS is checked only if the prediction depends on it.
        return new.geometry, locate(new, None, "planar").gaps
    elif (found := locate_new(result.model.description.data, new, arguments.crs)) is None:
        return None, {}
    else:
        located = found
    return located.geometry, located.gaps


def _complete_rows(result: Fit, new: pd.DataFrame, absent: dict[str, Array]) -> Array:
    fitted = result.model.description.data
    columns = dict.fromkeys(fitted.number_columns, False)
    for design in fitted.designs:
        factors = {*design.levels, *design.formula.factor_columns}
        columns |= {name: name in factors for name in design.formula.term_columns}
    if fitted.groups is not None:
        columns[fitted.groups.column] = True
    if fitted.times is not None and fitted.times.column in new:
        absent = absent | read_times(new, fitted.times.column, fitted.times.unit)[2]
    for name, factor in columns.items():
        if name in new:
            absent = absent | gaps(new[name] if factor else as_numbers(new[name]), not factor)
    rows = ~np.any([np.zeros(len(new), dtype=bool), *absent.values()], axis=0)
    if absent:
        found = describe_gaps(absent, new.index)
        warn(f"Dropped {(~rows).sum():,} of {len(new):,} rows: {found}.")
    return rows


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
    if arguments.data in EXAMPLES:
        return getattr(datasets, EXAMPLES[arguments.data])()
    names = "layer", "encoding", "decimal", "missing", "missing_values"
    options = {name: getattr(arguments, name) for name in names}
    shapes = _read_shapes(arguments)
    key = arguments.key and (arguments.key, arguments.shapes_key or arguments.key)
    return read(arguments.data, shapes=shapes, key=key, **options)


def _read_shapes(arguments: Namespace) -> pd.DataFrame | None:
    if arguments.shapes is None:
        if arguments.shapes_layer or arguments.shapes_key:
            raise InputError("--shapes-layer and --shapes-key need --shapes. Name the map file.")
        return None
    if arguments.shapes in EXAMPLES:
        return getattr(datasets, EXAMPLES[arguments.shapes])()
    try:
        return read(
            arguments.shapes, layer=arguments.shapes_layer, missing_values=arguments.missing_values
        )
    except InputError as error:
        message = str(error).replace("layer=", "shapes_layer=")
        if "encoding=" in message or "decimal=" in message:
            message += " Those flags apply to the table alone, so save the shapes as a GeoPackage."
        raise InputError(message) from None


def _model_options(arguments: Namespace) -> dict[str, Any]:
    options = {k: v for k in _MODEL_OPTIONS if (v := getattr(arguments, k)) is not None}
    if arguments.max_clusters is not None:
        name = options.get("clustering", "regions" if arguments.model == "regional" else "dp")
        check_choice("clustering", name, CLUSTERINGS)
        options["clustering"] = CLUSTERINGS[name].choice(max_clusters=arguments.max_clusters)
    if arguments.known is not None:
        if "clustering" in options or arguments.units is not None:
            raise InputError("--known fixes the regions. Leave out the flags for finding them.")
        options["clustering"] = Known(arguments.known)
    elif arguments.units is not None:
        if arguments.clustering not in (None, "regions"):
            raise InputError("--units is for --clustering regions. Leave one of them out.")
        size = arguments.max_clusters or Regions.max_clusters
        options["clustering"] = Regions(size, units=arguments.units)
    for name in options:
        if name not in inspect.signature(MODELS[arguments.model]).parameters:
            raise InputError(f"--{name} does not apply to --model {arguments.model}. Leave it out.")
    priors = Priors.paper() if arguments.priors == "paper" else Priors()
    return options | {"priors": priors, "missing": arguments.missing}


def _attributes(data: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(data.drop(columns=data.geometry.name) if has_geometry(data) else data)


def _shareable(data: pd.DataFrame, named: list[Any], arguments: Namespace) -> pd.DataFrame:
    """The columns that the user named or headed as a place's, and then each row's number."""
    named, table = [*named, arguments.key, *(arguments.coords or ())], _attributes(data)
    table = table.loc[:, [name in named or is_headed_as_a_place(name) for name in table.columns]]
    return table.assign(**{export.distinct([*map(str, table.columns), "row"])[-1]: table.index})


def _write_results(
    result: Fit, data: pd.DataFrame, folder: Path, chosen: dict[str, Any], arguments: Namespace
) -> Iterator[str]:
    """Yields each file's name once it is written. `chosen` is any `partition=` argument."""
    summary, geometry = result.summary(**chosen), result.model.description.data.geometry
    words = {name: getattr(arguments, name) for name in ("names", "title", "description")}
    report = result.report(folder / "report.html", **words, **chosen)
    yield report.name
    # Scripts that were written for the first release look for summary.html.
    texts = {"summary.txt": f"{summary}\n".encode(), "summary.html": report.read_bytes()}
    for name, content in texts.items():
        with replacing(folder / name) as file:
            file.write(content)
        yield name
    by_row = results_by_row(result, **chosen)
    fitted = result.model.description.data
    named = [*fitted.frame.columns, arguments.names]
    rows = export.layer(_shareable(data.loc[fitted.index], named, arguments), by_row, geometry)
    tables = {
        "coefficients": result.coefficients(**chosen).reset_index(),
        "diagnostics": result.diagnostics().reset_index(),
        "rows": _attributes(rows),
    }
    pictures, description = ["coefficients"], result.model.description
    varies = description.components or description.drift or description.choices.kind == "varying"
    if description.drift is not None:
        tables["variation"] = result.variation().reset_index()
    if isinstance(result, ClusteredFit):
        tables["clusters"] = result.clusters(**chosen).reset_index()
        tables["contrasts"] = result.contrasts(**chosen).reset_index()
        pictures += ["similarity", "cluster_count"] * (description.known is None)
        pictures += ["clusters"] * (geometry is not None)
        if not description.scattered:
            tables["borders"] = result.borders().reset_index()
            pictures += ["borders"] * (geometry is not None)
        with suppress(NoSearch):
            found = result.candidates().reset_index()
            tables["candidates"] = found.assign(
                rows=["; ".join(map(str, r)) for r in found["rows"]]
            )
            tables["detectable"] = result.detectable().rename(columns=str).reset_index()
    if description.choices.select:
        tables["terms"] = result.terms().reset_index()
        pictures.append("terms")
    for name, table in tables.items():
        export.write_csv(table, folder / f"{name}.csv")
        yield f"{name}.csv"
    if geometry is not None:
        export.write_geopackage(rows, folder / "results.gpkg", len(by_row))
        yield "results.gpkg"
        pictures += ["spatial_effect"] if result.model.kernel else []
        pictures += ["relative_risk", "exceedance"] if description.has_risk else []
        pictures += ["local_coefficients"] if varies else []
    pictures += ["paths"] * (description.data.times is not None)
    matplotlib.use("Agg")
    for name in pictures:
        options = chosen if name in ("clusters", "coefficients", "similarity", "paths") else {}
        figure = np.ravel(getattr(result, f"plot_{name}")(**options))[0].figure
        with replacing(folder / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=200, bbox_inches="tight")
        plt.close(figure)
        yield f"{name}.png"
