"""Example data."""

import os
from importlib.util import find_spec
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pooch
import rdata

from spatialdp.errors import InputError
from spatialdp.inputs.files.vector import read_layer

__all__ = ["fetch_georgia_housing", "load_georgia", "load_north_carolina", "load_us_income"]

_HOUSING_NAME = "GA_data.Rdata"
_HOUSING_URL = (
    "https://raw.githubusercontent.com/mazh1993/bayesianmgwr/"
    f"97af14ad34a34d8cc04c0b3bc0c269990f557cc9/{_HOUSING_NAME}"
)
_HOUSING_SHA256 = "26fc13731acd5c901b182fac3bb7db0f06a109348bb9ccc89ea90222c0cd5e16"
_HOUSING_COLUMNS = {
    "county": "county",
    "House_Rent": "housing_cost_100usd",
    "Unemployed": "unemployed_pct",
    "Property.Tax": "property_tax",
    "House_market_price": "home_value",
    "White_Race": "white_pct",
    "Age": "median_age",
    "Population": "population",
}


def load_georgia() -> gpd.GeoDataFrame:
    """Georgia's 159 counties with their 1990 census figures, as libpysal ships them.

    The columns are `fips`, `TotPop90`, and the percentages of people who are rural (`PctRural`),
    hold a bachelor's degree (`PctBach`), are elderly (`PctEld`), foreign-born (`PctFB`), poor
    (`PctPov`) and Black (`PctBlack`). Rows are in FIPS order, in EPSG:26916. It needs no network.
    """
    counties = read_layer(_libpysal_file("georgia", "G_utm.shp"), None, None).set_crs("EPSG:26916")
    counties["fips"] = counties["AreaKey"].astype(int).astype(str)
    figures = ["TotPop90", "PctRural", "PctBach", "PctEld", "PctFB", "PctPov", "PctBlack"]
    return counties[["fips", *figures, "geometry"]].sort_values("fips", ignore_index=True)


def load_north_carolina() -> gpd.GeoDataFrame:
    """Sudden infant deaths in North Carolina's 100 counties, in two periods (Cressie 1993).

    The columns are `fips`, `county`, `period` (1974 for 1974 to 1978, and 1979 for 1979 to 1984),
    `deaths`, `births`, and `nonwhite`, the share of births that were not white. The figures are as
    libpysal ships them, in EPSG:4267. It needs no network.
    """
    counties = read_layer(_libpysal_file("sids2", "sids2.shp"), None, None).set_crs("EPSG:4267")
    periods = [
        gpd.GeoDataFrame(
            {
                "fips": counties["FIPS"].astype(str),
                "county": counties["NAME"],
                "period": 1900 + year,
                "deaths": counties[f"SID{year}"].astype(int),
                "births": counties[f"BIR{year}"].astype(int),
                "nonwhite": counties[f"NWBIR{year}"] / counties[f"BIR{year}"],
            },
            geometry=counties.geometry,
        )
        for year in (74, 79)
    ]
    return pd.concat(periods).sort_values(["fips", "period"], ignore_index=True)


def load_us_income() -> gpd.GeoDataFrame:
    """Income a head in the 48 contiguous US states, in every tenth year from 1929 to 2009.

    The figures are the Bureau of Economic Analysis's, as libpysal ships them. The columns are
    `state`, `year`, `decade` (-4 to 4, with 0 for 1969), `dollars` at that year's prices, and
    `income` as a percentage of the states' mean that year. It is in EPSG:5070 and works offline.
    """
    wide = pd.read_csv(_libpysal_file("us_income", "usjoin.csv"), index_col="Name")
    dollars = wide[[str(year) for year in range(1929, 2010, 10)]].rename(columns=int).stack()
    table = dollars.rename_axis(["state", "year"]).reset_index(name="dollars")
    table.insert(2, "decade", (table["year"] - 1969) // 10)
    table["income"] = 100 * table["dollars"] / table.groupby("year")["dollars"].transform("mean")
    states = read_layer(_libpysal_file("us_income", "us48.shp"), None, None).set_crs("EPSG:4269")
    shapes = states.set_index("STATE_NAME").geometry.to_crs("EPSG:5070")
    return gpd.GeoDataFrame(table, geometry=shapes[table["state"]].array)


def fetch_georgia_housing(path: str | os.PathLike[str] | None = None) -> gpd.GeoDataFrame:
    """The paper's housing data, on the polygons of `load_georgia`.

    The figures were first published by Georgia Tech Health Analytics and carry no licence, so they
    are not shipped. The authors' `GA_data.Rdata` is taken from `path` (the file or its folder),
    which must exist. Without one, it comes from the folder named by `SPATIALDP_DATA`, or else is
    downloaded once and cached.

    The columns are `fips`, `county`, `housing_cost_100usd`, `unemployed_pct`, `property_tax`,
    `home_value`, `white_pct`, `median_age` and `population`, untransformed. Property tax is 0 in
    18 counties, which probably means that it is missing.
    """
    file = _housing_file(path)
    if pooch.file_hash(str(file)) != _HOUSING_SHA256:
        raise InputError(f"{file} has the wrong checksum. Replace it with {_HOUSING_URL}.")
    table = rdata.read_rda(file)["data_use"][list(_HOUSING_COLUMNS)].rename(
        columns=_HOUSING_COLUMNS
    )
    table = table.astype({name: str if name == "county" else float for name in table})
    # The file has no codes, but is in FIPS order: the odd numbers, of which two are not in use.
    codes = [f"13{number:03}" for number in range(1, 322, 2) if number not in (41, 203)]
    counties = load_georgia()[["fips", "geometry"]]
    joined = counties.merge(table.assign(fips=codes), on="fips", validate="one_to_one")
    return joined[["fips", *_HOUSING_COLUMNS.values(), "geometry"]].to_crs("EPSG:4326")


def _housing_file(path: str | os.PathLike[str] | None) -> Path:
    if place := path or os.environ.get("SPATIALDP_DATA"):
        file = Path(place).expanduser()
        file = file / _HOUSING_NAME if file.is_dir() else file
        if file.is_file():
            return file
        if path:
            raise InputError(
                f"There is no file {str(file)!r}. Check the path, or leave it out to download."
            )
    cache = pooch.os_cache("spatialdp")
    try:
        return Path(pooch.retrieve(_HOUSING_URL, f"sha256:{_HOUSING_SHA256}", _HOUSING_NAME, cache))
    except (OSError, ValueError) as error:
        cause = "its checksum was wrong" if "SHA256" in str(error) else type(error).__name__
        raise OSError(
            f"Could not download the housing data ({cause}). Get {_HOUSING_URL} and put it in "
            f"{cache}, or in the folder named by SPATIALDP_DATA, or pass its path."
        ) from error


def _libpysal_file(folder: str, name: str) -> Path:
    """A file that libpysal ships, found without the cost of importing it."""
    spec = find_spec("libpysal")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The example data come with libpysal: pip install libpysal")
    return Path(spec.origin).parent / "examples" / folder / name
