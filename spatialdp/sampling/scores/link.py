"""One site, patch or cluster given all others, by the true likelihood of a family with a link.

Were the effect held, a site with large counts could never change its label. So it moves by

    -share * (change in the site's mean regression),      share = v / (v + noise),

where `v` is its prior variance given all other sites, and `noise` the surrogate's. That is how its
conditional mean would move under the surrogate, and as a shift it has no Jacobian.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import inlined, inner, method
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Effect, add_innovations, effect_given_others, move_effect
from spatialdp.families.canonical import Counts, derivatives, log_likelihood
from spatialdp.sampling.algebra import dot, draw_step, factorise
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.mixture import Mixture, start_system


class Link(NamedTuple):
    """The rows are in the order of their sites. Site `s` has `start[s]:start[s + 1]`."""

    x: Array
    """The clustered terms. The shared ones are in the `shift` of the `counts`."""
    counts: Counts
    start: Array
    means: Array
    weights: Array
    """For each site, the surrogate's weighted means of all terms, and its total weight."""
    guide: Array
    """Sites × clustered terms: `share` times those means."""
    effect: Effect
    scale: Array
    """One number, which multiplies the effect's prior covariance."""
    spare: Array
    systems: Array
    moved: Array
    """Working memory: 1 × p coefficients; a cluster's prior, present and proposed systems; and
    p × innovations, how those of the effect move with each of its coefficients."""

    @method
    def weigh(self, site: int, mixture: Mixture, listed: int, rng: Generator) -> float:
        """A new cluster comes from the base measure, or is the site's own (Neal's algorithm 8)."""
        beta, base, label, spare = mixture.beta, mixture.base, mixture.labels[site], self.spare
        for a in range(base.mu.size):
            drawn = base.mu[a] + rng.standard_normal() / math.sqrt(base.precision[a])
            spare[0, a] = drawn if mixture.counts[label] else beta[label, a]
        own, expected = dot(self.guide, site, beta, label), effect_given_others(self.effect, site)
        for option in range(listed + 1):
            source, k = (beta, mixture.components[option]) if option < listed else (spare, 0)
            change = own - dot(self.guide, site, source, k)
            mixture.odds[option] += _log_fit(self, site, source, k, change, expected)
        return own

    @method
    def place(self, site: int, seen: float, mixture: Mixture, born: bool, rng: Generator) -> None:
        for a in range(self.spare.size if born else 0):
            mixture.beta[mixture.labels[site], a] = self.spare[0, a]
        change = seen - dot(self.guide, site, mixture.beta, mixture.labels[site])
        if change != 0:
            move_effect(self.effect, site, change)

    @method
    def relabel(
        self, mixture: Mixture, sites: Array, new: Array, least: float, rng: Generator
    ) -> bool:
        """Given the coefficients. It refuses to found a cluster, or to empty one."""
        old, beta, counts, gain = mixture.labels, mixture.beta, mixture.counts, 0.0
        for site in sites:
            if counts[new[site]] == 0:
                return False
        for site in sites:
            expected = effect_given_others(self.effect, site)
            gain -= _log_fit(self, site, beta, old[site], 0.0, expected)
            change = dot(self.guide, site, beta, old[site]) - dot(self.guide, site, beta, new[site])
            gain += _log_fit(self, site, beta, new[site], change, expected)
            _shift(self, counts, site, old[site], new[site], change)
        for site in sites:
            gain = gain if counts[old[site]] else -np.inf
        for site in sites[: 0 if gain > least else sites.size]:
            change = dot(self.guide, site, beta, new[site]) - dot(self.guide, site, beta, old[site])
            _shift(self, counts, site, new[site], old[site], change)
        return gain > least

    @method
    def move_cluster(self, k: int, members: Array, mixture: Mixture, rng: Generator) -> bool:
        """Propose a Newton step of random length, with its noise (Gamerman 1997).

        A short one serves where the density is far from normal, and a long one overrelaxes.
        """
        prior, now, then = self.systems[0], self.systems[1], self.systems[2]
        step, p, innovations = self.spare, self.spare.size, self.effect.innovations
        start_system(prior, mixture.base, mixture.beta[k])
        for a in range(p):  # The effect's log prior is `-|innovations|² / (2 scale)`.
            step[0, a] = 0.0
            for i in range(innovations.size):
                self.moved[a, i] = 0.0
            for site in members:
                add_innovations(self.effect, site, -self.guide[site, a], self.moved[a])
            for i in range(innovations.size):
                prior[p, a] -= self.moved[a, i] * innovations[i] / self.scale[0]
            for b in range(a + 1):
                prior[a, b] += dot(self.moved, a, self.moved, b) / self.scale[0]
        length = 1e-3 + 1.7 * math.sqrt(rng.random())
        gain = -_expand(self, members, mixture.beta, k, now)
        draw_step(now, length, step[0], rng)
        gain += _expand(self, members, mixture.beta, k, then)
        gain += _log_proposal(then, step[0], -1.0, length)
        gain -= _log_proposal(now, step[0], 1.0, length)
        if not -rng.standard_exponential() < gain:
            return False
        for site in members:
            self.effect.values[site] -= dot(self.guide, site, step, 0)
        for a in range(p):
            mixture.beta[k, a] += step[0, a]
            for i in range(innovations.size):
                innovations[i] += step[0, a] * self.moved[a, i]
        return True

    @method
    def sum_of_squares(self, mixture: Mixture) -> tuple[float, int]:
        squares = 0.0
        for innovation in self.effect.innovations:
            squares += innovation**2
        return squares, mixture.labels.size

    @method
    def set_scale(self, scale: float) -> None:
        self.scale[0] = scale
        for site in range(self.weights.size):
            signal = scale * self.effect.variance[site] * self.weights[site]
            for a in range(self.guide.shape[1]):
                self.guide[site, a] = signal / (1 + signal) * self.means[site, a]


def link_score(chain: Chain) -> Link:
    """This gives the state a copy of its effect, which the score changes in place."""
    (x, p, _), state, likelihood = chain.design, chain.state, chain.likelihood
    state.effect, order = state.effect.copy(), likelihood.order
    effect = chain.explicit_factor.conditionals(state.effect)
    counts = chain.counts._replace(shift=chain.counts.shift + x[:, p:] @ state.shared)
    signal = (effect.variance * likelihood.site_weights)[:, None]
    rows = np.ascontiguousarray(x[order, :p]), counts.take(order), likelihood.first
    guide = signal / (1 + signal) * likelihood.means[:, :p]
    memory = np.empty((1, p)), np.empty((3, p + 1, p)), np.empty((p, effect.innovations.size))
    return Link(
        *rows, likelihood.means, likelihood.site_weights, guide, effect, np.ones(1), *memory
    )


@inlined
def _log_fit(score: Link, site: int, beta: Array, k: int, change: float, expected: float) -> float:
    """The log density of a site's rows under `beta[k]`, and of its effect after a `change`.

    `expected` is the change that would put the effect at its prior mean given the others.
    """
    total = -((change - expected) ** 2) / (2 * score.scale[0] * score.effect.variance[site])
    effect = score.effect.values[site] + change
    for row in range(score.start[site], score.start[site + 1]):
        total += log_likelihood(score.counts, row, dot(score.x, row, beta, k) + effect)
    return total


@inlined
def _shift(score: Link, counts: Array, site: int, old: int, new: int, change: float) -> None:
    move_effect(score.effect, site, change)
    counts[old], counts[new] = counts[old] - 1, counts[new] + 1


@inner
def _expand(score: Link, members: Array, beta: Array, k: int, system: Array) -> float:
    """The log density after the step in `spare`. It leaves the factorised system there."""
    prior, step, guide, p = score.systems[0], score.spare, score.guide, len(score.moved)
    log_density = 0.0
    for a in range(p):
        system[p, a] = prior[p, a]
        for b in range(p):
            system[a, b] = prior[max(a, b), min(a, b)]
            system[p, a] -= system[a, b] * step[0, b]
        log_density += step[0, a] * (prior[p, a] + system[p, a]) / 2
    for site in members:
        effect = score.effect.values[site] - dot(guide, site, step, 0)
        for row in range(score.start[site], score.start[site + 1]):
            predictor = dot(score.x, row, beta, k) + dot(score.x, row, step, 0) + effect
            log_density += log_likelihood(score.counts, row, predictor)
            slope, curvature = derivatives(score.counts, row, predictor)
            for a in range(p):
                x = score.x[row, a] - guide[site, a]
                system[p, a] += slope * x
                for b in range(a + 1):
                    system[a, b] += curvature * x * (score.x[row, b] - guide[site, b])
    return log_density if factorise(system) < np.inf else np.nan


@inner
def _log_proposal(system: Array, step: Array, sign: float, length: float) -> float:
    """The log density with which `draw_step` would give `sign * step`."""
    total = 0.0
    for a in range(step.size):
        noise = sign * step[a] / system[a, a] - length * system[step.size, a]
        for b in range(a + 1, step.size):
            noise += system[b, a] * sign * step[b]
        total -= math.log(system[a, a]) + noise**2 / (2 * length * (2 - length))
    return total
