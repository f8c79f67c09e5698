"""Write and read the file of a fit."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import xarray as xr

from spatialdp._compat import groups
from spatialdp._files import replacing, uninterrupted
from spatialdp.description import Description
from spatialdp.errors import InputError, check_destination
from spatialdp.sampling.runtime.run import Position
from spatialdp.storage.positions import read_position, write_position
from spatialdp.storage.records import (
    FORMAT_VERSION,
    Record,
    read_record,
    write_record,
)

_GROUP = "spatialdp"


@dataclass(frozen=True)
class Saved:
    record: Record
    groups: dict[str, xr.Dataset]
    """ArviZ's. A checkpoint from during tuning has none of draws."""
    position: Position | None


class _Unfailing(io.RawIOBase):
    """A file that keeps any error of writing for later, since HDF5 crashes if it meets one."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.errors = file, list[OSError]()

    def readinto(self, buffer: Any) -> int:
        return self._attempt(self._file.readinto, buffer) or len(buffer)  # type: ignore[attr-defined]

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._attempt(self._file.seek, offset, whence) or offset

    def write(self, data: Any) -> int:
        return self._attempt(self._file.write, data) or len(data)

    def truncate(self, size: int | None = None) -> int:
        return self._attempt(self._file.truncate, size)

    def _attempt(self, action: Callable[..., int], *arguments: Any) -> int:
        try:
            return 0 if self.errors else action(*arguments)
        except OSError as error:
            self.errors.append(error)
            return 0


def write_fit(
    description: Description,
    idata: Any,
    path: str | os.PathLike[str],
    position: Position | None,
    last_check: Callable[[], None] = lambda: None,
) -> None:
    """Any old file stays whole if this fails, or if `last_check` raises just before its turn."""
    path = check_destination(path)
    datasets = groups(idata) | {_GROUP: write_record(description)}
    if position is not None:
        datasets[_GROUP]["position"] = write_position(position)
    encoding = {
        f"/{group}": {
            name: {"fletcher32": True, "zlib": variable.dtype.kind in "iu"}
            for name, variable in dataset.items()
            if variable.ndim and variable.dtype.kind in "iuf"
        }
        for group, dataset in datasets.items()
    }
    tree = xr.DataTree.from_dict(datasets)
    with uninterrupted(), replacing(path) as file:
        try:
            tree.to_netcdf(guarded := _Unfailing(file), engine="h5netcdf", encoding=encoding)
        finally:
            if guarded.errors:
                raise guarded.errors[0]
        last_check()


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
    position = None
    if "position" in own:
        position = read_position(own["position"].to_numpy(), own.attrs["format_version"])
    return Saved(read_record(own, datasets), datasets, position)
