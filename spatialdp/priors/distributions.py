"""Read a user's PyMC distribution as a `ScalarPrior`: by its formula, or else into a table."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.polynomial import polynomial
from pytensor.graph import ancestors, clone_replace, vectorize_graph

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.priors.tabulated import TabulatedPrior, coordinate_of, quantity_at

LogDensity = Callable[[Array], Array]

_TOLERANCE, _NARROWEST, _MOST_PIECES = 1e-8, 1e-9, 20_000
"""A table's error in the log density, which may grow with its distance below the peak."""
_DEPTH, _REACH = 1e6, 30.0
"""A table ends this far below the peak, or at this `|t|`. Beyond, it falls in a straight line."""
_NODES, _CHECKS = np.array([0, 0.25, 0.75, 1]), np.array([0.1, 0.5, 0.9])
_UNDERFLOW = 680
"""From about this far below the peak, a density that PyMC sums before its log is mostly noise."""
_NORMAL_QUARTILES = 1.349


class _UnusableError(Exception):
    """Says what is wrong with a distribution."""


def as_scalar_prior(name: str, prior: Any, positive: bool = True) -> ScalarPrior:
    """Read a user's `pm.<Distribution>.dist(...)`, on positive numbers or else on all."""
    if isinstance(prior, ScalarPrior):
        return prior
    try:
        if not isinstance(prior, pt.TensorVariable) or prior.owner is None:
            raise _UnusableError(f"{prior!r:.40} is no PyMC distribution")
        if prior.ndim or not prior.dtype.startswith("float"):
            raise _UnusableError("This one is discrete, or is for several numbers")
        return _by_formula(prior, positive) or _tabulate(prior, positive)
    except _UnusableError as fault:
        wanted = (
            "positive numbers with fixed parameters, such as HalfNormal, Weibull or Truncated"
            if positive
            else "all real numbers with fixed parameters, such as Normal or StudentT"
        )
        raise InputError(
            f"The prior for {name} must be a continuous PyMC distribution on {wanted}, made with "
            f".dist(...). {fault}."
        ) from None


def _fixed_parameters(prior: Any) -> list[float]:
    """Empty, unless each is one finite number."""
    op = prior.owner.op
    plain = hasattr(op, "dist_params") and getattr(op, "extended_signature", "") is not None
    arguments = op.dist_params(prior.owner) if plain else []
    if any(a.ndim for a in arguments) or pm.pytensorf.rvs_in_graph(list(arguments)):
        return []
    values = [float(argument.eval(mode="FAST_COMPILE")) for argument in arguments]
    return values if all(map(math.isfinite, values)) else []


def _by_formula(prior: Any, positive: bool) -> ScalarPrior | None:
    if not (values := _fixed_parameters(prior)) or values[-1] <= 0:
        return None
    a, b, name = values[0], values[-1], getattr(prior.owner.op, "name", "")
    if not positive:
        return ScalarPrior("Normal", (a, b)) if name == "normal" else None
    # PyTensor stores a gamma's scale, and a location for the half-normal.
    known = {
        "halfnormal": ScalarPrior("HalfNormal", (b,)),
        "halfcauchy": ScalarPrior("HalfCauchy", (b,)),
        "exponential": ScalarPrior("Gamma", (1.0, 1 / b)),
        "gamma": ScalarPrior("Gamma", (a, 1 / b)) if a > 0 else None,
        "invgamma": ScalarPrior("InverseGamma", (a, b)) if a > 0 else None,
        "lognormal": ScalarPrior("LogNormal", (a, b)),
        "uniform": ScalarPrior("Uniform", (a, b)) if 0 <= a < b else None,
    }
    return known.get(name)


def _tabulate(prior: Any, positive: bool) -> TabulatedPrior:
    log_density, sizes = _log_density(prior), np.geomspace(1e-30, 1e30, 3001)
    probes = np.concatenate([-sizes, sizes])
    with suppress(NotImplementedError, ValueError):  # They find a narrow law, if it can be drawn.
        probes = np.append(probes, pm.draw(prior, 200, random_seed=0, mode="FAST_COMPILE"))
    probes = np.unique(probes[np.isfinite(probes) & (probes != 0)])
    values = log_density(probes)
    support = _support(log_density, probes, values, positive)
    masses = np.cumsum(np.exp(values - values.max()) * np.gradient(probes))
    low, centre, high = np.interp(np.array([0.25, 0.5, 0.75]) * masses[-1], masses, probes)
    scale = float(centre), float(high - low) / _NORMAL_QUARTILES

    def of_coordinate(t: Array) -> Array:
        quantities = quantity_at(t, support, *scale)
        return log_density(quantities) - coordinate_of(quantities, support, *scale)[1]

    with np.errstate(all="ignore"):
        inside = coordinate_of(probes[np.isfinite(values)], support, *scale)[0]
        pieces = _pieces(of_coordinate, _knots(of_coordinate, inside, support, scale))
    table = TabulatedPrior("Table", scale, 1, (*support, 0.0)[0], "", support, pieces)
    if not abs((mass := table.masses[1][-1]) - 1) < 0.01:
        raise _UnusableError(f"Its density integrates to {mass:.3g}: it is censored or improper")
    return replace(table, text=_in_words(prior, table.ppf([0.05, 0.95])))


def _log_density(prior: Any) -> LogDensity:
    """Minus infinity wherever PyMC gives no number."""
    value = pt.dscalar()
    try:
        graph = pm.logp(prior, value, warn_rvs=False)
    except (NotImplementedError, RuntimeError):
        raise _UnusableError("PyMC cannot work out its density") from None
    if pm.pytensorf.rvs_in_graph(graph):
        raise _UnusableError("Its parameters are random")
    # PyTensor holds a parameter of 2000 in 16 bits, and its square overflows.
    short = (v for v in ancestors([graph]) if isinstance(v, pt.TensorConstant))
    wide = {
        v: pt.constant(v.data.astype(np.int64))
        for v in short
        if v.dtype in ("int8", "int16", "int32")
    }
    graph, values = clone_replace(graph, wide, rebuild_strict=False), pt.dvector()
    graph = vectorize_graph(graph, {value: values}) + pt.zeros_like(values)
    function = pytensor.function([values], graph, mode="FAST_COMPILE")

    def log_density(quantities: Array) -> Array:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = function(np.ravel(quantities)).reshape(np.shape(quantities))
        except pm.logprob.utils.ParameterValueError as error:
            raise _UnusableError(f"It needs {str(error).splitlines()[0]}") from None
        return np.where(np.isfinite(found), found, -np.inf)

    return log_density


def _support(
    log_density: LogDensity, probes: Array, values: Array, positive: bool
) -> tuple[float, ...]:
    """Its finite ends. Where the density dies away before its arithmetic fails, there is none."""
    if not (found := np.flatnonzero(np.isfinite(values))).size:
        raise _UnusableError("Its density is 0 everywhere")
    if positive and probes[found[0]] < 0:
        raise _UnusableError(
            "It allows negative values: wrap it in pm.Truncated.dist(..., lower=0)"
        )
    lively = np.flatnonzero(values > values.max() - 500)
    if not np.isfinite(values[lively[0] : lively[-1]]).all():
        raise _UnusableError("Its support has a gap, which a chain could not cross")

    def end(last: int, beyond: int) -> float | None:
        if not 0 <= beyond < len(probes) or probes[last] * probes[beyond] < 0:
            return None
        within, without = probes[last], probes[beyond]
        while (middle := (within + without) / 2) not in (within, without):
            finite = np.isfinite(log_density(np.array(middle)))
            within, without = (middle, without) if finite else (within, middle)
        died = log_density(np.array(within)) < values.max() - 500
        return None if died else float(f"{within:.13g}")

    lower, upper = end(found[0], found[0] - 1), end(found[-1], found[-1] + 1)
    if positive:
        return (lower or 0.0,) if upper is None else (lower or 0.0, upper)
    if lower is not None or upper is not None or np.abs(probes[found[[0, -1]]]).min() < 1e-29:
        raise _UnusableError("It is bounded")
    return ()


def _knots(
    log_density: LogDensity, probes: Array, support: tuple[float, ...], scale: tuple[float, float]
) -> Array:
    """First cuts of `t`. They stop where a quantity would lose half its digits to an end."""
    t = np.arange(-_REACH, _REACH, 0.5)
    probes = probes[np.abs(probes) < _REACH]
    fine = np.unique(np.round(np.concatenate([t, probes]), 6))
    quantities, values = quantity_at(fine, support, *scale), log_density(fine)
    kept = values > values.max() - _DEPTH
    for end in support:
        kept &= np.abs(quantities - end) > 1e-7 * end
    bulk = fine[kept & (values > values.max() - 10)]
    t = np.concatenate([t, bulk[:: len(bulk) // 40 + 1], fine[kept][[0, -1]]])
    return np.unique(t[(t >= fine[kept][0]) & (t <= fine[kept][-1])])


def _pieces(log_density: LogDensity, knots: Array) -> tuple[tuple[float, ...], ...]:
    """Halve each piece until the cubic through its `_NODES` is right at its `_CHECKS`."""
    starts, widths, done = knots[:-1], np.diff(knots), np.empty((0, 5))
    peak, inverse = log_density(knots).max(), np.linalg.inv(polynomial.polyvander(_NODES, 3))
    while len(starts):
        found = log_density(starts[:, None] + widths[:, None] * np.append(_NODES, _CHECKS))
        if not np.isfinite(found).all() or len(done) + len(starts) > _MOST_PIECES:
            raise _UnusableError("Its density has gaps, or is too rough to follow")
        cubics = found[:, :4] @ inverse.T
        errors = np.abs(cubics @ polynomial.polyvander(_CHECKS, 3).T - found[:, 4:]).max(axis=1)
        fallen = np.maximum(peak - found.max(axis=1), 0)
        good = (errors < _TOLERANCE * (1 + fallen) ** 1.5) | (widths < _NARROWEST)
        good |= (fallen > _UNDERFLOW) & (widths < 0.01)
        cubics /= widths[:, None] ** np.arange(4)
        done = np.vstack([done, np.column_stack([starts, cubics])[good]])
        starts, widths = starts[~good], widths[~good] / 2
        starts, widths = np.append(starts, starts + widths), np.tile(widths, 2)
    done = done[np.argsort(done[:, 0])]
    span = min(0.25, np.ptp(knots) / 100)
    first, second, before, last = log_density(knots[[0, 0, -1, -1]] + [0, span, -span, 0])
    rise, fall = (second - first) / span, (last - before) / span
    if not rise > 0 > fall:
        raise _UnusableError("Its density does not die away: it is improper")
    head = knots[0] - 1, first - rise, rise, 0, 0
    tail = knots[-1], last, fall, 0, 0
    return tuple(map(tuple, np.vstack([head, done, tail]).tolist()))


def _in_words(prior: Any, ends: Array) -> str:
    """PyTensor's parameters are not always those that the user gave, so it names none."""
    op = prior.owner.op
    name = getattr(op, "_print_name", (type(op).__name__,))[0]
    name = "a transformed variable" if name == "Elemwise" else name
    return f"{name} (90% from {ends[0]:.4g} to {ends[1]:.4g})"
