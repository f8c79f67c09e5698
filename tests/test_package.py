import ast
import subprocess
import sys
from pathlib import Path

import spatialdp as sdp

STAGES = [
    {"_sources", "_types", "_jit", "_version", "_compat", "errors", "_memory"},
    {"summaries"},
    {"inputs", "datasets"},
    {"covariance"},
    {"priors"},
    {"sampling"},
    {"models"},
    {"results"},
    {"plots", "simulation"},
    {"cli", "__main__", "__init__"},
]
STAGE = {name: number for number, names in enumerate(STAGES) for name in names}


def test_imports_run_one_way():
    """`model.fit()` and `fit.plot_*()` reach forward, and so import inside the method."""
    root = Path(sdp.__file__).parent
    for path in root.rglob("*.py"):
        stage = STAGE[path.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("spatialdp."):
                assert STAGE[node.module.split(".")[1]] <= stage, f"{path} imports {node.module}"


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
