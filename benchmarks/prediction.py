"""Cross-validated error beside other packages', and the coverage of predictive intervals.

Usage: python -m benchmarks.prediction [CASE ...]
"""

import sys
import warnings
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from scipy import stats

import spatialdp as sdp
from benchmarks import rivals
from benchmarks.cases import CASES, RECOMMENDED, Case, available
from benchmarks.measure import show, sized
from spatialdp.sampling.runtime.processes import local_executor
from spatialdp.simulation import FORMULA, simulate

FOLDS, BERLIN_SAMPLE = 5, 400
SHORT = {"draws": sized(300, 100), "tune": 60, "chains": 1, "random_seed": 0, "progressbar": False}
REAL = "london", "dublin", "glasgow", "south", "georgia", "baltimore", "berlin", "housing"
NOISE = {"south": "log(PO90)", "georgia": "log(TotPop90)"}
"""Where rows are rates over a known population."""
REMEDIED = {
    "london+log": "log(PURCHASE) ~ FLOORSZ + PROF",
    "berlin+square": "y ~ review_sco + accommodat + I(accommodat**2) + bathrooms",
}
"""Formulas that follow a remedy of `checks()`. Every method gets them."""


def case_of(name: str) -> Case:
    case = name.partition("+")[0]
    formula, data = CASES[case]()
    if case == "berlin":
        data = data.sample(BERLIN_SAMPLE, random_state=0)
    return REMEDIED.get(name, formula).replace("~ 0 + ", "~ "), data  # All get an intercept.


def our_scores(model: sdp.ClusteredRegression, pool: Executor) -> pd.DataFrame:
    """Each row's fold and held-out scores."""
    warnings.simplefilter("ignore", sdp.FitWarning)  # One short chain never converges.
    found = sdp.cross_validate({"ours": model}, FOLDS, executor=pool, return_rows=True, **SHORT)
    return found[1].reset_index(drop=True)


def rivals_scores(name: str, held: np.ndarray) -> pd.DataFrame:
    """For each held-out row, each rival's error and, if it gives a distribution, its CRPS."""
    warnings.simplefilter("ignore")
    formula, data = case_of(name)
    design, xy = sdp.LinearRegression(formula, data).description.data.design, rivals.planar(data)
    z = stats.zscore(design.x[:, 1:])
    x, y, unit = np.c_[design.x[:, 0], z], design.y, design.y.std()

    means = {"least squares": x[held] @ np.linalg.lstsq(x[~held], y[~held])[0]}
    gwr = rivals.gwr(xy[~held], y[~held], z[~held])
    means["GWR"] = gwr.predict(xy[held], z[held]).predictions[:, 0]
    process = rivals.gaussian_process(xy[~held], y[~held] / unit, x[~held])
    found = process.predict(gp_coords_pred=xy[held], X_pred=x[held], predict_var=True)
    means["GPBoost"] = unit * found["mu"]
    crps = {"GPBoost": unit * normal_crps(y[held] / unit - found["mu"], np.sqrt(found["var"]))}
    errors = pd.DataFrame(means).sub(y[held], axis=0)
    scores = pd.concat({"error": errors, "crps": pd.DataFrame(crps)}, axis=1)
    return scores.set_axis(np.flatnonzero(held))


def normal_crps(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    z = error / sd
    return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def coverage(seed: int) -> float:
    """Fit 159 scattered sites, and predict 500 others."""
    warnings.simplefilter("ignore")
    signal = ("weak", "moderate", "strong")[seed % 3]
    data = simulate("regional", signal, sites=659, random_seed=seed)
    found = (
        sdp.ClusteredRegression(FORMULA, data[:159], **RECOMMENDED).fit(**SHORT).predict(data[159:])
    )
    return float(data["y"][159:].between(found["lower"], found["upper"]).mean())


def main() -> None:
    with local_executor() as pool:
        for case in sys.argv[1:] or sized([*REAL, *REMEDIED], ["georgia", "baltimore"]):
            if not available(case.partition("+")[0]):
                continue
            noise = NOISE.get(case.partition("+")[0])
            ours = our_scores(
                sdp.ClusteredRegression(*case_of(case), noise=noise, **RECOMMENDED), pool
            )
            folds = [(ours["fold"] == fold + 1).to_numpy() for fold in range(FOLDS)]
            scores = pd.concat(pool.map(rivals_scores, [case] * FOLDS, folds))
            crps = scores["crps"].assign(ours=ours["crps"])
            squares = scores["error"].assign(ours=ours["mean"] - ours["y"]) ** 2
            gap = (crps["ours"] - crps["GPBoost"]) / crps["GPBoost"].mean()
            table = {"RMSE": squares.mean() ** 0.5, "CRPS": crps.mean()}
            table["worst row's share"] = squares.max() / squares.sum()
            title = f"{case}: our CRPS is {gap.mean():+.1%} ± {gap.sem():.1%} from GPBoost's"
            gap = (squares["ours"] - squares["GWR"]) / squares["GWR"].mean()
            title += f", and our MSE {gap.mean():+.1%} ± {gap.sem():.1%} from GWR's"
            show(title, pd.DataFrame(table).T)
        if not sys.argv[1:]:
            covered = pd.Series(list(pool.map(coverage, range(sized(18, 4)))))
            print(f"95% intervals cover {covered.mean():.3f} (standard error {covered.sem():.3f}).")


if __name__ == "__main__":
    main()
