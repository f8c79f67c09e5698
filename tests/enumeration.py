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


def scale_draws(data, power=14, neighbors=None):
    """Prior draws of (noise variance, GP covariance, variance between clusters)."""
    cube = stats.qmc.Sobol(4, seed=0).random_base2(power)[:, :, None, None]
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
    g, q = precision @ y, np.einsum("dii->di", precision)
    joint = -0.5 * (np.linalg.slogdet(covariances)[1] + g @ y + len(y) * np.log(2 * np.pi))
    conditional = 0.5 * (np.log(q / (2 * np.pi)) - g**2 / q)
    return np.exp(np.column_stack([joint, joint[:, None] - conditional])).mean(axis=0)


def exact_posterior(data, prior, clustered, shared=(), neighbors=None, weights=1.0):
    """The law of partitions, and each row's log leave-one-out density."""
    noise, process, spread = scale_draws(data, neighbors=neighbors)
    x, z = data[list(clustered)].to_numpy(), data[list(shared)].to_numpy()
    common = noise * np.eye(len(data)) / np.asarray(weights) + process + x @ x.T + z @ z.T
    masses = {}
    for partition, probability in prior.items():
        labels = np.array(partition)[data["site"]]
        covariances = common + spread * (x @ x.T) * (labels[:, None] == labels)
        masses[partition] = probability * evidence(data["y"].to_numpy(), covariances)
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


def assert_cpo_matches(fit, expected):
    """Each row's log CPO, and the LPML, is within 4.5 standard errors."""
    inverse = np.exp(-fit.idata["log_likelihood"]["y"].to_numpy())
    relative = inverse / inverse.mean(axis=(0, 1))
    errors = np.array([mcse(relative[..., row]) for row in range(len(expected))])
    quadrature = 0.001  # Five times the spread of the reference over scrambles of its points.
    assert (np.abs(np.log(fit.cpo().to_numpy()) - expected) < 4.5 * errors + quadrature).all()
    assert abs(fit.lpml() - expected.sum()) < 4.5 * mcse(relative.sum(axis=-1)) + quadrature
