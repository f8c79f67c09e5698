"""Ways in which data depart from the model, any of which can pass for clusters."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from spatialdp._advice import argument
from spatialdp._types import Array
from spatialdp.errors import listing
from spatialdp.families.link import LinkFamily
from spatialdp.families.serial import correlations
from spatialdp.inputs.formulas.expressions import Call, columns_in
from spatialdp.inputs.formulas.terms import column_text, term_text
from spatialdp.results.causes import MIMICRY, SERIAL
from spatialdp.results.clusters import Clusters
from spatialdp.results.count_checks import CountEvidence
from spatialdp.results.dependence import serial_correlation, spatial_correlation
from spatialdp.results.mimicry import mimicry
from spatialdp.results.posterior import Posterior
from spatialdp.results.scatter import levels_alone
from spatialdp.results.verdicts import MATTERS, UNTESTED, Outcome, judge
from spatialdp.summaries import residuals
from spatialdp.summaries.draws import evenly
from spatialdp.summaries.residuals import Test

_LEAST_ROWS = 20
_FAR_OUT, _NEIGHBORS = 6, 8
"""Robust sds from a covariate's median; how many neighbours' clusters are compared."""
_REGIONAL = 0.7
"""Neighbours that agree this well make regions, even if a covariate also follows their border."""
_LOGARITHMS = "log", "log2", "log10", "log1p", "arcsinh"
_DRAWING_IN = *_LOGARITHMS, "sqrt", "cbrt"
_DRAWS, _MOST_NOISE_COLUMNS = 40, 12
_OUTLYING = 3
"""A row is an outlier if its noise is over this many times its scale."""
_AS_GOOD = 0.9
"""A linear trend explains three quarters of one straight step, and more than all of its own."""


class _Fitted(NamedTuple):
    """What the checks take the model to say of each row."""

    draws: Array
    trends: Array
    """Some draws, and the regression in each: draws × rows."""
    group: Array
    """The trusted cluster that each row counts as."""
    by_site: Array | None = None
    """The reported partition, if there is one."""


def check(posterior: Posterior, left: Array, clusters: Clusters | None = None) -> pd.DataFrame:
    """One row for each check. `left` is what `Fit.residuals` gives."""
    draws, rows = evenly(posterior.draws, _DRAWS), len(posterior.data.index)
    if clusters is None:
        trends = posterior["beta"][draws] @ posterior.data.design.x.T
        fitted = _Fitted(draws, trends, np.zeros(rows, dtype=int))
    else:
        fitted = _Fitted(draws, *clusters.trusted_trends(draws), clusters.by_site)
    evidence = _Evidence(posterior, fitted)
    checks = {
        "heavy tails": evidence.tails,
        "skew": evidence.skew,
        "unequal variance": evidence.variance,
    }
    if isinstance(family := posterior.description.family, LinkFamily):
        counts = CountEvidence(posterior, family, draws, evidence.predictors, evidence.draws)
        checks = {"overdispersion": counts.overdispersion, "excess zeros": counts.zeros}
    checks |= {
        "curvature": evidence.curvature,
        "leverage": evidence.leverage,
        "clusters follow a covariate": evidence.clusters,
    }
    description = posterior.description
    if description.components or description.drift is not None:
        checks[MIMICRY] = evidence.mimicry
    if clusters is not None and description.scattered:
        checks["noise mimics clusters"] = lambda: levels_alone(posterior, clusters)
    if description.choices.kind not in ("linear", "varying") and description.drift is None:
        checks["missed gradient"] = evidence.gradient
    if description.data.is_panel:
        checks[SERIAL] = lambda: serial_correlation(description, evidence.draws)
    if description.data.located is not None:
        checks["spatial correlation (Moran)"] = lambda: spatial_correlation(description, left)
    testable = len(evidence.z) >= _LEAST_ROWS and np.ptp(evidence.z) > 0
    outcomes = [run() if testable else UNTESTED for run in checks.values()]
    return pd.DataFrame(outcomes, pd.Index(checks, name="check"))


def outlier_chances(posterior: Posterior) -> Array:
    """For each row, the share of draws in which its noise is outlying."""
    family, observed = posterior.description.family, posterior.data.observations
    chances, parameters = np.empty(len(observed.y)), posterior.parameters()
    for rows in posterior.blocks(len(chances)):
        predictor = posterior.trend(rows) + posterior.effect(rows) + posterior.carried(rows)
        noise = family.standardise(observed.take(rows), predictor, parameters)
        chances[rows] = np.mean(np.abs(noise) > _OUTLYING, axis=0)
    return chances


class _Evidence:
    """The residuals as normal scores, and the covariates to hold them against.

    In each draw the scores are standard normal if the model is right, so `draws` serve to test
    their size. Their mean `z` is shrunk, in some rows more than others, but shows shapes best.
    """

    def __init__(self, posterior: Posterior, fitted: _Fitted) -> None:
        family, self._data = posterior.description.family, posterior.data
        self._posterior = posterior
        self.predictors = fitted.trends + posterior.effect(slice(None), fitted.draws)
        self.predictors += posterior.offset(fitted.draws)
        parameters = posterior.parameters(fitted.draws)
        expected = self.predictors
        if (times := self._data.times) is not None:
            errors = (self._data.design.y - expected)[:, times.previous]
            expected = expected + correlations(parameters["rho"], times.gaps) * errors
        self.draws = family.normal_scores(self._data.observations, expected, parameters)
        self.z, self._fitted, self._robust = self.draws.mean(axis=0), fitted, "nu" in posterior
        self._linked = posterior.description.linked
        selects = posterior.description.choices.select
        instead = f" in place of {argument('select', True)}" * selects
        self._drift_remedy = f"Pass {argument('drift', True)}{instead}."
        design = self._data.design
        self._columns: list[tuple[str, Array]] = []
        self._continuous: dict[str, Array] = {}
        """The first numeric term of each covariate. Its powers are no covariates of their own."""
        self._wide: set[str] = set()
        """The terms that have too many columns for `noise=`."""
        seen = set()
        for term, span in zip(design.formula.terms, design.spans, strict=False):
            own = [(term_text(term), x) for x in design.x[:, span].T if np.ptp(x) > 0]
            self._columns += own
            if len(own) > _MOST_NOISE_COLUMNS:
                self._wide.add(term_text(term))
            many_valued = len(term) == len(own) == 1 and len(np.unique(own[0][1])) > 4
            if many_valued and columns_in(*term) not in seen:
                self._continuous |= dict(own)
                seen.add(columns_in(*term))

    def tails(self) -> Outcome:
        test = residuals.kurtosis(self.draws)
        strays = "" if self._fitted.by_site is None else ", and in any very small cluster"
        remedy = f"Pass {argument('family', 't')}."
        if self._robust:
            remedy = f"Look for errors in the rows with the highest p_outlier{strays}."
        finding = f"The residuals have heavy tails or outliers (excess kurtosis {test.figure:.1f})."
        return judge(test, "kurtosis", finding, remedy)

    def skew(self) -> Outcome:
        test = residuals.skew(self.z)
        side = "right" if test.figure > 0 else "left"
        finding = f"The residuals are skewed to the {side} (skewness {test.figure:.1f})."
        return judge(test, "skew", finding, self._transform(test.figure > 0))

    def variance(self) -> Outcome:
        data, fitted = self._data, "the fitted value"
        candidates = [*self._columns, (fitted, self.predictors.mean(axis=0))]
        if data.weights_column is not None:
            candidates.append((f"log({column_text(str(data.weights_column))})", data.weights))
        candidates = [(name, values) for name, values in candidates if np.ptp(values) > 0]
        if not candidates:
            return UNTESTED
        names, columns = zip(*candidates, strict=True)
        tests = list(zip(names, residuals.spread_along(self.draws, list(columns)), strict=True))
        name, test = _strongest(tests)
        terms = [entry for entry in tests if entry[0] != fitted]
        if name != fitted:
            remedy = self._noise_remedy(name)
        elif terms and self._data.design.y.min() < 0:  # No power of it could even the noise out.
            remedy = self._noise_remedy(_strongest(terms)[0])
        else:
            remedy = self._transform(test.figure > 0)
        finding = (
            f"The noise {'grows' if test.figure > 0 else 'shrinks'} with {name} "
            f"(rank correlation {test.figure:.2f})."
        )
        return judge(test, "correlation", finding, remedy)

    def curvature(self) -> Outcome:
        if not self._continuous:
            return UNTESTED
        if self._basis.shape[1] > len(self.z) - 5:
            return UNTESTED
        name, test = _strongest(
            [
                (name, residuals.curvature(self.z, values, self._basis))
                for name, values in self._continuous.items()
            ]
        )
        finding = f"The residuals curve with {name} (partial correlation {test.figure:.2f})."
        return judge(test, "correlation", finding, self._square(name))

    def mimicry(self) -> Outcome:
        parts = self._fitted.draws, self.predictors.mean(axis=0), self._continuous
        return mimicry(self._posterior, *parts, self._spline)

    def gradient(self) -> Outcome:
        """Whether a slope still changes within the clusters, or a trend could replace them."""
        data = self._data
        if not self._continuous or len(data.sites) < _LEAST_ROWS + self._basis.shape[1]:
            return UNTESTED
        trends = data.sites.trends()[data.site_of_row]
        name, test = _strongest(
            [
                (name, residuals.trend(self.z, values, trends, self._basis, data.site_of_row))
                for name, values in self._continuous.items()
            ]
        )
        finding = f"The slope of {name} changes gradually over the map"
        finding += f" (partial correlation {test.figure:.2f})"
        finding += (
            "." if self._fitted.by_site is None else ", which clusters can only cut into steps."
        )
        outcome = judge(test, "correlation", finding, self._drift_remedy)
        if outcome.verdict == "fail" or self._linked or not np.ptp(self._fitted.group):
            return outcome
        # Borders move to where they leave the least trend, so that test seldom sees through them.
        x, covariates = data.design.x, self._continuous.values()
        shares = residuals.share_of_gain(
            data.design.y - (self.predictors - self._fitted.trends).mean(axis=0),
            np.hstack([x / np.linalg.norm(x, axis=0), trends]),
            self._basis,
            [stats.zscore(values)[:, None] * trends for values in covariates],
        )
        if (share := max(shares)) < _AS_GOOD:
            return outcome
        name = list(self._continuous)[int(np.argmax(shares))]
        finding = f"A steady change over the map in the slope of {name} explains "
        finding += f"{min(share, 1):.0%} of what the clusters do, so they may be its steps."
        return Outcome(share, "fail", finding, self._drift_remedy)

    @cached_property
    def _basis(self) -> Array:
        """Orthonormal columns that span each trusted cluster's regression."""
        x, group = self._data.design.x, self._fitted.group
        x = np.column_stack([np.ones(len(x)), x / np.linalg.norm(x, axis=0)])
        basis = linalg.block_diag(*(linalg.orth(x[group == k]) for k in np.unique(group)))
        return basis[np.argsort(np.argsort(group, kind="stable"))]

    def leverage(self) -> Outcome:
        """Rows that are far out in a covariate, and have the weight to turn its slope."""
        x = self._data.design.x
        hat = (np.linalg.qr(x)[0] ** 2).sum(axis=1)
        worst: tuple[float, str, Array] | None = None
        for name, values in self._continuous.items():
            low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
            far = np.abs(values - middle) > _FAR_OUT * (high - low) / (2 * stats.norm.ppf(0.9))
            far &= hat > MATTERS["leverage"]
            if far.any() and (worst is None or hat[far].max() > worst[0]):
                worst = hat[far].max(), name, far
        if worst is None:
            return Outcome(hat.max(), "pass")
        figure, name, far = worst
        function = "log" if self._continuous[name].min() > 0 else "arcsinh"
        remedy = f"Check those values. If they are right, use {function}({name})."
        rows = listing(self._data.index[far])
        subject = f"Rows {rows} lie" if far.sum() > 1 else f"Row {rows} lies"
        finding = f"{subject} far out in {name}, and can turn its slope alone"
        finding += f" (leverage {figure:.2f})."
        return Outcome(figure, "fail", finding, remedy)

    def clusters(self) -> Outcome:
        """Whether sites with like values share a cluster more often than nearby sites do."""
        labels, data = self._fitted.by_site, self._data
        if (
            labels is None
            or data.groups is not None
            or len(labels) < _LEAST_ROWS
            or not self._continuous
        ):
            return UNTESTED
        if len(labels) - np.bincount(labels).max() < _NEIGHBORS:  # A few strays show no pattern.
            return UNTESTED
        by_place = residuals.agreement_of_neighbors(labels, data.sites.nearest(_NEIGHBORS))
        by_value = {}
        for name, values in self._continuous.items():
            means = np.bincount(data.site_of_row, values) / np.bincount(data.site_of_row)
            near = residuals.neighbors_in_rank(means, _NEIGHBORS)
            by_value[name] = residuals.agreement_of_neighbors(labels, near)
        name = max(by_value, key=by_value.__getitem__)
        by_chance = 4 / np.sqrt(len(labels) * _NEIGHBORS / 2)
        if by_place > _REGIONAL or by_value[name] <= max(by_place + MATTERS["kappa"], by_chance):
            return Outcome(by_value[name] - by_place, "pass")
        finding = (
            f"The value of {name} tells a site's cluster better than its location does "
            f"(kappa {by_value[name]:.2f} against {by_place:.2f})."
        )
        return Outcome(by_value[name] - by_place, "fail", finding, self._spline(name))

    def _noise_remedy(self, name: str) -> str:
        """`noise=` with one more term, which is a square if it has this one."""
        if name in self._wide:
            return (
                f"{name} has too many levels for {argument('noise')}, so give that what sets them "
                "apart, such as the log of their size."
            )
        terms = [] if self._data.noise is None else self._data.noise.formula.terms[1:]
        present, square = list(map(term_text, terms)), f"I({name} ** 2)"
        if name not in present or (name in self._continuous and square not in present):
            wanted = " + ".join([*present, square if name in present else name])
            return f"Pass {argument('noise', wanted)}."
        return f"{argument('noise')} already has {name}, so give it a spline."

    def _square(self, name: str) -> str:
        return self._spline(name) if self._has_square(name) else f"Add I({name}**2) to the formula."

    def _spline(self, name: str) -> str:
        """A natural spline, unlike `bs`, goes on beyond the fitted rows, as prediction needs."""
        return f"Replace {name}{' and its square' * self._has_square(name)} with cr({name}, df=5)."

    def _has_square(self, name: str) -> bool:
        squares = {f"I({name} ** 2)", f"square({name})", f"np.square({name})"}
        return bool(squares & set(map(term_text, self._data.design.formula.terms)))

    def _transform(self, shrinking: bool) -> str:
        """Advice on the response, whose high values are to be drawn in, or else spread out."""
        design = self._data.design
        name, least = term_text((design.formula.response,)), design.y.min()
        response = design.formula.response
        if not shrinking and isinstance(response, Call) and response.function in _DRAWING_IN:
            bare = term_text(response.arguments[:1])
            milder = f"sqrt({bare})" if response.function in _LOGARITHMS[:4] else f"{bare} as it is"
            return f"{name} may be too strong a transformation. Try {milder}."
        if not shrinking:
            shifted = name if least >= 0 else f"({name} + {-least:.3g})"
            return f"Transform the response, as in I({shifted}**2)."
        if isinstance(response, Call) and response.function in _DRAWING_IN:
            stronger = "reciprocal" if response.function in _LOGARITHMS else "logarithm"
            return f"Give the response a stronger transformation, such as its {stronger}."
        function = "log" if least > 0 else "sqrt" if least == 0 else "arcsinh"
        return f"Transform the response, as in {function}({name})."


def _strongest(tests: list[tuple[str, Test]]) -> tuple[str, Test]:
    """The most telling of several tests, with Bonferroni's correction."""
    name, test = min(tests, key=lambda entry: (entry[1].p_value, -abs(entry[1].figure)))
    return name, test._replace(p_value=test.p_value * len(tests))
