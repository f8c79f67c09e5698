"""The map of homicide in the US South, from chains that are long enough to converge.

Usage: python -m benchmarks.homicide [DRAWS]. The fit, its summary and the map go to `output/`.
"""

import sys
from pathlib import Path

import spatialdp as sdp
from benchmarks.cases import CASES, RECOMMENDED, available
from benchmarks.measure import sized

DRAWS = sized(5000, 100)
CONTROLS = "1 + UE90 + DV90 + MA90"


def main(draws: int = DRAWS) -> None:
    if not available("south_counties"):
        return
    model = sdp.ClusteredRegression(
        *CASES["south_counties"](), shared=CONTROLS, noise="log(PO90)", **RECOMMENDED
    )
    fit = model.fit(draws, random_seed=1, progressbar=False)
    Path("output").mkdir(exist_ok=True)
    fit.save("output/homicide.nc")
    Path("output/homicide.txt").write_text(str(fit.summary()), encoding="utf-8")
    fit.plot_clusters().figure.savefig("output/homicide.png")
    print(fit.summary())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
