"""A layer of a map file, through GDAL."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import geopandas as gpd
import pandas as pd

from spatialdp.errors import InputError, check_choice, listing

# pyogrio parses a path as a URL, in which `!` ends an archive's name and `;` starts parameters.
_SPECIAL = re.compile(r"[!;?{}\t\r\n\ud800-\udfff]")


def read_layer(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """The layer named, or the only one with geometry."""
    with _plainly_named(path.absolute()) as file:
        layers = gpd.list_layers(file)
        names = list(layers["name"][layers["geometry_type"].notna()]) or list(layers["name"])
        if not names:
            raise InputError("It has no layers. Export it again.")
        if layer == path.stem and file.stem in names:
            layer = file.stem
        if layer is not None:
            check_choice("layer", layer, list(layers["name"]))
        elif len(names) > 1:
            raise InputError(f"It has the layers {listing(names)}. Pick one with layer=.")
        return gpd.read_file(file, layer=layer or names[0], encoding=encoding)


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
