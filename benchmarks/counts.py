"""Counts and yes-or-no outcomes: agreement with other programs, cost, and held-out scores.

Usage: python -m benchmarks.counts [agreement] [cost] [scores] [CASE ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import spatialdp as sdp
from benchmarks import rivals
from benchmarks.cases import CASES, COUNTS, PLAIN, available
from benchmarks.measure import DRAWS, cpu_seconds, isolated, peak_megabytes, show, sized
from benchmarks.prediction import FOLDS, our_scores
from spatialdp.sampling.runtime.processes import local_executor


def columns_of(case: str) -> tuple[np.ndarray, ...]:
    """The coordinates, the response, the design and the log exposure."""
    formula, data = CASES[case]()
    own = sdp.SpatialRegression(formula, data, **COUNTS[case]).description.data
    return rivals.planar(data), own.design.y, own.design.x, np.log(own.observations.size)


def agreement(case: str) -> pd.DataFrame:
    """Our posterior beside GPBoost's estimates, which maximise Laplace's approximation."""
    warnings.simplefilter("ignore")
    model = sdp.SpatialRegression(*CASES[case](), **COUNTS[case])
    fit = model.fit(DRAWS, cores=1, random_seed=1, progressbar=False)
    draws, table = fit.idata["posterior"], fit.coefficients()[["mean", "sd"]]
    for name in "sigma_w", "phi":
        table.loc[f"log({name})"] = (
            float(np.log(draws[name]).mean()),
            float(np.log(draws[name]).std()),
        )
    process = rivals.linked_process(model.family, *columns_of(case))
    variance, reach = np.ravel(process.get_cov_pars())
    table["GPBoost"] = [*np.ravel(process.get_coef()), np.log(variance) / 2, np.log(reach)]
    table["gap in sds"] = (table["GPBoost"] - table["mean"]) / table["sd"]
    table.attrs = {
        "r_hat": fit.diagnostics()["r_hat"].max(),
        "ess": fit.diagnostics()["ess_bulk"].min(),
    }
    return table


def default_fit(case: str, normal: bool) -> dict[str, float]:
    """The `normal` response is the log of the crude rate, or a 0 or 1 plus noise."""
    (formula, data), options = CASES[case](), COUNTS[case]
    if normal:
        _, y, _, offset = columns_of(case)
        noisy = y + np.random.default_rng(0).normal(scale=0.5, size=len(y))
        data = data.assign(normal=np.log(y + 0.5) - offset if "exposure" in options else noisy)
        formula, options = "normal ~" + formula.partition("~")[2], {"site": options.get("site")}
    model = sdp.ClusteredRegression(formula, data, **PLAIN | options)
    model.fit(2, 0, 1, progressbar=False)  # Loads the compiled code.
    began = cpu_seconds()
    fit = model.fit(DRAWS, random_seed=1, progressbar=False)
    seconds, table = cpu_seconds() - began, fit.diagnostics()
    ess = table["ess_bulk"].min()
    return {"r_hat": table["r_hat"].max(), "ess": ess, "cpu_s": seconds, "mb": peak_megabytes()}


def rivals_scores(case: str, held: np.ndarray) -> pd.DataFrame:
    """Each rival's log probability of each held-out row."""
    warnings.simplefilter("ignore")
    model, (xy, y, x, offset) = (
        sdp.SpatialRegression(*CASES[case](), **COUNTS[case]),
        columns_of(case),
    )
    family, rows = model.description.family, model.description.data.observations.take(held)
    known = model.family, xy[~held], y[~held], x[~held], offset[~held]
    found = rivals.linked_process(*known).predict(
        gp_coords_pred=xy[held],
        X_pred=x[held],
        predict_var=True,
        predict_response=False,
        offset=offset[~held],
        offset_pred=np.zeros(held.sum()),
    )
    scores = {"GPBoost": family.log_density(rows, found["mu"], found["var"], {})}
    local = rivals.linked_gwr(*known, xy[held])
    scores["GWR"] = family.log_density(rows, (local * x[held]).sum(axis=1), 0.0, {})
    return pd.DataFrame(scores, np.flatnonzero(held))


def main() -> None:
    parts = {"agreement", "cost", "scores"}
    parts, cases = (
        parts & {*sys.argv} or parts,
        available(*([c for c in COUNTS if c in sys.argv] or sized(COUNTS, ["north_carolina"]))),
    )
    if "cost" in parts:
        for case in cases:
            table = pd.DataFrame([isolated(default_fit, case, normal) for normal in (False, True)])
            cost = table["cpu_s"] / table["ess"]
            title = f"{case}: an effective draw costs {cost[0] / cost[1]:.1f} times a normal one's"
            show(title, table.set_axis([COUNTS[case]["family"], "gaussian"]))
    with local_executor() as pool:
        for case, table in zip(
            cases, pool.map(agreement, cases * ("agreement" in parts)), strict=False
        ):
            show("{}: R-hat {r_hat:.3f}, ESS {ess:.0f}".format(case, **table.attrs), table)
        for case in cases * ("scores" in parts):
            model = sdp.ClusteredRegression(
                *CASES[case](), clustering="regions", drift=False, **COUNTS[case]
            )
            ours = our_scores(model, pool)
            folds = [(ours["fold"] == fold + 1).to_numpy() for fold in range(FOLDS)]
            scores = pd.concat(pool.map(rivals_scores, [case] * FOLDS, folds)).sort_index()
            scores["ours"] = ours["log_score"]
            lead = scores.rsub(scores["ours"], axis=0)
            table = {"log score": scores.mean(), "our lead": lead.mean(), "its error": lead.sem()}
            show(case, pd.DataFrame(table).T)


if __name__ == "__main__":
    main()
