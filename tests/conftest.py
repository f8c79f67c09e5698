import os
import time
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
from threadpoolctl import threadpool_limits

import spatialdp as sdp
from cases import make_grid, quick

matplotlib.use("Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """`.ci/run` sets the deadline, in seconds since 1970."""
    deadline = float(os.environ.get("SPATIALDP_LONG_TESTS_DEADLINE", "inf"))
    if item.get_closest_marker("long") and time.time() > deadline:
        pytest.skip("NOT RUN for lack of time; run `make exactness`")


@pytest.fixture(autouse=True)
def _one_thread_and_no_open_figures():
    with threadpool_limits(1):
        yield
    plt.close("all")


@pytest.fixture
def grid():
    return make_grid()


@pytest.fixture(scope="session")
def grid_fit():
    model = sdp.ClusteredRegression("y ~ x", make_grid())
    with warnings.catch_warnings():
        warnings.simplefilter("error", sdp.FitWarning)
        return quick(model, draws=400, tune=150, quiet=False)


@pytest.fixture(scope="session")
def outside_data():
    if not os.environ.get("SPATIALDP_DATA"):
        pytest.skip("SPATIALDP_DATA does not name a folder with the acceptance data")
    return Path(os.environ["SPATIALDP_DATA"])
