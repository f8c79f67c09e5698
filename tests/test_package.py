import subprocess
import sys

import spatialdp as sdp


def test_importing_loads_no_heavy_library():
    code = "import sys, spatialdp; print({'pymc', 'geopandas', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_exists():
    assert all(getattr(sdp, name) is not None for name in sdp.__all__)


def test_georgia_loads_with_its_crs():
    counties = sdp.datasets.load_georgia()
    assert (len(counties), counties["fips"].iloc[0]) == (159, "13001")
    west, south, east, north = counties.to_crs(4326).total_bounds
    assert -85.7 < west < east < -80.7
    assert 30.3 < south < north < 35.1
