"""The regression's units, their precision `Q`, and the sparse design `F` of the fields' places."""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled
from spatialdp._types import Array
from spatialdp.covariance.interface import Sparse
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class Units(NamedTuple):
    site: Array
    start: Array
    """Site `s` has the unit `s`, and the deviations `start[s]:start[s + 1]`."""
    precision: Sparse
    x: Array
    z: Array
    """Units × the regression's terms, the clustered ones first; and × what the fields multiply."""
    knots: Array
    weights: Array
    """Sites × a few: their interpolation."""


class Weighted(NamedTuple):
    """`Q F`. Unit `u` has the fields `values[start[u]:start[u + 1]]` at those `knots`."""

    start: Array
    knots: Array
    values: Array


def units_of(target: Target, state: State, precision: Sparse) -> tuple[Units, Array]:
    """Under a `precision` of the sites' means. Also their response, with the drift left in."""
    assert target.drift is not None
    grouping, drift, x = target.likelihood, target.drift, target.design.x
    response = target.rows.response + drift.term(state.drift)
    means, within = grouping.split_columns(np.hstack([x, drift.z]), response)
    columns = np.vstack([means, within / math.sqrt(target.hyperparameters.noise(state.theta))])
    own = np.arange(len(means), len(columns))
    if len(within):  # Each deviation has a precision of 1.
        start, others, values = precision
        precision = Sparse(
            np.append(start, start[-1] + 1 + np.arange(len(own))),
            np.append(others, own.astype(others.dtype)),
            np.append(values, np.ones(len(own))),
        )
    site = np.append(np.arange(len(means)), grouping.site_of_row[grouping.deviating])
    terms, z = columns[:, : x.shape[1]].copy(), columns[:, x.shape[1] : -1].copy()
    units = Units(site, len(means) + grouping.start, precision, terms, z, *drift.knots.at_sites)
    return units, columns[:, -1]


def weigh(units: Units, count: int) -> Weighted:
    """For `count` knots."""
    size, q = len(units.site), units.precision.values
    if len(q) < size**2:
        return _weigh_sparsely(units, count)
    design = np.zeros((size, count, units.z.shape[1]))
    design[np.arange(size)[:, None], units.knots] = units.weights[:, :, None] * units.z[:, None]
    values = (q.reshape(size, size) @ design.reshape(size, -1)).reshape(size * count, -1)
    return Weighted(count * np.arange(size + 1), np.tile(np.arange(count), size), values)


@compiled
def _weigh_sparsely(units: Units, count: int) -> Weighted:
    site, _, (first, others, q), _, z, knots, weights = units
    start, seen = np.zeros(site.size + 1, np.int64), np.full(count, -1)
    for unit in range(site.size):
        start[unit + 1] = start[unit]
        for other in others[first[unit] : first[unit + 1]]:
            for knot in knots[site[other]]:
                start[unit + 1] += seen[knot] != unit
                seen[knot] = unit
    found = Weighted(start, np.empty(start[-1], np.int64), np.zeros((start[-1], z.shape[1])))
    slot, used = np.full(count, -1), 0
    for unit in range(site.size):
        for entry in range(first[unit], first[unit + 1]):
            other = others[entry]
            for a in range(knots.shape[1]):
                knot, weight = knots[site[other], a], q[entry] * weights[site[other], a]
                if slot[knot] < start[unit]:
                    slot[knot], found.knots[used], used = used, knot, used + 1
                line = np.uint64(slot[knot])
                for j in range(z.shape[1]):
                    found.values[line, j] += weight * z[other, j]
    return found


@compiled
def gram(units: Units, weighted: Weighted, count: int) -> Array:
    """`F' Q F`, as knots × knots × (fields × fields)."""
    fields = units.z.shape[1]
    blocks, outer = np.zeros((count, count, fields * fields)), np.empty(fields * fields)
    for unit in range(units.site.size):
        knots, weights = units.knots[units.site[unit]], units.weights[units.site[unit]]
        for entry in range(weighted.start[unit], weighted.start[unit + 1]):
            for i in range(fields):
                for j in range(fields):
                    outer[i * fields + j] = units.z[unit, i] * weighted.values[entry, j]
            for a in range(knots.size):
                block, weight = blocks[knots[a], weighted.knots[entry]], weights[a]
                for pair in range(outer.size):
                    block[pair] += weight * outer[pair]
    return blocks


@compiled
def project(units: Units, columns: Array, count: int) -> Array:
    """`F' columns`."""
    fields = units.z.shape[1]
    out = np.zeros((count * fields, columns.shape[1]))
    for unit in range(units.site.size):
        knots, weights, own = (
            units.knots[units.site[unit]],
            units.weights[units.site[unit]],
            columns[unit],
        )
        for a in range(knots.size):
            for j in range(fields):
                line, weight = out[knots[a] * fields + j], weights[a] * units.z[unit, j]
                for c in range(own.size):
                    line[c] += weight * own[c]
    return out
