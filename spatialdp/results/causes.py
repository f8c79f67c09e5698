"""Which failed check is the likeliest cause of the rest, and which could explain a finding."""

import pandas as pd

SERIAL, MIMICRY = "serial correlation", "covariates mimic geography"
_ORDER = (
    SERIAL,
    "leverage",
    "overdispersion",
    MIMICRY,
    "clusters follow a covariate",
    "missed gradient",
    "skew",
    "curvature",
    "unequal variance",
    "heavy tails",
    "excess zeros",
    "noise mimics clusters",
    "spatial correlation (Moran)",
)
"""Each can make those after it fail."""
_OF_ANY_PATTERN = MIMICRY, "clusters follow a covariate", "missed gradient"
_STRONG_SERIAL = 0.2
"""From here a site's rows count for half as much again as they hold."""


def failures(checks: pd.DataFrame) -> pd.DataFrame:
    """The failed checks, the likeliest cause first."""
    failed = checks[checks["verdict"] == "fail"]
    return failed.loc[sorted(failed.index, key=_ORDER.index)]


def explaining(failed: pd.DataFrame, of_odd_rows: bool) -> pd.DataFrame:
    """Those that could pass for regions or a drift. Any could, for clusters `of_odd_rows`."""
    if of_odd_rows:
        return failed
    # If effects multiply, slopes follow the level. Skew and unequal variance then have one remedy.
    multiplies = (failed.index == "skew") & failed["remedy"].duplicated(keep=False)
    return failed[_strongly_serial(failed) | multiplies | failed.index.isin(_OF_ANY_PATTERN)]


def hiding(failed: pd.DataFrame) -> pd.DataFrame:
    """Those over which no variation can be ruled out."""
    return failed[_strongly_serial(failed) | (failed.index == "missed gradient")]


def _strongly_serial(failed: pd.DataFrame) -> pd.Series:
    return (failed.index == SERIAL) & (failed["figure"] > _STRONG_SERIAL)
