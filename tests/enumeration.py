"""The exact posterior on a few sites under the paper's priors, written without the package.

Partitions are enumerated, coefficients and the spatial effect integrated in closed form, and the
four scale parameters by quasi-Monte Carlo over their priors.
"""

from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import betaln

from cases import mcse


def key(labels):
    return tuple(pd.factorize(np.asarray(labels))[0].tolist())


def over_partitions(sites, size, probability):
    """Sum a law of labels over those that give the same partition."""
    law = defaultdict(float)
    for labels in product(range(size), repeat=sites):
        law[key(labels)] += probability(np.array(labels))
    return dict(law)


def stick_moment(counts, alpha):
    """E[prod(weights ** counts)] under truncated stick-breaking, for each alpha."""
    later = counts[::-1].cumsum()[::-1][1:, None]
    return np.exp((betaln(1 + counts[:-1, None], alpha + later) - betaln(1, alpha)).sum(axis=0))


def stick_breaking_law(sites, size, alpha_prior=stats.expon):
    alpha = alpha_prior.ppf((np.arange(2000) + 0.5) / 2000)
    return over_partitions(
        sites, size, lambda z: stick_moment(np.bincount(z, minlength=size), alpha).mean()
    )


def scale_draws(data, power=14, neighbors=None, cube=None):
    """Prior draws of (noise variance, GP covariance, variance between clusters)."""
    cube = stats.qmc.Sobol(4, seed=0).random_base2(power) if cube is None else cube
    cube = cube[:, :, None, None]
    noise, amplitude, spread = (1 / stats.expon.ppf(cube[:, j]) for j in range(3))
    distance = cdist(data[["u", "v"]], data[["u", "v"]])
    correlation = np.exp(-distance / (10 * distance.max() * cube[:, 3]))
    if neighbors is not None:
        correlation = vecchia(correlation, neighbors)
    return noise, amplitude * correlation, spread


def vecchia(correlations, neighbors):
    """The correlations that follow if each site depends only on its own `neighbors`."""
    whitening = np.zeros_like(correlations)
    for site, near in enumerate(neighbors):
        members = [*near[near >= 0], site]
        last = np.linalg.inv(correlations[:, members][:, :, members])[:, -1]
        whitening[:, site, members] = last / np.sqrt(last[:, -1:])
    return np.linalg.inv(whitening.transpose(0, 2, 1) @ whitening)


def evidence(y, covariances):
    """The mean over covariances of N(y; 0, S), then the same without each row in turn."""
    precision = np.linalg.inv(covariances)
    g, q = (precision @ y[..., None])[..., 0], np.einsum("dii->di", precision)
    joint = -0.5 * (np.linalg.slogdet(2 * np.pi * covariances)[1] + (g * y).sum(axis=1))
    conditional = 0.5 * (np.log(q / (2 * np.pi)) - g**2 / q)
    return np.exp(np.column_stack([joint, joint[:, None] - conditional])).mean(axis=0)


def exact_posterior(data, prior, clustered, shared=(), neighbors=None, weights=1.0):
    """The law of partitions, and each row's log leave-one-out density."""
    noise, process, spread = scale_draws(data, neighbors=neighbors)
    z = data[list(shared)].to_numpy()
    common = noise * np.eye(len(data)) / np.asarray(weights) + process + z @ z.T
    return _enumerated(data, prior, clustered, data["y"].to_numpy(), common, spread)


def exact_posterior_of_t(data, prior, clustered, sigma_y, least_nu=2, seed=0):
    """The same under Student's t noise whose scale has the prior `sigma_y`.

    `nu` and `tails` join the points.
    """
    cube = stats.qmc.Sobol(5 + len(data), seed=seed).random_base2(15)
    _, process, spread = scale_draws(data, cube=cube)
    nu = least_nu + stats.gamma.ppf(cube[:, 4:5], 2, scale=10)
    variances = sigma_y.ppf(cube[:, :1]) ** 2 / stats.gamma.ppf(cube[:, 5:], nu / 2, scale=2 / nu)
    common = variances[:, None] * np.eye(len(data)) + process
    return _enumerated(data, prior, clustered, data["y"].to_numpy(), common, spread)


def exact_posterior_of_counts(data, prior, clustered, seed=0):
    """The same for Poisson counts `y`, none of them 0, with exposures `n`.

    As a function of its log rate, a count's probability is a log-gamma density divided by `y`. So
    the log rates join the points, drawn from those densities.
    """
    cube, y = stats.qmc.Sobol(4 + len(data), seed=seed).random_base2(15), data["y"].to_numpy()
    _, process, spread = scale_draws(data, cube=cube)
    log_rates = np.log(stats.gamma.ppf(cube[:, 4:], y) / data["n"].to_numpy())
    law, log_cpo = _enumerated(data, prior, clustered, log_rates, process, spread)
    return law, log_cpo - np.log(y)


def _enumerated(data, prior, clustered, y, common, spread):
    x, masses = data[list(clustered)].to_numpy(), {}
    for partition, probability in prior.items():
        labels = np.array(partition)[data["site"]]
        covariances = common + (x @ x.T) * (1 + spread * (labels[:, None] == labels))
        masses[partition] = probability * evidence(y, covariances)
    total = sum(masses.values())
    return {p: mass[0] / total[0] for p, mass in masses.items()}, np.log(total[0] / total[1:])


def assert_partitions_match(fit, law):
    """Each partition's frequency, and each cluster count's, is within 4.5 standard errors."""
    labels = fit.idata["posterior"]["labels"].to_numpy()
    number = {partition: i for i, partition in enumerate(law)}
    seen = np.array([[number[key(draw)] for draw in chain] for chain in labels])
    events = [[p] for p in law] + [[p for p in law if max(p) == k] for k in range(labels.shape[2])]
    for event in events:
        hits, expected = np.isin(seen, [number[p] for p in event]), sum(law[p] for p in event)
        error = max(mcse(hits), np.sqrt(expected * (1 - expected) / hits.size), 1 / hits.size)
        assert abs(hits.mean() - expected) < 4.5 * error, (event, hits.mean(), expected)


def assert_cpo_matches(fit, expected, quadrature=0.001):
    """Each row's log CPO, and the LPML, is within 4.5 standard errors.

    `quadrature` is five times the spread of the reference over scrambles of its points.
    """
    inverse = np.exp(-fit.idata["log_likelihood"]["y"].to_numpy())
    relative = inverse / inverse.mean(axis=(0, 1))
    errors = np.array([mcse(relative[..., row]) for row in range(len(expected))])
    assert (np.abs(np.log(fit.cpo().to_numpy()) - expected) < 4.5 * errors + quadrature).all()
    assert abs(fit.lpml() - expected.sum()) < 4.5 * mcse(relative.sum(axis=-1)) + quadrature
