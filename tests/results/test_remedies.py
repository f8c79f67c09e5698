"""Each check's remedy is followed, and the check then passes."""

import numpy as np
import pandas as pd
import pytest

import spatialdp as sdp
from cases import PLANAR, quick

ROWS = 240
LINEAR, SPATIAL = sdp.LinearRegression, sdp.SpatialRegression


def table(**columns):
    rng = np.random.default_rng(0)
    (u, v), (x, e) = rng.random((2, ROWS)), rng.normal(size=(2, ROWS))
    data = pd.DataFrame({"u": u, "v": v, "x": x, "e": e, "n": 40})
    return data.assign(**{name: lambda d, f=f: f(d, rng) for name, f in columns.items()})


def lumpy_counts(data, rng):
    return rng.poisson(3 * rng.gamma(0.8, 1.25, ROWS))


def shared_shocks(data, rng):
    """Twelve sites for twenty years, with a cycle that no autoregression follows."""
    return 3 * np.sin(data["year"] * np.pi / 4) + 0.3 * data["e"]


PANEL = {"place": lambda d, _: d.index % 12, "year": lambda d, _: d.index // 12}
IN_TIME = {"kind": SPATIAL, "site": "place", "time": "year"}
CASES = {
    "a long right tail": (
        "skew",
        {"y": lambda d, _: np.exp(0.7 * d["e"])},
        {},
        "log(y)",
        {"formula": "log(y) ~ x"},
    ),
    "a long left tail": (
        "skew",
        {"y": lambda d, rng: np.sqrt(rng.random(ROWS))},
        {},
        "I(y**2)",
        {"formula": "I(y**2) ~ x"},
    ),
    "too strong a transformation": (
        "skew",
        {"y": lambda d, _: (3.2 + d["e"]).clip(0.1) ** 2},
        {"formula": "log(y) ~ x"},
        "sqrt(y)",
        {"formula": "sqrt(y) ~ x"},
    ),
    "far rows": (
        "leverage",
        {"y": lambda d, _: d["e"], "x": lambda d, _: np.exp(1.5 * d["x"])},
        {},
        "log(x)",
        {"formula": "y ~ log(x)"},
    ),
    "lumpy counts": (
        "overdispersion",
        {"y": lumpy_counts},
        {"family": "poisson", "exposure": "n"},
        "family='negativebinomial'",
        {"family": "negativebinomial"},
    ),
    "their zeros": (
        "excess zeros",
        {"y": lumpy_counts},
        {"family": "poisson", "exposure": "n"},
        "family='negativebinomial'",
        {"family": "negativebinomial"},
    ),
    "lumpy shares": (
        "overdispersion",
        {"y": lambda d, rng: rng.binomial(40, 1 / (1 + np.exp(d["e"])))},
        {"family": "binomial", "trials": "n"},
        "kernel='unity'",
        {"kind": SPATIAL, "kernel": "unity"},
    ),
    "no spatial effect": (
        "spatial correlation (Moran)",
        {"y": lambda d, _: 4 * d["u"] + d["e"]},
        {},
        "SpatialRegression",
        {"kind": SPATIAL},
    ),
    "an uncorrelated one": (
        "spatial correlation (Moran)",
        {"y": lambda d, _: 4 * d["u"] + d["e"]},
        {"kind": SPATIAL, "kernel": "unity"},
        "kernel='exponential'",
        {"kernel": "exponential"},
    ),
    "shocks that sites share": (
        "serial correlation",
        PANEL | {"y": shared_shocks},
        IN_TIME,
        "C(year)",
        {"formula": "y ~ x + C(year)"},
    ),
    "a kink": (
        "clusters follow a covariate",
        {"y": lambda d, _: 5 * d["x"].abs() + 0.3 * d["e"]},
        {"kind": sdp.ClusteredRegression, "drift": False},
        "cr(x, df=5)",
        {"formula": "y ~ cr(x, df=5)"},
    ),
}


def checks_of(data, formula="y ~ x", kind=LINEAR, **options):
    return quick(kind(formula, data, **options, **PLANAR), chains=1, draws=40).checks()


@pytest.mark.filterwarnings("ignore::spatialdp.InputWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_remedy_mends_its_check(name):
    check, columns, options, remedy, change = CASES[name]
    data = table(**columns)
    assert remedy in checks_of(data, **options)["remedy"][check]
    assert checks_of(data, **options | change)["verdict"][check] != "fail"
