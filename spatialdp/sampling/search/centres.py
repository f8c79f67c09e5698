"""The variances that suit a map of regions, and the `Shift` between those of two maps.

The rows' factors of precision pin the other variances far more tightly than the data do, so the
difference between two chains' averages would be mostly noise. A *centre* instead comes from one
draw, by rounds of three steps that draw nothing:

1. The spectra take their posterior means.
2. Each row's factor changes by as much as the labels change its variational mean.
3. The other variances take their mode.

Two centres that have made as many rounds differ only by what their labels change.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from spatialdp import thresholds
from spatialdp._types import Array
from spatialdp.priors.drift import Law, log_prior
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.moves.field.spectra import log_evidence, system_of_term
from spatialdp.sampling.moves.regions.toggle import collapsed
from spatialdp.sampling.scores.equations import Equations
from spatialdp.sampling.scores.jumps import regression_at, solve
from spatialdp.sampling.scores.theta import ThetaPosterior
from spatialdp.sampling.tuning.survey import Shift

_FIRST_ROUNDS, _MOST_ROUNDS, _SETTLED = 2, 4, 1.0
"""Rounds that all share, and the most that follow. Those end with one of less than so many sds."""
_MOST_EVALUATIONS, _FLAT = 20, 0.2
"""A climb to the mode ends after so many, or at that gradient in the metric of NUTS."""
_REWEIGHTINGS = 2
_MOST_REFITS, _WIDENING = 6, 1.3
"""Of a spectrum's importance sampler, whose sds are that multiple of the last estimate's."""
_STIFFER_EFFECT, _STIFFER_DRIFT = 2.0, 20.0
"""What a stiff model divides their variances by."""


class Centre(NamedTuple):
    chain: Chain
    """With all its normal unknowns, as `collapsed` gives it."""
    position: Array
    """In the straight coordinates."""
    roots: Array
    """Terms × 3 × 3: the Cholesky factors of the spectra's covariances."""
    means: Array
    """The logs of the factors' variational means."""
    rounds: int
    moved: float
    """How far the last of those took it, in sds."""


class Centres:
    """Those of a chain's own labels, and of others."""

    def __init__(self, chain: Chain) -> None:
        spectra, fields = chain.state.spectra, chain.state.fields
        self._normals = chain.rng.standard_normal(0 if fields is None else fields.size)
        """They give the fields, which at their mean would leave too little to the variances."""
        logs = chain.target.family.log_factors(chain.state.latent)
        roots = np.tile(np.eye(3), (0 if spectra is None else len(spectra), 1, 1))
        self._own = [Centre(collapsed(chain), np.empty(0), roots, np.zeros_like(logs), 0, np.inf)]
        self.own = self._own_after(_FIRST_ROUNDS)

    def of(self, labels: Array, start: Centre | None = None) -> Centre:
        centre = start or self.own
        for _ in range(_MOST_ROUNDS):
            centre = self._round(centre, labels, self._own_after(centre.rounds + 1))
            if centre.moved < _SETTLED:
                break
        return centre

    def trusting(self, rows: Array) -> Centre:
        """A start at which the rows in a mask are no outliers."""
        chain = self.own.chain
        logs = np.where(rows, 0.0, chain.family.log_factors(chain.state.latent))
        means = np.where(rows, 0.0, self.own.means)
        return self.own._replace(chain=_with_factors(chain, logs), means=means)

    def shift_to(self, new: Centre) -> Shift:
        """From the chain's own labels."""
        old = self._own_after(new.rounds)
        was, now = old.chain.state, new.chain.state
        stretches, offsets = new.roots @ np.linalg.inv(old.roots), np.empty((0, 3))
        if len(stretches):
            offsets = now.spectra - np.einsum("jab,jb->ja", stretches, was.spectra)
        return Shift(new.position - old.position, new.means - old.means, stretches, offsets)

    def _own_after(self, rounds: int) -> Centre:
        while len(self._own) <= rounds:
            last = self._own[-1]
            self._own.append(self._round(last, last.chain.state.labels))
            self._own[-2] = last._replace(chain=last.chain.without_cache())
        return self._own[rounds]

    def _round(self, old: Centre, labels: Array, own: Centre | None = None) -> Centre:
        """For other labels, `own` is the centre of the chain's own after the same round."""
        chain, roots = _with_fields(old.chain, labels, old.roots.copy(), self._normals)
        means = _mean_factors(chain, old.means)
        if own is not None:
            drawn = chain.family.log_factors(own.chain.state.latent)
            chain = _with_factors(chain, drawn + means - own.means)
        chain, position, moved = _at_the_mode(chain)
        if len(roots):
            steps = np.linalg.solve(
                roots, (chain.state.spectra - old.chain.state.spectra)[..., None]
            )
            moved = max(moved, np.abs(steps).max())
        return Centre(chain, position, roots, means, old.rounds + 1, moved)


def stiffened(chain: Chain) -> Chain:
    """With a smaller effect and drift, which may have grown to swallow a jump."""
    state, priors = replace(chain.state), chain.target.hyperparameters.priors
    prior, index = priors["sigma_w"], list(priors).index("sigma_w")
    state.theta = state.theta.copy()
    sd = prior.quantity(state.theta[index])[0] / np.sqrt(_STIFFER_EFFECT)
    state.theta[index] = prior.value(sd) if sd > prior.bounds[0] else state.theta[index]
    if state.spectra is not None:
        terms, log = len(state.spectra), np.log(_STIFFER_DRIFT) / 2
        excess = max(len(state.labels) / thresholds.STIFFER_DRIFT_SITES, 1)
        state.spectra = state.spectra - [log + np.log(excess) / 2, 0, 0]
        state.log_nuggets = state.log_nuggets - log * (np.arange(len(state.log_nuggets)) < terms)
        state.spectra, state.log_nuggets = chain.drift.inside(state.spectra, state.log_nuggets)
    return chain.at(state)


def _with_fields(chain: Chain, labels: Array, roots: Array, normals: Array) -> tuple[Chain, Array]:
    """Fit the spectra, one term after another, and then all normal unknowns."""
    equations, state = Equations(regression_at(chain), labels), replace(chain.state)
    for term in range(len(roots)):
        system = system_of_term(equations, chain.drift.sds(state.spectra), term)
        state.spectra = state.spectra.copy()
        state.spectra[term], roots[term] = _moments(
            chain.drift.laws[term], system, state.spectra[term], roots[term]
        )
    normals = np.pad(normals, (0, len(equations.system) - 1 - len(normals)))
    return chain.at(solve(chain.at(state), equations).at(state, normals)), roots


def _moments(law: Law, system: Array, mean: Array, root: Array) -> tuple[Array, Array]:
    """A spectrum's posterior mean and root, by importance sampling that adapts to them."""
    nodes = _nodes()
    for _ in range(_MOST_REFITS):
        spectra = mean + _WIDENING * nodes @ root.T
        logs = [log_prior(law, each) + log_evidence(law, system, each) for each in spectra]
        if max(logs) == -np.inf:  # The prior has narrow bounds.
            root = root / 4
            continue
        weights = special.softmax(logs + (nodes**2).sum(axis=1) / 2)
        step = weights @ spectra - mean
        gaps = spectra - mean - step
        trust = 1 - min(3 * weights @ weights, 0.7)  # A few heavy weights say little of the spread.
        covariance = trust * (gaps.T * weights) @ gaps + (1 - trust) * root @ root.T
        mean, root = mean + step, np.linalg.cholesky(covariance)
        if np.linalg.norm(np.linalg.solve(root, step)) < _SETTLED / 3:
            break
    return mean, root


@cache
def _nodes() -> Array:
    """Evenly spread standard normals, in opposite pairs."""
    half = special.ndtri(stats.qmc.Sobol(3, scramble=False).random_base2(5) + 2.0**-6)
    return np.vstack([half, -half])


def _with_factors(chain: Chain, logs: Array) -> Chain:
    family, latent = chain.family, chain.state.latent
    latent = family.reweighted(latent, logs - family.log_factors(latent))[0]
    return chain.at(replace(chain.state, latent=latent))


def _mean_factors(chain: Chain, logs: Array) -> Array:
    """Improve the logs of their means, by each row's expected squared noise.

    That is `d + 2 d² g`, for a row's variance `d` and the log density's derivative `g` in it.
    """
    for _ in range(_REWEIGHTINGS if len(logs) else 0):
        at = _with_factors(chain, logs)
        errors = at.rows.response - at.predictor(np.zeros(len(at.state.labels)))
        given = errors, np.empty((len(errors), 0)), at.factor, at.noise, None
        slopes = at.likelihood.derivatives(*given).parameters.noise
        squares = np.maximum(1 + 2 * at.noise / at.rows.row_weights * slopes, 0) / np.exp(logs)
        logs = at.family.log_mean_factors(at.state.latent, squares)
    return logs


def _at_the_mode(chain: Chain) -> tuple[Chain, Array, float]:
    """Of `ThetaPosterior`, under any surrogate. Also its position, and how far that has moved."""
    geometry, drawn = chain.tuning.geometry, ThetaPosterior(chain).auxiliary
    posterior = ThetaPosterior(chain, None if drawn is None else 0 * drawn)
    origin = geometry.straighten(posterior.start)

    def loss(move: Array) -> tuple[float, Array]:
        position = geometry.bend(origin + geometry.metric @ move)
        if (density := posterior.log_normal_density(position)) == -np.inf:
            return 1e30, np.zeros(len(move))
        gradient = geometry.pull_back(position, posterior.gradient(position))
        return -density, -gradient @ geometry.metric

    options = {"maxfun": _MOST_EVALUATIONS, "gtol": _FLAT}
    with np.errstate(all="ignore"):
        move = optimize.minimize(loss, 0 * origin, jac=True, method="L-BFGS-B", options=options).x
    straight = origin + geometry.metric @ move
    return posterior.at(geometry.bend(straight)), straight, float(np.linalg.norm(move))
