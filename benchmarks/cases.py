"""The data sets that the benchmarks fit."""

import os
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

import spatialdp as sdp
from spatialdp.datasets import _libpysal_file
from spatialdp.simulation import FORMULA, simulate

Case = tuple[str, gpd.GeoDataFrame]


def outside_path(name: str) -> Path:
    """A file that the project may not ship, from the folder named by `SPATIALDP_DATA`."""
    path = Path(os.environ.get("SPATIALDP_DATA", "."), name)
    if not path.exists():
        raise FileNotFoundError(f"{name} is not in SPATIALDP_DATA")
    return path


def outside(
    name: str, coords: tuple[str, str] = ("lon", "lat"), crs: int | None = 4326
) -> gpd.GeoDataFrame:
    table = pd.read_csv(outside_path(name), dtype={"fips": str})
    return gpd.GeoDataFrame(
        table, geometry=gpd.points_from_xy(*(table[c] for c in coords)), crs=crs
    )


def housing() -> Case:
    """The paper's analysis: centred cost on standardised covariates."""
    data = outside("georgia_housing.csv")
    terms = list(data.columns[3:9])
    data[terms] = (data[terms] - data[terms].mean()) / data[terms].std()
    data["y"] = data["housing_cost_100usd"] - data["housing_cost_100usd"].mean()
    return "y ~ 0 + " + " + ".join(terms), data


def berlin() -> Case:
    data = gpd.read_file(_libpysal_file("berlin", "prenzlauer.zip"))
    data["y"] = np.log(data["price"])
    return "y ~ review_sco + accommodat + bathrooms", data


def baltimore() -> Case:
    """Its coordinates are planar, with no CRS."""
    data = gpd.read_file(_libpysal_file("baltim", "baltim.shp"))
    return "PRICE ~ SQFT + AGE + LOTSZ", data


def dublin() -> Case:
    data = outside("dublin_voter.csv", ("X", "Y"), 29902)
    return "GenEl2004 ~ " + " + ".join(data.columns[3:11]), data


def us_counties() -> Case:
    """Incomplete rows, and home values of 0, are left out."""
    data = outside("us_counties_housing_2023.csv").dropna()
    formula = (
        "log(median_monthly_housing_cost) ~ median_age + log(median_household_income) + "
        "log(population) + unemployment_pct + poverty_pct + white_2019 + "
        "log(median_val_owner_occupied_2010)"
    )
    return formula, data[data["median_val_owner_occupied_2010"] > 0]


def county_outlines() -> Case:
    """Those of `us_counties` that the file has an outline for."""
    (formula, data), shapes = us_counties(), sdp.read(outside_path("us_counties.gpkg"))
    table = pd.DataFrame(data.drop(columns="geometry"))
    return formula, shapes[["fips", "geometry"]].merge(table, on="fips")


def italy() -> Case:
    shapes = sdp.read(outside_path("italy_provinces.gpkg"))
    data = sdp.read(outside_path("italy_unemployment.csv"), shapes=shapes, key="prov")
    return "sqrt(unrate) ~ empgrowth + partrate + agri + cons + serv + C(name) + C(year)", data


def tokyo() -> Case:
    table = pd.read_csv(_libpysal_file("tokyo", "Tokyomortality.csv"))
    points = gpd.points_from_xy(table["X_CENTROID"], table["Y_CENTROID"])
    return "db2564 ~ OCC_TEC + OWNH + POP65 + UNEMP", gpd.GeoDataFrame(table, geometry=points)


def north_carolina() -> Case:
    data = sdp.datasets.load_north_carolina()
    return "deaths ~ nonwhite", data[data["period"] == 1974]


CASES = {
    "italy": italy,
    "county_outlines": county_outlines,
    "tokyo": tokyo,
    "north_carolina": north_carolina,
    "scotland": lambda: ("cases ~ AFF", outside("scotland_lip.csv", ("x", "y"), None)),
    "glasgow_panel": lambda: (
        "observed ~ jsa + price + pm10",
        outside("glasgow_panel.csv", ("easting", "northing"), 27700),
    ),
    "rongelap": lambda: ("count ~ 1", outside("rongelap.csv", ("x", "y"), None)),
    "gambia": lambda: (
        "pos ~ age + netuse + treated + green + phc",
        outside("gambia.csv", ("x", "y"), None),
    ),
    "clearwater": lambda: (
        "Landslid ~ Elev + Slope + SinAspct + CosAspct + AbsSouth + DistStrm",
        outside("clearwater.csv", ("X", "Y"), None),
    ),
    "us_counties": us_counties,
    "simulated": lambda: (FORMULA, simulate("regional", "strong", random_seed=0)),
    "georgia": lambda: ("PctBach ~ PctRural + PctFB + PctPov", sdp.datasets.load_georgia()),
    "readme": lambda: ("income ~ decade", sdp.datasets.load_us_income()),
    "baltimore": baltimore,
    "dublin": dublin,
    "london": lambda: (
        "PURCHASE ~ FLOORSZ + PROF",
        outside("london_houses.csv", ("x", "y"), 27700),
    ),
    "glasgow": lambda: (
        "log(price) ~ crime + rooms + sales + driveshop",
        outside("glasgow_prices.csv", ("easting", "northing"), 27700),
    ),
    "south": lambda: ("HR90 ~ RD90 + PS90 + UE90 + DV90 + MA90", outside("south_homicide.csv")),
    "south_counties": lambda: (
        "sqrt(HR90) ~ RD90 + PS90 + UE90 + DV90 + MA90",
        sdp.read(outside_path("south_homicide.gpkg")),
    ),
    "germany": lambda: ("afd_2017 ~ afd_2013", sdp.read(outside_path("germany_2017.gpkg"))),
    "germany_left": lambda: (
        "linke_2017 ~ unemployment_pct",
        sdp.read(outside_path("germany_2017.gpkg")),
    ),
    "poland": lambda: (
        "pis_2019 ~ log(density)",
        outside("poland_partitions.csv").dropna(subset="pis_2019"),
    ),
    "switzerland": lambda: ("yes_pct ~ log_density", outside("swiss_2014.csv", ("x", "y"), 21781)),
    "mortality": lambda: (
        "deaths_female ~ ice",
        outside("us_county_mortality.csv").dropna(subset=["deaths_female", "ice"]),
    ),
    "three_regions": lambda: (FORMULA, outside("three_regions.csv")),
    "housing": housing,
    "berlin": berlin,
    "lucas": lambda: (
        "log(price) ~ age + log(lotsize) + log(TLA)",
        outside("lucas_houses.csv", ("x", "y"), None),
    ),
    "100,000": lambda: (FORMULA, simulate(sites=100_000, random_seed=0)),
}


PLAIN = {"family": "gaussian", "drift": False}
RECOMMENDED = {"clustering": "regions", "family": "t", "drift": False}
README = {"site": "state", "time": "year", "shared": "1", "noise": "decade"}
ITALY = {"site": "name", "time": "year", "shared": "C(name) + C(year)"}
COUNTS = {
    "tokyo": {"family": "poisson", "exposure": "eb2564"},
    "north_carolina": {"family": "poisson", "exposure": "births"},
    "scotland": {"family": "poisson", "exposure": "expected"},
    "glasgow_panel": {"family": "poisson", "exposure": "expected", "site": "IZ"},
    "rongelap": {"family": "poisson", "exposure": "seconds"},
    "gambia": {"family": "bernoulli", "site": "village"},
    "clearwater": {"family": "bernoulli"},
}
"""The cases whose response is a count or a yes-or-no outcome."""


def available(*names: str) -> list[str]:
    """The cases whose data are at hand. Says which are not."""
    found = []
    for name in names:
        try:
            if name != "100,000":
                CASES[name]()
            found.append(name)
        except FileNotFoundError as error:
            print(f"Skipping {name}: {error}.")
    return found
