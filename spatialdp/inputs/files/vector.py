"""A layer of a map file, through GDAL."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio

from spatialdp.errors import InputError
from spatialdp.inputs.files.layers import choose_layer
from spatialdp.inputs.files.limits import check_size

# pyogrio parses a path as a URL, in which `!` ends an archive's name and `;` starts parameters.
_SPECIAL = re.compile(r"[!;?{}\t\r\n\ud800-\udfff]")


def read_layer(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """The layer named, or the only one with geometry."""
    with _plainly_named(path.absolute()) as file:
        shapes = dict(pyogrio.list_layers(file))
        if not (tables := [name for name in shapes if name != "layer_styles"]):  # QGIS adds that.
            raise InputError("It has no layers. Export it again.")
        layer = file.stem if layer == path.stem and file.stem in shapes else layer
        layer = choose_layer(layer, list(shapes), tables, list(filter(shapes.get, tables)))
        about = pyogrio.read_info(file, layer)
        check_size(cells=about["features"] * (len(about["fields"]) + 1))
        return gpd.read_file(file, layer=layer, encoding=encoding)


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """The path or, if it would be misread, that of a copy with the files that belong to it."""
    if not _SPECIAL.search(str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for part in path.parent.iterdir():
            copy = Path(folder, _SPECIAL.sub("_", part.name))
            if part == path and part.is_dir():
                shutil.copytree(part, copy)
            elif part.stem == path.stem and part.is_file():
                shutil.copyfile(part, copy)
        yield Path(folder, _SPECIAL.sub("_", path.name))
