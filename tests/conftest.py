import gc
import os
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytensor
import pytest
from threadpoolctl import threadpool_limits

import spatialdp as sdp
from cases import make_grid, plain_clusters, quick

matplotlib.use("Agg")
pytensor.config.traceback__limit = 0  # Or each node of a graph walks pytest's deep stack.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A short test does not repay the seconds that compiling a graph takes."""
    if item.get_closest_marker("long") or item.get_closest_marker("system"):
        return (yield)
    with pytensor.config.change_flags(cxx="", linker="vm"):
        return (yield)


@pytest.fixture(scope="session", autouse=True)
def _one_thread_and_few_collections():
    plain_clusters("y ~ x", make_grid())  # Loads every library.
    gc.freeze()
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _no_open_figures():
    yield
    plt.close("all")


@pytest.fixture
def grid():
    return make_grid()


@pytest.fixture(scope="session")
def grid_fit():
    model = plain_clusters("y ~ x", make_grid())
    with warnings.catch_warnings():
        warnings.simplefilter("error", sdp.FitWarning)
        return quick(model, draws=400, tune=150, quiet=False)


@pytest.fixture(scope="session")
def outside_data():
    if not os.environ.get("SPATIALDP_DATA"):
        pytest.skip("SPATIALDP_DATA does not name a folder with the acceptance data")
    return Path(os.environ["SPATIALDP_DATA"])
