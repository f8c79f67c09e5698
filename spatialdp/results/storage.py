"""A fit as one netCDF file. `docs/file-format.md` describes it."""

import os
import uuid
from pathlib import Path

import xarray as xr

from spatialdp._compat import container, groups
from spatialdp.errors import InputError
from spatialdp.results import fit_of
from spatialdp.results.fit import Fit
from spatialdp.results.records import FORMAT_VERSION, describe, rebuild

_GROUP = "spatialdp"


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write beside the destination, then rename, so that a failure leaves any old file whole."""
    path = Path(path).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot save to {str(path)!r}. Name a file in a folder that exists.")
    datasets = groups(fit.idata) | {_GROUP: describe(fit.model)}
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
        return fit_of(rebuild(own, datasets), container(datasets))
    except InputError as error:
        raise InputError(f"Cannot load {path.name}: {error}") from None
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot load {path.name}: it is truncated or damaged, or is not a saved fit "
            f"({' '.join(str(error).split()):.120}). Copy or save it again."
        ) from error
