"""The clusters' normal equations, kept up to date as patches of sites change their labels.

Let `X[k]` be the covariates of the sites labelled `k`, and 0 elsewhere. With the residuals'
precision `Q`, the log likelihood is quadratic in the clusters' coefficients, with

    hessian[k, l] = X[k]' Q X[l],      gradient[k] = X[k]' Q (y - Σ X[l] beta[l]),

to which the deviations within sites add their own. New labels change both only by sums over the
sites that moved: `X'ᵀ Q X' - Xᵀ Q X` is `M + Mᵀ`, where `M = (X' - X)ᵀ Q (X' + X) / 2`.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Sparse
from spatialdp.priors.base_measure import BaseState
from spatialdp.sampling.beliefs import dot
from spatialdp.sampling.following import MOST_TOUCHED
from spatialdp.sampling.likelihood import Rows


class Quadratic(NamedTuple):
    """The log likelihood of the sites' fitted means `f` is `pull' f - f' Q f / 2`."""

    rows: Rows
    precision: Sparse
    pull: Array


class Products(NamedTuple):
    """Those of the state. The moves change `beta` in place."""

    beta: Array
    prior_mean: Array
    prior_precision: Array
    counts: Array
    hessian: Array
    """Components × components × p × p."""
    gradient: Array


class Change(NamedTuple):
    """Working memory for a proposal. Components take *slots* in the order in which they are met.

    First come the *touched* ones, which gain or lose sites, and then their neighbours under `Q`.
    """

    sizes: Array
    """How many slots are touched, and how many are taken."""
    component: Array
    slot: Array
    """The component of each slot, and the slot of each component or -1."""
    counts: Array
    hessian: Array
    gradient: Array
    """By slot: what the proposal adds to the products. The Hessian has rows for the touched."""
    q_x: Array
    """Slots × p: one site's row of `Q (X' + X) / 2`."""
    lower: Array
    """The touched clusters' equations, with the gradient as a last row, and then their factor."""


def products_for(beta: Array, base: BaseState) -> tuple[Products, Change]:
    """With no site in any cluster."""
    (size, p), touched = beta.shape, MOST_TOUCHED
    counts, hessian = np.zeros((2, size), np.int64), np.zeros((size, size, p, p))
    vectors, slots = np.zeros((3, size, p)), np.full((2, size), -1)
    change = Change(
        np.zeros(2, np.int64),
        slots[0],
        slots[1],
        counts[1],
        np.zeros((touched, size, p, p)),
        vectors[1],
        vectors[2],
        np.empty((touched * p + 1, touched * p + 1)),
    )
    return Products(beta, base.mu, base.precision, counts[0], hessian, vectors[0]), change


@inlined
def _slot_of(change: Change, k: int) -> int:
    if change.slot[k] < 0:
        change.slot[k], change.component[change.sizes[1]] = change.sizes[1], k
        change.sizes[1] += 1
    return change.slot[k]


@inlined
def _gather(model: Quadratic, site: int, old: Array, new: Array, change: Change) -> None:
    """Add the site's row of `Q (X' + X) / 2` to `q_x`."""
    (start, columns, values), x = model.precision, model.rows.x
    q_x, p = change.q_x, model.rows.x.shape[1]
    for entry in range(start[site], start[site + 1]):
        other, q = columns[entry], values[entry]
        slot = _slot_of(change, old[other])
        if new[other] != old[other]:
            q, second = q / 2, _slot_of(change, new[other])
            for a in range(p):
                q_x[second, a] += q * x[other, a]
        for a in range(p):
            q_x[slot, a] += q * x[other, a]


@inlined
def _add_mean(model: Quadratic, site: int, slot: int, sign: int, change: Change) -> None:
    """A site's part of `M`, and of the change in `X' pull`."""
    p = change.q_x.shape[1]
    for a in range(p):
        value = sign * model.rows.x[site, a]
        change.gradient[slot, a] += value * model.pull[site]
        for other in range(change.sizes[1]):
            for b in range(p):
                change.hessian[slot, other, a, b] += value * change.q_x[other, b]


@inlined
def _move_deviations(rows: Rows, site: int, old: int, new: int, change: Change) -> None:
    """Their part of the same. The lower triangle of their products stands for a half of each."""
    for row in range(rows.start[site], rows.start[site + 1]):
        for a in range(change.q_x.shape[1]):
            value = rows.within_x[row, a]
            change.gradient[new, a] += value * rows.within_y[row]
            change.gradient[old, a] -= value * rows.within_y[row]
            for b in range(a + 1):
                product = value * (rows.within_x[row, b] if b < a else value / 2)
                change.hessian[new, new, a, b] += product
                change.hessian[old, old, a, b] -= product


@compiled_in_place
def gather(model: Quadratic, moved: Array, old: Array, new: Array, change: Change) -> bool:
    """Sum `M` over the sites that moved. Returns whether they touch few enough clusters."""
    for site in moved:
        change.counts[_slot_of(change, old[site])] -= 1
        change.counts[_slot_of(change, new[site])] += 1
    if change.sizes[1] > MOST_TOUCHED:
        return False
    change.sizes[0] = change.sizes[1]
    for site in moved:
        first, second = change.slot[old[site]], change.slot[new[site]]
        _move_deviations(model.rows, site, first, second, change)
        _gather(model, site, old, new, change)
        _add_mean(model, site, first, -1, change)
        _add_mean(model, site, second, 1, change)
        _clear_rows(change.q_x, change.sizes[1])
    return True


@compiled_in_place
def fill(model: Quadratic, labels: Array, products: Products, change: Change) -> None:
    """Work out the products from the labels. They must start at 0."""
    rows, beta, p = model.rows, products.beta, products.beta.shape[1]
    for site in range(labels.size):
        k, score = labels[site], model.pull[site]
        products.counts[k] += 1
        _gather(model, site, labels, labels, change)
        for slot in range(change.sizes[1]):
            other = change.component[slot]
            score, change.slot[other] = score - dot(change.q_x, slot, beta, other), -1
            for a in range(p):
                for b in range(p):
                    products.hessian[k, other, a, b] += rows.x[site, a] * change.q_x[slot, b]
        for a in range(p):
            products.gradient[k, a] += rows.x[site, a] * score
        _clear_rows(change.q_x, change.sizes[1])
        change.sizes[1] = 0
        for row in range(rows.start[site], rows.start[site + 1]):
            error = rows.within_y[row] - dot(rows.within_x, row, beta, k)
            for a in range(p):
                products.gradient[k, a] += rows.within_x[row, a] * error
                for b in range(p):
                    products.hessian[k, k, a, b] += rows.within_x[row, a] * rows.within_x[row, b]


@inlined
def _clear_rows(matrix: Array, count: int) -> None:
    for i in range(count):
        for a in range(matrix.shape[1]):
            matrix[i, a] = 0.0


@compiled_in_place
def gain_in_fit(products: Products, change: Change) -> float:
    """The change in log likelihood at the present coefficients, from what `gather` left.

    Afterwards `change` has the whole changes in the Hessian and the gradient.
    """
    beta, p, gain = products.beta, products.beta.shape[1], 0.0
    hessian, gradient, (touched, taken) = change.hessian, change.gradient, change.sizes
    for slot in range(touched):
        gain += dot(gradient, slot, beta, change.component[slot])
    for slot in range(touched):
        k = change.component[slot]
        for other in range(taken):
            theirs = change.component[other]
            for a in range(p):
                total = 0.0
                for b in range(p):
                    total += hessian[slot, other, a, b] * beta[theirs, b]
                    gradient[other, b] -= hessian[slot, other, a, b] * beta[k, a]
                gradient[slot, a] -= total
                gain -= total * beta[k, a]
    for slot in range(touched):
        for other in range(slot + 1):
            for a in range(p):
                for b in range(p if other < slot else a + 1):
                    both = hessian[slot, other, a, b] + hessian[other, slot, b, a]
                    hessian[slot, other, a, b] = hessian[other, slot, b, a] = both
    return gain


@compiled_in_place
def log_volume(products: Products, change: Change, share: float) -> float:
    """What integrating the touched clusters' coefficients adds to the log density at `beta`.

    With the prior in both, that is `(gradient' hessian⁻¹ gradient - log |hessian|) / 2`. It is for
    the state if `share` is 0, and for the proposal if 1.
    """
    p, lower = products.beta.shape[1], change.lower
    size, prior = change.sizes[0] * p, products.prior_precision
    for slot in range(change.sizes[0]):
        k = change.component[slot]
        for a in range(p):
            i = slot * p + a
            for other in range(slot + 1):
                theirs = change.component[other]
                for b in range(p):
                    added = share * change.hessian[slot, other, a, b]
                    lower[i, other * p + b] = products.hessian[k, theirs, a, b] + added
            lower[i, i] += prior[a]
            slope = products.gradient[k, a] + share * change.gradient[slot, a]
            lower[size, i] = slope - prior[a] * (products.beta[k, a] - products.prior_mean[a])
    volume, product = 0.0, 1.0
    for j in range(size):
        pivot = lower[j, j]
        for c in range(j):
            pivot -= lower[j, c] ** 2
        if not pivot > 0:
            return np.nan
        lower[j, j] = inverse = 1 / math.sqrt(pivot)
        for i in range(j + 1, size + 1):
            value = lower[i, j]
            for c in range(j):
                value -= lower[i, c] * lower[j, c]
            lower[i, j] = value * inverse
        volume, product = volume + lower[size, j] ** 2 / 2, product * inverse
        if not 1e-100 < product < 1e100:
            volume, product = volume + math.log(product), 1.0
    return volume + math.log(product)


@compiled_in_place
def accept(products: Products, change: Change) -> None:
    p, (touched, taken) = products.beta.shape[1], change.sizes
    for other in range(taken):
        theirs = change.component[other]
        products.counts[theirs] += change.counts[other]
        for a in range(p):
            products.gradient[theirs, a] += change.gradient[other, a]
        for slot in range(touched):
            k = change.component[slot]
            for a in range(p):
                for b in range(p):
                    products.hessian[k, theirs, a, b] += change.hessian[slot, other, a, b]
                    if other >= touched:
                        products.hessian[theirs, k, b, a] += change.hessian[slot, other, a, b]


@compiled_in_place
def draw_touched(products: Products, change: Change, rng: Generator) -> None:
    """Draw their coefficients from the factor that `log_volume` left."""
    p, lower = products.beta.shape[1], change.lower
    size = change.sizes[0] * p
    step = lower[size]
    for i in range(size - 1, -1, -1):
        step[i] += rng.standard_normal()
        for j in range(i + 1, size):
            step[i] -= lower[j, i] * step[j]
        step[i] *= lower[i, i]
    for slot in range(change.sizes[0]):
        k = change.component[slot]
        for a in range(p):
            products.beta[k, a] += step[slot * p + a]
        for other in range(products.counts.size):
            if products.counts[other]:
                for a in range(p):
                    for b in range(p):
                        products.gradient[other, a] -= (
                            products.hessian[other, k, a, b] * step[slot * p + b]
                        )


@compiled_in_place
def clear(change: Change) -> None:
    p = change.q_x.shape[1]
    for other in range(change.sizes[1]):
        change.slot[change.component[other]], change.counts[other] = -1, 0
        for a in range(p):
            change.gradient[other, a] = 0.0
            for slot in range(change.sizes[0]):
                for b in range(p):
                    change.hessian[slot, other, a, b] = 0.0
    change.sizes[0] = change.sizes[1] = 0
