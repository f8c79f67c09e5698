"""A base measure under which each term is absent, shared by all clusters, or clustered:

    beta[k, j] = present[j] mu[j] + clustered[j] sigma_beta departure[k, j],    departure ~ N(0, 1).

A term is present with the chance `inclusion_rate`, and then clustered with the chance
`variation_rate`. Both are uniform, which corrects for the number of terms (Scott and Berger 2010).
A term's columns share its state.

The sampler sees only the columns in use. The *idle* values, which no row depends on, are drawn from
their prior whenever the states move.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from spatialdp._types import Array, Generator, Point
from spatialdp.errors import InputError
from spatialdp.inputs.design import Design
from spatialdp.inputs.formulas.expressions import columns_in
from spatialdp.inputs.formulas.terms import term_label
from spatialdp.inputs.scaling import nearest_orthonormal
from spatialdp.priors.base_measure import BaseState, Coefficients
from spatialdp.priors.calibration import Calibration, WorkingPriors
from spatialdp.priors.normal_base import NormalBase
from spatialdp.priors.specification import Priors, overrides

ABSENT, SHARED, CLUSTERED = range(3)
_RATES = "inclusion_rate", "variation_rate"
_NARROWING = 0.4
"""Of the usual prior on a slope. A prior much wider than any likely effect would hide real ones."""


class Selection(NamedTuple):
    """Its arrays are never changed in place. Columns come in the sampler's order."""

    states: Array
    """For each term of the formula."""
    rates: Array
    sigma_beta: float
    """The unconstrained value, which `BaseState.precision` overrides if any term is clustered."""
    idle_mu: Array
    idle_departures: Array
    """Columns; and components × the columns that may be clustered."""


class Terms(NamedTuple):
    """The formula's terms, and what the user allows each to be."""

    names: list[str]
    of_column: Array
    """In the user's order of columns."""
    kept: Array
    may_vary: Array


def terms_of(design: Design, clustered: Array, keep: str | None) -> Terms:
    """The intercept, or the terms that make up a constant in its place, are always kept."""
    names = [term_label(term) if term else "Intercept" for term in design.formula.terms]
    of_column = np.repeat(np.arange(len(names)), [span.stop - span.start for span in design.spans])
    masks = design.columns_of(keep or "0", "keep") | _constant(design), clustered
    kept, may_vary = (np.bincount(of_column, mask, len(names)) > 0 for mask in masks)
    return Terms(names, of_column, kept, may_vary)


def term_by_term(calibration: Calibration, priors: Priors, design: Design) -> Calibration:
    """A working scale on which each term can be left out by itself.

    A term stands for what it adds to its *margins*: the constant, and the earlier terms that read
    only columns which it reads. So no covariate's origin matters, even in a product or a square.
    """
    given = overrides(priors).keys() & {"mu", "sigma_beta"}
    if priors.standardize and given:
        raise InputError(
            f"With select=True, a prior on {min(given)} would mean something else for each "
            "covariate's unit. Leave it out, or standardise the data and use Priors.paper(...)."
        )
    if priors.mu is not None and priors.mu.distribution != "Normal":
        raise InputError("With select=True, the prior on mu must be normal. Use pm.Normal.dist.")
    if not priors.standardize:
        return calibration
    x, constant, (scaling, working) = design.x, _constant(design), calibration
    basis, sd = np.eye(x.shape[1]), working.common_sd * np.where(constant, 1, _NARROWING)
    done = np.zeros(len(sd), dtype=bool)
    reads = [set(columns_in(*term)) for term in design.formula.terms]
    for index in np.argsort([not constant[span].any() for span in design.spans], kind="stable"):
        span, margins = design.spans[index], constant.copy()
        for other, theirs in zip(design.spans, reads, strict=True):
            margins[other] |= theirs <= reads[index]
        taken = basis[:, margins & done]
        basis[:, span] -= taken @ np.linalg.lstsq(x @ taken, x[:, span])[0]
        basis[:, span] = basis[:, span] @ nearest_orthonormal(x @ basis[:, span])
        done[span] = True
    return Calibration(replace(scaling, basis=basis), replace(working, common_sd=sd))


def _constant(design: Design) -> Array:
    """A mask of the columns that add up to a constant, if any do."""
    if design.intercept is not None:
        return np.arange(design.x.shape[1]) == design.intercept
    x = design.x / np.linalg.norm(design.x, axis=0)
    shares = np.linalg.lstsq(x, np.ones(len(x)))[0]
    return np.allclose(x @ shares, 1, rtol=0, atol=1e-7) & (np.abs(shares) > 1e-6)


class SelectingBase(NormalBase):
    def __init__(
        self, priors: WorkingPriors, clustered: Array, components: int, terms: Terms
    ) -> None:
        super().__init__(priors, clustered, components)
        self.terms, self.term_of_column = terms, terms.of_column[self.order]
        self._rates = _RATES[: 1 + bool(self._size)]

    def declare(self) -> tuple[Any, Any]:
        p, terms, model = self._size, self.terms, pm.modelcontext(None)
        model.add_coord("formula_term", terms.names)
        model.add_coord("working_term", [model.coords["term"][j] for j in self.order])
        rates = [pm.Beta(name, 1, 1) for name in self._rates]
        present, varies = pt.where(terms.kept, 1.0, rates[0]), terms.may_vary * rates[-1]
        chances = pt.stack([1 - present, present * (1 - varies), present * varies], axis=1)
        states = pm.Categorical("term_state", chances, dims="formula_term")[self.term_of_column]
        mu = (states > ABSENT) * pm.Normal("mu_scaled", self.mean, self.sd, dims="working_term")
        if not p:
            return None, mu
        departures = pm.Normal("departure_scaled", dims=("component", "clustered_term"))
        sd = pt.eq(states[:p], CLUSTERED) * self._prior.declare("sigma_beta")
        return mu[:p] + sd * departures, mu[p:] if p < len(self.mean) else None

    def columns(self, selection: Selection) -> tuple[Array, Array]:
        states = selection.states[self.term_of_column]
        return np.flatnonzero(states == CLUSTERED), np.flatnonzero(states == SHARED)

    def read(self, point: Point) -> Coefficients:
        rates = special.expit([point[f"{name}_logodds__"] for name in self._rates])
        departures = point.get("departure_scaled", np.empty((1, 0)))
        value = float(point.get(self._key, 0.0))
        return self.place(
            Selection(point["term_state"], rates, value, point["mu_scaled"], departures)
        )

    def place(self, selection: Selection) -> Coefficients:
        """The coefficients in use, from a selection whose idle arrays hold those too."""
        (clustered, shared), mu = self.columns(selection), selection.idle_mu
        sd, used = self.sigma_beta(selection), np.concatenate([clustered, shared])
        beta = np.ascontiguousarray(mu[clustered] + sd * selection.idle_departures[:, clustered])
        precision = np.full(len(clustered), sd**-2)
        base = BaseState(mu[clustered], precision, self.mean[used], self.sd[used] ** -2)
        return Coefficients(beta, mu[shared], base, selection)

    def write(self, coefficients: Coefficients) -> Point:
        beta, values, base, selection = coefficients
        (clustered, shared), selection = self.columns(selection), self._current(coefficients)
        mu, departures = selection.idle_mu.copy(), selection.idle_departures.copy()
        mu[clustered], mu[shared] = base.mu, values
        departures[:, clustered] = (beta - base.mu) * np.sqrt(base.precision)
        point = {"term_state": selection.states, "mu_scaled": mu}
        for name, rate in zip(self._rates, special.logit(selection.rates), strict=True):
            point[f"{name}_logodds__"] = np.array(rate)
        if self._size:
            point |= {"departure_scaled": departures, self._key: np.array(selection.sigma_beta)}
        return point

    def start(self, fitted: Array, scale: float, rng: Generator) -> Coefficients:
        """Most terms are present, and about four are clustered."""
        terms = self.terms
        present = terms.kept | (rng.random(len(terms.names)) < 0.8)
        varies = terms.may_vary & (rng.random(len(present)) * terms.may_vary.sum() < 4)
        rates, value = np.full(len(self._rates), 0.5), self._prior.value_near(scale, rng)
        departures = np.zeros((self._components, self._size))
        return self.place(Selection(present * (1 + varies), rates, value, fitted, departures))

    def sigma_beta(self, selection: Selection) -> float:
        return self._prior.quantity(selection.sigma_beta)[0]

    def log_chances(self, selection: Selection) -> Array:
        """Terms × states."""
        present = np.where(self.terms.kept, 1.0, selection.rates[0])
        varies = self.terms.may_vary * selection.rates[-1]
        with np.errstate(divide="ignore"):
            return np.log(np.column_stack([1 - present, present * (1 - varies), present * varies]))

    def update_rates(self, coefficients: Coefficients, rng: Generator) -> Selection:
        """Draw the rates given the states, and `sigma_beta` from its prior if it is idle."""
        selection, terms = self._current(coefficients), self.terms
        present, varies = selection.states > ABSENT, selection.states == CLUSTERED
        trials = present[~terms.kept], varies[present & terms.may_vary]
        rates = [rng.beta(1 + each.sum(), 1 + (~each).sum()) for each in trials[: len(self._rates)]]
        value = selection.sigma_beta
        if not varies.any():
            value = self._move_sigma_beta(value, np.empty(0), rng)
        return selection._replace(rates=np.array(rates), sigma_beta=value)

    def _current(self, coefficients: Coefficients) -> Selection:
        """The selection, with the `sigma_beta` that the rounds have since drawn."""
        if not (precision := coefficients.base.precision).size:
            return coefficients.selection
        return coefficients.selection._replace(sigma_beta=self._prior.value(precision[0] ** -0.5))
