"""Hold a fit to the same model, written in plain PyMC."""

import numpy as np
import pymc as pm

from cases import mcse


def assert_same_posterior(fit, model, names):
    """The first two moments of each variable's last element, within Monte Carlo error."""
    options = {"chains": 1, "random_seed": 0, "progressbar": False}
    plain = pm.sample(900, tune=300, model=model, compute_convergence_checks=False, **options)
    for name in names:
        arrays = (found["posterior"][name].to_numpy() for found in (fit.idata, plain))
        first, second = (values.reshape(*values.shape[:2], -1)[..., -1] for values in arrays)
        for power in 1, 2:
            gap = np.mean(first**power) - np.mean(second**power)
            assert abs(gap) < 4 * np.hypot(mcse(first**power), mcse(second**power)), name
