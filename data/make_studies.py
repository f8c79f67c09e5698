"""Run the studies whose results are in this folder. Finished replicates are not run again.

Usage: python data/make_studies.py [NAME ...]
"""

import sys
from pathlib import Path

import spatialdp as sdp

SHORT = {"draws": 250, "tune": 40, "chains": 1}
STUDIES = {
    "paper_priors": {"replicates": 100, "priors": sdp.Priors.paper(), **SHORT},
    "default_priors": {"replicates": 20, **SHORT},
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        study = sdp.simulation.run_study(Path(__file__).with_name(f"{name}.jsonl"), **STUDIES[name])
        print(name, study, study.table().groupby(["layout", "signal"], sort=False).mean(), sep="\n")
