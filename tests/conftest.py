import os
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
from threadpoolctl import threadpool_limits

import spatialdp as sdp
from cases import make_grid, quick

matplotlib.use("Agg")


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
