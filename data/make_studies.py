"""Run the studies whose results are in this folder. Finished replicates are not run again.

Usage: python data/make_studies.py [NAME ...]
"""

import sys
from pathlib import Path

import spatialdp as sdp

SIGNALS = "weak", "moderate", "strong"
SPATIAL_DESIGNS = [
    *((layout, signal) for layout in ("regional", "random") for signal in SIGNALS),
    ("none", "weak"),
    *((layout, "strong") for layout in ("ring", "two_parts", "patches")),
]
WEAK_DESIGNS = [(layout, "weak") for layout in ("none", "random", "regional")]
ONE_DESIGN = [("random", "strong")]
SHORT = {"draws": 250, "tune": 40, "chains": 1}
DEFECTS = "none", "heavy_tails", "outliers", "unequal_variances", "skew", "mistyped", "curvature"
DEFECT_DESIGNS = [
    *(("none", "two_slopes", defect) for defect in DEFECTS),
    *(("regional", "two_slopes", defect) for defect in DEFECTS[:-1]),
]
COUNT_DESIGNS = [("regional", "counts"), ("none", "counts", "overdispersion")]
STUDIES = {
    "paper_priors": {"replicates": 100, "priors": sdp.Priors.paper(), **SHORT},
    "default_priors": {"replicates": 20, **SHORT},
    # Under the weak signal the Rand index varies most, and 20 replicates settle little.
    "default_priors_weak": {"designs": WEAK_DESIGNS, "replicates": 100, **SHORT},
    "spatial": {"designs": SPATIAL_DESIGNS, "replicates": 20, "clustering": "spatial", **SHORT},
    "regions": {
        "designs": [("regional", signal) for signal in SIGNALS],
        "replicates": 20,
        "clustering": "regions",
        **SHORT,
    },
    **{
        f"defects_{name}": {
            "designs": DEFECT_DESIGNS,
            "replicates": 20,
            "formula": "y ~ x1 + x2",
            "clustering": name,
            "family": "t",
            **SHORT,
        }
        for name in ("regions", "spatial", "dp", "mfm")
    },
    "defects_drift": {
        "designs": DEFECT_DESIGNS,
        "replicates": 20,
        "formula": "y ~ x1 + x2",
        "clustering": "regions",
        "family": "t",
        "drift": True,
        **SHORT | {"draws": 100},
    },
    **{
        f"counts_{family}": {
            "designs": COUNT_DESIGNS,
            "replicates": 20,
            "formula": "y ~ x1 + x2",
            "clustering": "regions",
            "family": family,
            **SHORT,
        }
        for family in ("poisson", "negativebinomial")
    },
    "mfm_159": {"designs": ONE_DESIGN, "replicates": 20, "clustering": "mfm", **SHORT},
    **{
        f"{name}_1000": {
            "designs": ONE_DESIGN,
            "replicates": 20,
            "clustering": name,
            "sites": 1000,
            "draws": 400,
            "tune": 60,
            "chains": 2,
        }
        for name in ("mfm", "dp")
    },
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        path = Path(__file__).with_name(name.removesuffix("_weak") + ".jsonl")
        study = sdp.simulation.run_study(path, **STUDIES[name])
        designs = study.replicates.groupby(["layout", "signal", "defect"], sort=False)
        means = designs.mean(numeric_only=True)
        print(name, study, means.to_string(), sep="\n")
