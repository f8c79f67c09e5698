"""The map of homicide in the US South, from chains that are long enough to converge.

Usage: python -m benchmarks.homicide [DRAWS]. The fit, its summary and the map go to `output/`.
"""

import os
import sys
from pathlib import Path

import spatialdp as sdp

FORMULA = "sqrt(HR90) ~ RD90 + PS90 + UE90 + DV90 + MA90"
CONTROLS = "1 + UE90 + DV90 + MA90"


def main(draws: int = 5000) -> None:
    path = Path(os.environ.get("SPATIALDP_DATA", "."), "south_homicide.gpkg")
    if not path.exists():
        print(f"Skipping homicide: {path.name} is not in SPATIALDP_DATA.")
        return
    counties = sdp.read(path)
    model = sdp.ClusteredRegression(
        FORMULA, counties, shared=CONTROLS, clustering="regions", family="t", noise="log(PO90)"
    )
    fit = model.fit(draws, random_seed=1, progressbar=False)
    Path("output").mkdir(exist_ok=True)
    fit.save("output/homicide.nc")
    Path("output/homicide.txt").write_text(str(fit.summary()), encoding="utf-8")
    fit.plot_clusters().figure.savefig("output/homicide.png")
    print(fit.summary())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
