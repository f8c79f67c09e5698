"""The clusters' evidence where the sites are independent, as they are given the spatial effect.

Let `e = y - X mu` in a cluster's rows, and `W` their precisions. Its coefficients less `mu` have
the system `X' W [X e]`, beside the base measure's. Such *sums* are kept as their lower triangles,
row after row, and a patch changes them by those of its sites.
"""

from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined, method
from spatialdp._types import Array, Generator
from spatialdp.sampling.algebra import draw_step, factorise
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.mixture import Mixture

SLOTS = 4
"""A patch that would change more clusters than this is refused."""


class Rows(NamedTuple):
    """Site `s` has the rows `order[first[s]:first[s + 1]]`. `x` has the clustered terms."""

    x: Array
    y: Array
    precisions: Array
    order: Array
    first: Array


class Collapsed(NamedTuple):
    of_sites: Array
    sums: Array
    logs: Array
    """The sums and log evidence of each component, and then of `SLOTS` that a proposal uses."""
    touched: Array
    sizes: Array
    """The component in each of those, and its new count."""
    stale: Array
    """Whether a component's sites have changed since its coefficients were drawn."""
    system: Array

    @method
    def relabel(
        self, mixture: Mixture, sites: Array, new: Array, least: float, rng: Generator
    ) -> bool:
        """With the coefficients integrated out. `draw_coefficients` must follow."""
        sums, size, taken, gain = self.sums, mixture.counts.size, 0, 0.0
        for site in sites:
            for k, sign in (mixture.labels[site], -1), (new[site], 1):
                slot = 0
                while slot < taken and self.touched[slot] != k:
                    slot += 1
                if slot == SLOTS:
                    return False
                if slot == taken:
                    self.touched[slot], self.sizes[slot], taken = k, mixture.counts[k], taken + 1
                    copy_row(sums, k, size + slot)
                self.sizes[slot] += sign
                for entry in range(sums.shape[1]):
                    sums[np.uint64(size + slot), entry] += sign * self.of_sites[site, entry]
        for slot in range(taken):
            for entry in range(0 if self.sizes[slot] else sums.shape[1]):  # No rounding is left.
                sums[size + slot, entry] = 0.0
            gain += log_evidence(self, size + slot, mixture.base.precision)
            gain -= self.logs[self.touched[slot]]
        for slot in range(taken if gain > least else 0):
            k = self.touched[slot]
            mixture.counts[k], self.logs[k] = self.sizes[slot], self.logs[size + slot]
            self.stale[k] = True
            copy_row(sums, size + slot, k)
        return gain > least


def collapsed_score(mixture: Mixture) -> Collapsed:
    """It has yet to be filled in."""
    (size, p), lines = mixture.beta.shape, len(mixture.beta) + SLOTS
    sums = np.empty((len(mixture.labels), p * (p + 3) // 2)), np.empty((lines, p * (p + 3) // 2))
    slots = np.empty(SLOTS, np.int64), np.empty(SLOTS, np.int64)
    return Collapsed(*sums, np.empty(lines), *slots, np.zeros(size, bool), np.empty((p + 1, p)))


def rows_given_effect(chain: Chain) -> Rows:
    """Given a draw of the spatial effect, which comes off the response with the shared terms."""
    (x, p, site_of_row), (response, weights) = chain.design, chain.rows
    grouping = chain.target.grouping
    y = response - x[:, p:] @ chain.state.shared - chain.draw_effect().take(site_of_row)
    return Rows(x[:, :p].copy(), y, weights / chain.noise, grouping.order, grouping.first)


@compiled_in_place
def fill(score: Collapsed, rows: Rows, mixture: Mixture) -> None:
    """Work out the sums and the evidence from the rows."""
    of_sites, sums, x, (mu, precision, _, _) = score.of_sites, score.sums, rows.x, mixture.base
    for k in range(len(sums)):
        for entry in range(sums.shape[1]):
            sums[k, entry] = 0.0
    for site in range(len(of_sites)):
        for entry in range(sums.shape[1]):
            of_sites[site, entry] = 0.0
        for row in rows.order[rows.first[site] : rows.first[site + 1]]:
            error, last = rows.y[row], mu.size * (mu.size + 1) // 2
            for a in range(mu.size):
                error -= x[row, a] * mu[a]
            for a in range(mu.size):
                weighted, first = rows.precisions[row] * x[row, a], a * (a + 1) // 2
                of_sites[site, last + a] += weighted * error
                for b in range(a + 1):
                    of_sites[site, first + b] += weighted * x[row, b]
        for entry in range(sums.shape[1]):
            sums[mixture.labels[site], entry] += of_sites[site, entry]
    empty = log_evidence(score, len(sums) - 1, precision)
    for k in range(mixture.counts.size):
        score.logs[k] = log_evidence(score, k, precision) if mixture.counts[k] else empty


@inlined
def copy_row(matrix: Array, source: int, destination: int) -> None:
    for entry in range(matrix.shape[1]):
        matrix[destination, entry] = matrix[source, entry]


@inlined
def log_evidence(score: Collapsed, line: int, precision: Array) -> float:
    """That of `sums[line]`, up to a constant. It is kept in `logs`, and leaves its `system`."""
    entry = 0
    for i in range(precision.size + 1):
        for j in range(min(i + 1, precision.size)):
            prior = precision[j] if i == j else 0.0
            score.system[i, j], entry = score.sums[line, np.uint64(entry)] + prior, entry + 1
    score.logs[line] = factorise(score.system)
    return score.logs[line]


@compiled_in_place
def draw_coefficients(score: Collapsed, mixture: Mixture, every: bool, rng: Generator) -> None:
    """Draw those of `every` cluster, or only of the stale ones."""
    beta, (mu, precision, _, _) = mixture.beta, mixture.base
    for k in range(len(beta)):
        due, score.stale[k] = mixture.counts[k] > 0 and (every or score.stale[k]), False
        if due and log_evidence(score, k, precision) < np.inf:
            draw_step(score.system, 1.0, beta[k], rng)
            for a in range(mu.size):
                beta[k, a] += mu[a]
