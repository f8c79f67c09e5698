"""Write and read the file of a fit."""

import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from spatialdp._compat import groups
from spatialdp.description import Description
from spatialdp.errors import InputError, check_destination
from spatialdp.sampling.run import Position
from spatialdp.storage.records import (
    FORMAT_VERSION,
    Record,
    fingerprint,
    read_position,
    read_record,
    write_position,
    write_record,
)

_GROUP = "spatialdp"
_PARTIAL = ".{name}.{token}.partial"
"""A file that is being written, beside the one that it is to become."""


@dataclass(frozen=True)
class Saved:
    record: Record
    groups: dict[str, xr.Dataset]
    """ArviZ's. A checkpoint from during tuning has none of draws."""
    position: Position | None
    fingerprint: str | None


def write_fit(
    description: Description, idata: Any, path: str | os.PathLike[str], position: Position | None
) -> None:
    """Write beside the destination, then rename, so that a failure leaves any old file whole."""
    path = check_destination(path)
    datasets = groups(idata) | {_GROUP: write_record(description)}
    if position is not None:
        datasets[_GROUP]["position"] = write_position(position)
        datasets[_GROUP].attrs["fingerprint"] = fingerprint(description)
    encoding = {
        f"/{group}": {
            name: {"fletcher32": True, "zlib": variable.dtype.kind in "iu"}
            for name, variable in dataset.items()
            if variable.ndim and variable.dtype.kind in "iuf"
        }
        for group, dataset in datasets.items()
    }
    partial = path.with_name(_PARTIAL.format(name=path.name, token=uuid.uuid4().hex))
    try:
        xr.DataTree.from_dict(datasets).to_netcdf(partial, engine="h5netcdf", encoding=encoding)
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(path: Path) -> None:
    """Those that a process left beside `path` when it was killed in `write_fit`."""
    pattern = _PARTIAL.format(name=glob.escape(path.name), token="[0-9a-f]" * 32)
    for partial in path.parent.glob(pattern):
        with suppress(OSError):
            partial.unlink()


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in opening a fit into an error that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot load {path.name}: {error}") from None
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot load {path.name}: it is truncated or damaged, or is not a saved fit "
            f"({' '.join(str(error).split()):.120}). Copy or save it again."
        ) from error


def read_fit(path: Path) -> Saved:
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
    position = read_position(own["position"].to_numpy()) if "position" in own else None
    return Saved(read_record(own, datasets), datasets, position, own.attrs.get("fingerprint"))
