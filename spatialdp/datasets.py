"""Example data."""

from importlib.util import find_spec
from pathlib import Path

import geopandas as gpd


def load_georgia() -> gpd.GeoDataFrame:
    """Georgia's 159 counties with their 1990 census figures, as libpysal ships them.

    The columns are `fips`, `TotPop90`, and the percentages of people who are rural (`PctRural`),
    hold a bachelor's degree (`PctBach`), are elderly (`PctEld`), foreign-born (`PctFB`), poor
    (`PctPov`) and Black (`PctBlack`). Rows are in FIPS order, in EPSG:26916. It needs no network.
    """
    counties = gpd.read_file(_libpysal_file("georgia", "G_utm.shp")).set_crs("EPSG:26916")
    counties["fips"] = counties["AreaKey"].astype(int).astype(str)
    figures = ["TotPop90", "PctRural", "PctBach", "PctEld", "PctFB", "PctPov", "PctBlack"]
    return counties[["fips", *figures, "geometry"]].sort_values("fips", ignore_index=True)


def _libpysal_file(folder: str, name: str) -> Path:
    """A file that libpysal ships, found without importing it: its example index may go online."""
    spec = find_spec("libpysal")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The example data come with libpysal: pip install libpysal")
    return Path(spec.origin).parent / "examples" / folder / name
