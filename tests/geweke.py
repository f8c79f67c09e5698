"""Geweke's (2004) joint-distribution test, on independent replicates.

Parameters and data are drawn from the PyMC model. An update that leaves the posterior invariant
leaves their joint distribution as it was, so no function of them may change on average.
Replicates are independent, which makes the standard errors exact.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm

from spatialdp.priors.calibration import Calibration
from spatialdp.sampling.moves.regression.coefficients import draw_empty_components
from spatialdp.sampling.pymc.adapter import restore, snapshot
from spatialdp.sampling.pymc.steps import compound_step

LIMIT = 4.5  # For some 2,000 z-scores in all, a false alarm in about one run of seventy.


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


@cache
def chain_of(model):
    """The model's one chain in these tests, with a snapshot of all its tuning but the geometry."""
    start = model._sampler.starts(np.random.SeedSequence(0), 1)[0]
    chain = model._sampler.chain(start, np.random.default_rng(0), tune=120)
    untuned = snapshot(chain.tuning)
    del untuned["geometry"]
    return chain, untuned


def observe(model, y):
    """Give the chain a new response. A surrogate then follows the data, and not the state."""
    family, (chain, untuned) = model.description.family, chain_of(model)
    data = replace(family.data, design=replace(family.data.design, y=y.astype(float)))
    family = type(family)(data, Calibration(family.scaling, family.priors))
    chain.target, chain.point = replace(chain.target, family=family), None
    restore(chain.tuning, untuned)
    return chain


def step_of(model):
    return compound_step(chain_of(model)[0], conjugate=True, target_accept=0.8, report=None)


def prepared(model, count=1500):
    """The model, draws from its prior, and its compound step after some tuning."""
    points, step = prior_points(model, count), step_of(model)
    nuts, *added, gibbs = step.methods
    nuts.rng, gibbs.rng = np.random.default_rng(0).spawn(2)
    for each in added:
        each.set_rng(np.random.default_rng(3))
    nuts.potential.set_rng(np.random.default_rng(1))
    point = points[0][0]
    observe(model, points[0][1])
    for _ in range(120):
        point = step.step(point)[0]
    step.stop_tuning()
    return model, points, step


def features(chain, point):
    """Functions of parameters and data. Those with heavy tails are squashed."""
    chain = chain.at(chain.target.read(point))
    target, state, residual = chain.target, chain.state, chain.residual()
    factor, noise = chain.factor, chain.noise
    misfit = (
        residual.sites @ factor.solve(residual.sites) + residual.within @ residual.within / noise
    )
    found = [*state.theta, *state.theta**2, np.log(misfit)]
    if state.selection is not None:  # The arrays of the terms in use change their lengths.
        point, every = target.write(state), target.every_coefficient(state)[state.labels[0]]
        found += [*(point["term_state"] > 0), *(point["term_state"] > 1), *np.tanh(every) ** 2]
        states, rates = point["term_state"][-2:], state.selection.rates
        found += [*rates, (rates[0] - 0.5) * np.sum((states > 0) - 0.5)]
        found.append(
            (rates[-1] - 0.5) * np.sum((point["term_state"] - 1.5)[point["term_state"] > 0])
        )
        mu, departures = point["mu_scaled"], point.get("departure_scaled", np.zeros((1, 0)))
        precision = np.exp([point.get("sigma_beta_precision_log__", 0.0)])
        base = state.base._replace(mu=mu[: departures.shape[1]], precision=precision)
        beta, shared = base.mu + departures / np.sqrt(precision), mu[departures.shape[1] :]
    else:
        beta, shared, base, _ = target.join(state).coefficients
    found += [*shared, *shared**2]
    if target.linked:
        family, predictor = target.family, chain.predictor(state.effect)
        at = family.data.observations, family.scaling.y_shift + predictor
        left = family.residuals(*at, family.report(state.latent))
        misfit = 1 + left @ left
        found += [np.log(misfit), np.arcsinh(left.sum()), np.tanh(left[0]), predictor[-1]]
        if target.has_effect:
            innovations = factor.conditionals(state.effect).innovations
            found += [innovations @ innovations, innovations[0], innovations[-1] ** 2]
    for values in (state.latent | state.extension).values():
        found += [values.mean(), (values**2).mean(), values.flat[0], values.mean() * np.log(misfit)]
    if state.serial is not None:
        found += [chain.rho, chain.rho**2, chain.rho * state.theta[0], chain.rho * np.log(misfit)]
    if target.drift is not None:
        spectra, term = state.spectra, np.arcsinh(target.drift.term(state.fields))
        normals = state.fields / target.drift.sds(spectra)
        found += [*spectra.ravel(), *np.exp(spectra[:, 0]), *(spectra[:, 1:] ** 2).ravel()]
        found += [*(normals**2).mean(axis=1), *normals[:, 0] ** 2, term[0], term @ term]
        left = np.tanh(residual.sites)[target.design.site_of_row]
        found += [term @ left, spectra[0, 0] * np.log(misfit), spectra[:, 0].prod()]
        logs, own = state.log_nuggets, state.own_slopes
        term = np.arcsinh(target.drift.by_row(own))
        found += [*logs, *np.exp(logs), *((own * np.exp(-logs)) ** 2).mean(axis=0), term @ left]
    if target.known is not None:
        found += [*base.mu**2, np.log(base.precision[0]), *np.tanh(beta - base.mu).ravel() ** 2]
    if target.partition is not None:
        labels, weights = state.labels, np.exp(state.partition.log_weights)
        deviations = np.tanh((beta - base.mu) ** 2 * base.precision[0] / 4)
        assert weights[labels].all()
        found += [
            *base.mu,
            *base.mu**2,
            np.log(base.precision[0]),
            np.log(base.precision[0]) ** 2,
        ]
        found += [
            deviations.mean(),
            deviations[labels[0]].mean(),
            np.tanh(beta[labels[1], 0]),
        ]
        found += [len(set(labels)), labels[0], labels.max(), np.bincount(labels).max()]
        found += [labels[0] == labels[1], labels[2] == labels[-1], weights[labels[0]], *weights]
        for scalar in target.partition.report(state.partition).values():
            found += [np.log(scalar), np.log(scalar) ** 2, np.log(scalar) * len(set(labels))]
    return np.array(found, dtype=float)


def largest_z(model, points, update, repeats=3):
    """The largest z-score among the changes that `update(point) -> point` makes to `features`."""
    changes = []
    for point, y in points:
        chain = observe(model, y)
        before = features(chain, point)
        for _ in range(repeats):
            point = update(point)
        changes.append(features(chain, point) - before)
    changes = np.array(changes)
    moved = changes.std(axis=0) > 1e-9
    assert moved.any(), "the update changed nothing"
    changes = changes[:, moved]
    return np.abs(changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(len(changes))).max()


def z_of_the_step(case, repeats=1):
    """Of whole draws. A second one also tests what the first leaves in the caches."""
    model, points, step = case
    return largest_z(model, points, lambda point: step.step(point)[0], repeats)


def z_of_a_move(case, move, repeats=3, refresh=True):
    """Of `move(chain)`. With `refresh`, the weights and the empty components are drawn after it."""
    model, points = case[:2]
    chain, rng = chain_of(model)[0], np.random.default_rng(2)

    def update(point):
        chain.enter(point, rng)
        move(chain)
        if refresh and chain.target.partition is not None:
            state, prior = chain.state, chain.partition
            counts = prior.counts(state.labels, state.partition, rng)
            state.relabel(prior.update(counts, state.partition, rng))
            draw_empty_components(chain)
        return chain.target.write(chain.state)

    return largest_z(model, points, update, repeats)
