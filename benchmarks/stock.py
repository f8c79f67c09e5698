"""The paper's model in stock PyMC, with the spatial effect integrated out and automatic steps."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits

import spatialdp as sdp
from benchmarks.cases import CASES
from benchmarks.measure import cholesky_seconds, peak_megabytes


def stock_efficiency(case: str, draws: int) -> dict[str, float]:
    """One short chain. Its ESS is too small to estimate, so the cost shows only a rough size."""
    ours = sdp.ClusteredRegression(*CASES[case](), priors=sdp.Priors.paper())
    design, distance = ours.description.data.design, ours.description.covariance.distances
    x, y = design.x, design.y
    with pm.Model():
        alpha = pm.Gamma("alpha", 1, 1)
        labels = pm.Categorical(
            "labels", pm.StickBreakingWeights("weights", alpha, 49), shape=len(y)
        )
        tau_y, tau_w, tau_beta = (pm.Gamma(name, 1, 1) for name in ("tau_y", "tau_w", "tau_beta"))
        mu, phi = pm.Normal("mu", shape=x.shape[1]), pm.Uniform("phi", 0, 10)
        beta = pm.Normal("beta", mu, tau=tau_beta, shape=(50, x.shape[1]))
        local = pm.Deterministic("local", beta[labels])
        covariance = pt.exp(-distance / phi) / tau_w + np.eye(len(y)) / tau_y
        pm.MvNormal("y", (x * local).sum(axis=1), covariance, observed=y)
        with threadpool_limits(1):
            idata = pm.sample(
                draws,
                tune=draws,
                chains=1,
                random_seed=0,
                quiet=True,
                compute_convergence_checks=False,
            )
    ess = az.ess(idata, var_names=["tau_y", "tau_w", "phi", "alpha", "local"])
    worst = min(float(values.min()) for values in ess.data_vars.values())
    seconds, unit = idata["posterior"].attrs["sampling_time"], cholesky_seconds(len(y))
    return {"cost": seconds / worst / unit, "ess": worst, "cpu_s": seconds, "mb": peak_megabytes()}
