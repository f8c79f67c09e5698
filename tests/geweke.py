"""Geweke's (2004) joint-distribution test, on independent replicates.

Parameters and data are drawn from the PyMC model. An update that leaves the posterior invariant
leaves their joint distribution as it was, so no function of them may change on average.
Replicates are independent, which makes the standard errors exact.
"""

import numpy as np
import pymc as pm

from spatialdp.sampling.likelihood import Likelihood


def prior_points(model, count, seed=0):
    """Draws of (PyMC point, response) from the model's own prior predictive distribution."""
    pymc = model.pymc_model
    values = []
    for variable in pymc.free_RVs:
        transform = pymc.rvs_to_transforms[variable]
        values.append(
            transform.forward(variable, *variable.owner.inputs) if transform else variable
        )
    *drawn, y = pm.draw([*values, pymc["y"]], count, random_seed=seed, mode="FAST_COMPILE")
    names = [variable.name for variable in pymc.value_vars]
    return [
        (dict(zip(names, (np.array(d[i]) for d in drawn), strict=True)), y[i]) for i in range(count)
    ]


def observe(model, y):
    """Give the sampler a new response."""
    x = np.column_stack([model._x[:, model._clustered], model._x[:, ~model._clustered]])
    working = model._scaling.response(y)
    model._target.likelihood = Likelihood(x, working, model._unit_of_row(), model._clustered.sum())


def features(target, state):
    """Functions of parameters and data. Those with heavy tails are squashed."""
    residual = target.residual(state)
    factor, noise = target.factor(state.values), target.noise(state.values)
    misfit = (
        residual.sites @ factor.solve(residual.sites) + residual.within @ residual.within / noise
    )
    found = [*state.values, *state.values**2, *state.shared, *state.shared**2, np.log(misfit)]
    if target.partition is not None:
        labels, weights = state.labels, np.exp(state.mixing.log_weights)
        deviations = np.tanh((state.beta - state.mu) ** 2 * state.tau / 4)
        assert weights[labels].all()
        found += [*state.mu, *state.mu**2, np.log(state.tau), np.log(state.tau) ** 2]
        found += [
            deviations.mean(),
            deviations[labels[0]].mean(),
            np.tanh(state.beta[labels[1], 0]),
        ]
        found += [len(set(labels)), labels[0], labels.max(), np.bincount(labels).max()]
        found += [labels[0] == labels[1], labels[2] == labels[-1], weights[labels[0]], *weights]
        for scalar in target.partition.report(state.mixing).values():
            found += [np.log(scalar), np.log(scalar) ** 2, np.log(scalar) * len(set(labels))]
    return np.array(found, dtype=float)


def largest_z(model, points, update, repeats=3):
    """The largest z-score among the changes that `update(point) -> point` makes to `features`."""
    target, changes = model._target, []
    for point, y in points:
        observe(model, y)
        before = features(target, target.read(point))
        for _ in range(repeats):
            point = update(point)
        changes.append(features(target, target.read(point)) - before)
    changes = np.array(changes)
    moved = changes.std(axis=0) > 1e-9
    assert moved.any(), "the update changed nothing"
    changes = changes[:, moved]
    return np.abs(changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(len(changes))).max()
