"""Cross-validated error beside least squares and GWR, and the coverage of predictive intervals."""

import warnings

import numpy as np
import pandas as pd

import spatialdp as sdp
from benchmarks import rivals
from benchmarks.cases import CASES, available
from benchmarks.measure import show
from spatialdp.sampling.processes import local_executor
from spatialdp.simulation import FORMULA, simulate

FOLDS, BERLIN_SAMPLE = 5, 400
SHORT = {"draws": 150, "tune": 50, "chains": 1, "random_seed": 0, "progressbar": False}


def fold_errors(case: str, fold: int) -> pd.DataFrame:
    """Each method's errors on one fold."""
    warnings.simplefilter("ignore")
    formula, data = CASES[case]()
    if case == "berlin":
        data = data.sample(BERLIN_SAMPLE, random_state=0)
    formula = formula.replace("0 + ", "")  # Every method gets an intercept.
    held = np.random.default_rng(0).permutation(len(data)) % FOLDS == fold
    design, xy = sdp.LinearRegression(formula, data).description.data.design, rivals.planar(data)
    x, y = design.x, design.y
    predictions = {"least squares": x[held] @ np.linalg.lstsq(x[~held], y[~held])[0]}
    z = (x[:, 1:] - x[:, 1:].mean(axis=0)) / x[:, 1:].std(axis=0)
    gwr = rivals.gwr(xy[~held], y[~held], z[~held])
    predictions["GWR"] = gwr.predict(xy[held], z[held]).predictions[:, 0]
    models = {
        f"clustered, {name}": sdp.ClusteredRegression(formula, data[~held], clustering=name)
        for name in ("dp", "spatial")
    }
    for name, model in models.items():
        predictions[name] = model.fit(**SHORT).predict(data[held])["mean"].to_numpy()
    return pd.DataFrame(predictions).sub(y[held], axis=0)


def coverage(seed: int) -> float:
    """Fit 159 scattered sites, and predict 500 others."""
    warnings.simplefilter("ignore")
    signal = ("weak", "moderate", "strong")[seed % 3]
    data = simulate("regional", signal, sites=659, random_seed=seed)
    found = sdp.ClusteredRegression(FORMULA, data[:159]).fit(**SHORT).predict(data[159:])
    return float(data["y"][159:].between(found["lower"], found["upper"]).mean())


def main() -> None:
    rows = {}
    with local_executor() as pool:
        for case in available("georgia", "berlin", "housing"):
            errors = pd.concat(pool.map(fold_errors, [case] * FOLDS, range(FOLDS)))
            rows[case, "root mean square"] = (errors**2).mean() ** 0.5
            rows[case, "mean absolute"] = errors.abs().mean()
            rows[case, "share of the worst row"] = (errors**2).max() / (errors**2).sum()
        covered = pd.Series(list(pool.map(coverage, range(18))))
    show(f"Errors in {FOLDS}-fold cross-validation", pd.DataFrame(rows).T)
    print(f"95% intervals cover {covered.mean():.3f} (standard error {covered.sem():.3f}).")


if __name__ == "__main__":
    main()
