"""One site or one cluster given all others, for normal rows.

The sites' residuals are `r ~ N(0, scale Q⁻¹)`, so site `s` given the others has the mean
`y[s] - (Q r)[s] / Q[s, s]` and the variance `scale / Q[s, s]`. A change at one site changes `Q r`
by one column of `Q`, and needs no factorisation. Where the spatial effect is drawn, it is taken off
`y`, and a site's own is integrated out given the others'.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import inlined, inner, method
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import (
    Effect,
    Precision,
    add_column,
    effect_given_others,
    move_effect,
)
from spatialdp.sampling.algebra import dot, draw_step, factorise
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.mixture import Mixture, start_system

_OVERRELAXATION = 1.85
"""It about halves the time that coefficients and labels take to drift together."""


class Seen(NamedTuple):
    """What a site tells given all others, `y ~ N(x beta, variance)`; and its present `x beta`."""

    y: float
    variance: float
    fitted: float


class Conditional(NamedTuple):
    x: Array
    y: Array
    """By unit: the clustered terms, and the response less the shared ones."""
    start: Array
    """Site `s` has the unit `s`, and the deviations `start[s]:start[s + 1]`."""
    precision: Precision
    solved: Array
    """`Q r`."""
    scale: Array
    """One number, which multiplies the deviations' variance too."""
    effect: Effect
    system: Array
    step: Array
    q_x: Array
    """Working memory for a cluster. The last is p × sites: `(Q X)'`, if `Q` is full."""

    @method
    def weigh(self, site: int, mixture: Mixture, listed: int, rng: Generator) -> Seen:
        x, y, beta, base = self.x, self.y, mixture.beta, mixture.base
        inverse = 1 / self.precision.diagonal[site]
        fitted = dot(x, site, beta, mixture.labels[site])
        mean, variance = fitted + self.solved[site] * inverse, self.scale[0] * inverse
        if self.effect.values.size:
            mean -= effect_given_others(self.effect, site)
            variance += self.effect.variance[site]
        seen, precision, within = Seen(mean, variance, fitted), 1 / variance, 1 / self.scale[0]
        for option in range(listed):
            k = mixture.components[option]
            squares = precision * (mean - dot(x, site, beta, k)) ** 2
            for unit in range(self.start[site], self.start[site + 1]):
                squares += within * (y[unit] - dot(x, unit, beta, k)) ** 2
            mixture.odds[option] -= squares / 2
        if self.start[site] < self.start[site + 1]:
            mixture.odds[listed] += _found_cluster(self, site, seen, mixture)
            return seen
        for a in range(base.mu.size):  # For a site of one row, that has a closed form.
            mean -= x[site, a] * base.mu[a]
            variance += x[site, a] ** 2 / base.precision[a]
        mixture.odds[listed] -= (math.log(variance * precision) + mean**2 / variance) / 2
        return seen

    @method
    def place(self, site: int, seen: Seen, mixture: Mixture, born: bool, rng: Generator) -> None:
        k, diagonal = mixture.labels[site], self.precision.diagonal[site]
        if born:
            _found_cluster(self, site, seen, mixture)
            draw_step(self.system, 1.0, self.step, rng)
            for a in range(self.step.size):
                mixture.beta[k, a] = mixture.base.mu[a] + self.step[a]
        fitted = dot(self.x, site, mixture.beta, k)
        if fitted != seen.fitted:
            add_column(self.precision, site, seen.fitted - fitted, self.solved)
        if self.effect.values.size:  # Its prior mean given the others, and a share of the error.
            share = self.effect.variance[site] / seen.variance
            change = self.y[site] - seen.y + share * (seen.y - fitted)
            change += math.sqrt(share * self.scale[0] / diagonal) * rng.standard_normal()
            move_effect(self.effect, site, change)
            self.y[site] -= change
            self.solved[site] -= change * diagonal

    @method
    def move_cluster(self, k: int, members: Array, mixture: Mixture, rng: Generator) -> bool:
        """Overrelax its coefficients, whose system is `X' Q [X r]` for its sites' terms `X`."""
        (full, diagonal), x, system, p = self.precision, self.x, self.system, self.step.size
        inverse = 1 / self.scale[0]
        start_system(system, mixture.base, mixture.beta[k])
        if full.size:
            _multiply(x, full, members, self.q_x)
        for site in members:
            for a in range(p):
                system[p, a] += inverse * x[site, a] * self.solved[site]
                q_x = inverse * (self.q_x[a, site] if full.size else diagonal[site] * x[site, a])
                for b in range(a + 1):
                    system[a, b] += q_x * x[site, b]
            for unit in range(self.start[site], self.start[site + 1]):
                _add_unit(system, x, unit, inverse, self.y[unit] - dot(x, unit, mixture.beta, k))
        factorise(system)
        draw_step(system, _OVERRELAXATION, self.step, rng)
        for a in range(p):
            step = self.step[a]
            mixture.beta[k, a] += step
            for site in range(len(full)):
                self.solved[site] -= step * self.q_x[a, site]
            for site in members[: 0 if full.size else members.size]:
                self.solved[site] -= step * diagonal[site] * x[site, a]
        return True

    @method
    def sum_of_squares(self, mixture: Mixture) -> tuple[float, int]:
        """That of the normals whose variance is `scale`, and their number."""
        squares, sites = 0.0, mixture.labels.size
        for site in range(sites):
            k = mixture.labels[site]
            squares += (self.y[site] - dot(self.x, site, mixture.beta, k)) * self.solved[site]
            for unit in range(self.start[site], self.start[site + 1]):
                squares += (self.y[unit] - dot(self.x, unit, mixture.beta, k)) ** 2
        return squares, max(sites, self.y.size - sites)

    @method
    def set_scale(self, scale: float) -> None:
        self.scale[0] = scale


def conditional_score(chain: Chain) -> Conditional:
    factor, residual, p = chain.factor, chain.residual().sites, chain.design.clustered
    units, sites = chain.likelihood.units(chain.noise), len(residual)
    y = units[:, -1] - units[:, p:-1] @ chain.state.shared
    effect = factor.condition_on_effect(residual, chain.rng)
    if effect.values.size:
        y[:sites] -= effect.values
        solved = factor.precision.diagonal * (residual - effect.values)
    else:
        solved = factor.solve(residual)
    rows = units[:, :p].copy(), y, sites + chain.likelihood.start
    memory = np.empty((p + 1, p)), np.empty(p), np.empty((p, len(factor.precision.full)))
    return Conditional(*rows, factor.precision, solved, np.ones(1), effect, *memory)


@inlined
def _add_unit(system: Array, x: Array, unit: int, precision: float, error: float) -> None:
    for a in range(x.shape[1]):
        weighted = precision * x[unit, a]
        system[x.shape[1], a] += weighted * error
        for b in range(a + 1):
            system[a, b] += weighted * x[unit, b]


@inner
def _found_cluster(score: Conditional, site: int, seen: Seen, mixture: Mixture) -> float:
    """The log evidence of the site alone. It leaves the factorised system of `beta - mu`."""
    base, log = mixture.base, 0.0
    start_system(score.system, base, base.mu)
    for turn in range(score.start[site] - 1, score.start[site + 1]):
        unit, error, variance = site, seen.y, seen.variance
        if turn >= score.start[site]:
            unit, error, variance = turn, score.y[turn], score.scale[0]
        for a in range(base.mu.size):
            error -= score.x[unit, a] * base.mu[a]
        _add_unit(score.system, score.x, unit, 1 / variance, error)
        log -= error**2 / variance
    for precision in base.precision:
        log += math.log(precision)
    return log / 2 + factorise(score.system)


@inner
def _multiply(x: Array, q: Array, members: Array, out: Array) -> None:
    """`out = (Q X)'`. Four columns of `Q` at a time save three quarters of the loads and stores."""
    p, sites = out.shape
    for a in range(p):
        for n in range(sites):
            out[a, n] = 0.0
    for first in range(0, members.size - 3, 4):
        i, j, k, m = members[first], members[first + 1], members[first + 2], members[first + 3]
        for a in range(p):
            xi, xj, xk, xm = x[i, a], x[j, a], x[k, a], x[m, a]
            for n in range(sites):
                out[a, n] += xi * q[i, n] + xj * q[j, n] + xk * q[k, n] + xm * q[m, n]
    for i in members[members.size - members.size % 4 :]:
        for a in range(p):
            xi = x[i, a]
            for n in range(sites):
                out[a, n] += xi * q[i, n]
