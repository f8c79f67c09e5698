"""How well `select=True` sorts terms, what it costs, and whether contrasts cover.

Usage: python -m benchmarks.selection [recovery] [contrasts] [cost] [dublin]
"""

import sys
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import stats

import spatialdp as sdp
from benchmarks.cases import CASES, PLAIN, RECOMMENDED, available
from benchmarks.measure import cpu_seconds, isolated, show, sized
from benchmarks.prediction import SHORT
from spatialdp.sampling.runtime.processes import local_executor
from spatialdp.simulation import simulate

MAPS, SHARED, DUBLIN_SECONDS = sized(20, 2), (1.0, -0.75, 0.5), sized(300, 30)


def design(seed: int, covariates: int, sites: int | None) -> tuple[gpd.GeoDataFrame, pd.DataFrame]:
    """The data, and the true coefficients. Every pair of covariates is correlated at 0.5.

    Two have the slopes of the regional design `"two_slopes"`, three are `SHARED`, and the rest 0.
    """
    data = simulate("regional", "two_slopes", sites=sites, random_seed=seed)
    rng, names = np.random.default_rng([seed, 1]), [f"x{j + 1}" for j in range(covariates)]
    x = (rng.normal(size=(len(data), covariates)) + rng.normal(size=(len(data), 1))) / np.sqrt(2)
    beta = np.zeros_like(x)
    beta[:, :2], beta[:, 2:5] = data[["beta_x1", "beta_x2"]], SHARED
    y = (x * beta).sum(axis=1) + data["w"] + rng.normal(size=len(data))
    return data.assign(y=y, **dict(zip(names, x.T, strict=True))), pd.DataFrame(beta, columns=names)


def recovery(seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    (data, truth), found = design(seed, 12, None), {}
    formula = "y ~ " + " + ".join(truth)
    models = {
        "select": (formula, {"select": True}),
        "all clustered": (formula, {}),
        "told the truth": ("y ~ x1 + x2 + x3 + x4 + x5", {"shared": "1 + x3 + x4 + x5"}),
    }
    for name, (text, options) in models.items():
        fit = sdp.ClusteredRegression(text, data, clustering="regions", **PLAIN, **options).fit(
            **SHORT
        )
        estimates = fit.local_coefficients().reindex(columns=truth.columns, fill_value=0)
        found[f"MSE, {name}"] = ((estimates - truth) ** 2).to_numpy().mean()
        found[f"Rand index, {name}"] = sdp.rand_index(fit.partition(), data["cluster"])
        if name == "select":
            matters, varies = fit.terms().loc[truth.columns].to_numpy().T
            called = np.argmax([1 - matters, matters - varies, varies], axis=0)
            found["terms in the right class"] = np.mean(called == np.repeat([2, 1, 0], [2, 3, 7]))
            found["absent ones called present"] = np.mean(matters[5:] > 0.5)
            found["worst R-hat"] = fit.diagnostics()["r_hat"].max()
            found["contrasts that cover"] = covered(fit, truth)["covers"].mean()
    return found


def covered(fit: sdp.ClusteredFit, truth: pd.DataFrame) -> pd.DataFrame:
    """Each contrast, and whether it covers the true one.

    A cluster stands for the true cluster that most of its rows have. The true coefficients' mean
    over its rows is another yardstick, which a few misplaced rows pull towards the other clusters.
    """
    table, clusters = fit.contrasts().reset_index(), truth.groupby(fit.partition().to_numpy())
    table = table[table["term"].isin(truth.columns)]
    keys = list(table[["cluster", "minus", "term"]].itertuples(index=False))
    commonest = clusters.apply(lambda rows: rows.value_counts().index.to_frame().iloc[0])
    for name, own in ("covers", commonest), ("covers the mean", clusters.mean()):
        true = np.array([own.loc[a, term] - own.loc[b, term] for a, b, term in keys]).round(12)
        table[name] = 1.0 * ((table["lower"] <= true) & (true <= table["upper"]))
    return table


def contrasts(task: tuple[str, str, str, int]) -> pd.DataFrame:
    warnings.simplefilter("ignore")
    clustering, layout, signal, seed = task
    data = simulate(layout, signal, random_seed=seed)
    fit = sdp.ClusteredRegression(sdp.simulation.FORMULA, data, clustering=clustering, **PLAIN).fit(
        **SHORT
    )
    truth = data.filter(like="beta_").rename(columns=lambda name: name.removeprefix("beta_"))
    return covered(fit, truth).assign(clustering=clustering, layout=layout, seed=seed)


def default_fit(select: bool, draws: int) -> dict[str, float]:
    data, truth = design(0, 40, 500)
    formula = "y ~ " + " + ".join(truth)
    model = sdp.ClusteredRegression(formula, data, clustering="regions", select=select, **PLAIN)
    model.fit(2, 0, 1, progressbar=False)  # Loads the compiled code.
    began = cpu_seconds()
    fit = model.fit(draws, random_seed=1, progressbar=False)
    seconds, table = cpu_seconds() - began, fit.diagnostics()
    each = seconds / (draws + 200) * draws / table["ess_bulk"].min()
    index = sdp.rand_index(fit.partition(), data["cluster"])
    found = {"r_hat": table["r_hat"].max(), "ess": table["ess_bulk"].min(), "rand_index": index}
    return found | {"cpu_s": seconds, "cpu_s an effective draw, less tuning": each}


def dublin() -> pd.DataFrame:
    model = sdp.ClusteredRegression(*CASES["dublin"](), select=True, **RECOMMENDED)
    fit = model.fit(until="converged", max_seconds=DUBLIN_SECONDS, random_seed=1, progressbar=False)
    own = model.description.data.design
    beta, squares = np.linalg.lstsq(own.x, own.y)[:2]
    free = len(own.y) - len(beta)
    t = beta / np.sqrt(squares / free * np.linalg.inv(own.x.T @ own.x).diagonal())
    print(fit.summary())
    return fit.terms().assign(least_squares=beta, its_p_value=2 * stats.t.sf(np.abs(t), free))


def main() -> None:
    parts = sys.argv[1:] or ["recovery", "contrasts", *sized(["cost"], []), "dublin"]
    with local_executor() as pool:
        if "recovery" in parts:
            found = pd.DataFrame(pool.map(recovery, range(MAPS)))
            show("Twelve covariates", found.agg(["mean", "sem", "median"]).T)
        if "contrasts" in parts:
            cells = [
                ("regions", "regional", "weak"),
                ("dp", "random", "moderate"),
                ("dp", "none", "weak"),
            ]
            tasks = [(*cell, seed) for cell in cells for seed in range(MAPS)]
            found = pd.concat(pool.map(contrasts, tasks))
            groups = found.groupby(["clustering", "layout", "supported"])
            columns = {
                "covers": ["mean", "size"],
                "covers the mean": "mean",
                "seed": "nunique",
            }
            show("Coverage of contrasts by 95% intervals", groups.agg(columns))
    if "cost" in parts:
        runs = {
            "select": isolated(default_fit, True, sized(1000, 100)),
            "all": isolated(default_fit, False, sized(300, 30)),
        }
        show("Forty covariates on 500 sites", pd.DataFrame(runs))
    if "dublin" in parts and available("dublin"):
        show("Dublin", dublin())


if __name__ == "__main__":
    main()
