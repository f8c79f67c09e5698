"""Write and read the file of a fit."""

import os
import uuid
from pathlib import Path
from typing import Any

import xarray as xr

from spatialdp._compat import groups
from spatialdp.description import Description
from spatialdp.errors import InputError
from spatialdp.storage.records import FORMAT_VERSION, Record, read_record, write_record

_GROUP = "spatialdp"


def write_fit(description: Description, idata: Any, path: str | os.PathLike[str]) -> None:
    """Write beside the destination, then rename, so that a failure leaves any old file whole."""
    path = Path(path).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot save to {str(path)!r}. Name a file in a folder that exists.")
    datasets = groups(idata) | {_GROUP: write_record(description)}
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


def read_fit(path: Path) -> tuple[Record, dict[str, xr.Dataset]]:
    """The record of the model, and ArviZ's groups."""
    # Given a path, xarray may hand back a file that it opened there earlier, since replaced.
    with path.open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
        datasets = {name: data.load().drop_encoding() for name, data in groups(tree).items()}
    if _GROUP not in datasets:
        raise InputError("It is a netCDF file, but no spatialdp fit. Use ArviZ or xarray.")
    own = datasets.pop(_GROUP)
    if own.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"It has format {own.attrs['format_version']}, from spatialdp "
            f"{own.attrs.get('written_by')}, which is newer than this one. Upgrade spatialdp."
        )
    return read_record(own, datasets), datasets
