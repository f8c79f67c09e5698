"""What the families of counts and of yes-or-no outcomes share.

No latent variable makes them normal and still mixes for rare events. So their spatial effect is a
variable of the model, and their working rows are only a guide: see `sampling/tuning/surrogate.py`.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from spatialdp._advice import Remark, argument
from spatialdp._types import Array, Generator, Point
from spatialdp.errors import InputError, listing
from spatialdp.families.canonical import Counts, log_likelihoods, slopes_and_curvatures
from spatialdp.families.forecasts import describe_counts, describe_expected
from spatialdp.families.interface import Draw, Family, Forecast, WorkingRows
from spatialdp.families.quadrature import integrate_sites
from spatialdp.families.separation import separating_terms
from spatialdp.inputs.dataset import Dataset, Observations, Response
from spatialdp.priors.calibration import Calibration, calibrate_link
from spatialdp.priors.specification import Priors

LEAST_WEIGHT = 1e-6
"""Of a working row. One that tells nothing, as with no exposure, would have infinite noise."""
_WIDEST_OFFSET = 60


class Law(NamedTuple):
    """A distribution of `scipy.stats` and its arguments. Freezing one would be slow."""

    distribution: Any
    arguments: tuple[Array, ...]

    def __call__(self, method: str, *values: Any, **options: Any) -> Array:
        return getattr(self.distribution, method)(*values, *self.arguments, **options)


class LinkFamily(Family):
    """A law whose mean is `size * rate(predictor + offset)`. The predictor has no unit."""

    response: ClassVar[Response] = "count"
    bounded: ClassVar[bool] = False
    """Whether a count is at most its row's size."""
    link: ClassVar[str]
    """What the predictor is, in words."""
    ratio: ClassVar[str]
    """What the exponential of a slope is called."""

    # Each family states these.

    @staticmethod
    @abstractmethod
    def rate(predictor: Array) -> Array:
        """The inverse of the link."""

    @staticmethod
    @abstractmethod
    def level(data: Dataset) -> float:
        """The predictor of all rows pooled. Refuses data that the family cannot have made."""

    @abstractmethod
    def counts(self, rows: Observations, draw: Draw) -> Counts:
        """The likelihood in its canonical form."""

    @abstractmethod
    def log_constant(self, rows: Observations, draw: Draw) -> Array:
        """What that form leaves out of each row's log probability."""

    @abstractmethod
    def law(self, rows: Observations, predictor: Array, draw: Draw) -> Law: ...

    # The model.

    @classmethod
    def calibrate(cls, priors: Priors, data: Dataset, varying: Array) -> Calibration:
        y, offset = data.design.y, data.design.offset
        if cls.response == "count" and (y < 0).any():
            remedy = "If that is a code for a missing count, make it empty and pass missing='drop'."
            raise refusal(data, "is negative", y < 0, remedy)
        if cls.response == "count" and (wrong := y != np.round(y)).any():
            remedy = f"For a rate or a share, give its count, and pass {cls.arguments[0]}=."
            raise refusal(data, "is not a whole number", wrong, remedy)
        if np.ptp(offset) > _WIDEST_OFFSET:
            raise InputError(
                f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, which is too far "
                f"for a {cls.link}. Give its logarithm, as in offset(log(n))."
            )
        return calibrate_link(priors, data, varying, cls.level(data), cls.typical)

    def expected(self, rows: Observations, predictor: Array) -> Array:
        return rows.size * self.rate(predictor + rows.offset)

    # The sampler.

    def working_counts(self, latent: Point) -> Counts:
        """`counts` of the fitted rows, for the working predictor."""
        counts = self.counts(self.data.observations, self.report(latent))
        return counts._replace(shift=self.scaling.round(counts.shift + self.scaling.y_shift))

    def working_rows(self, latent: Point) -> WorkingRows:
        """A first guide, from the data alone: each row's likelihood expanded near its peak."""
        return self._first_guide

    def log_prior(self, latent: Point) -> float:
        """That of the values under `keys`, each of which is one number."""
        return 0.0

    def information(self, predictor: Array, latent: Point) -> Array:
        """Each row's Fisher information about its working predictor."""
        return slopes_and_curvatures(self.working_counts(latent), predictor)[1]

    @cached_property
    def _first_guide(self) -> WorkingRows:
        counts = self.working_counts(self.start(np.random.default_rng(0)))
        predictor = np.zeros(len(counts.y))
        for _ in range(40):  # Newton's method, under a standard normal prior.
            slope, curvature = slopes_and_curvatures(counts, predictor)
            predictor += np.clip((slope - predictor) / (curvature + 1), -1, 1)
        return expand(predictor, *slopes_and_curvatures(counts, predictor))

    # The results.

    def overdispersion_remedy(self) -> str:
        return "Look for errors in the rows with the highest p_outlier, or for a missing term."

    def log_density(self, rows: Observations, mean: Array, variance: Any, draw: Draw) -> Array:
        counts = self.counts(rows, draw)
        if not np.any(variance):
            return log_likelihoods(counts, mean) + self.log_constant(rows, draw)
        *columns, centres, variances = (
            np.array(part, dtype=float).ravel()
            for part in np.broadcast_arrays(*counts[:3], mean, variance)
        )
        flat = Counts(columns[0], columns[1], columns[2], counts.logistic)
        found = integrate_sites(flat, np.arange(len(centres) + 1), centres, variances)[0]
        return found.reshape(np.shape(mean)) + self.log_constant(rows, draw)

    def draw(self, rows: Observations, predictor: Array, draw: Draw, rng: Generator) -> Array:
        return self.law(rows, predictor, draw)("rvs", size=predictor.shape, random_state=rng)

    def describe(self, rows: Observations, forecast: Forecast, draws: Draw, prob: float) -> Array:
        return describe_counts(self.law, rows, forecast, draws, prob)

    def describe_mean(self, rows: Observations, forecast: Forecast, prob: float) -> Array:
        return describe_expected(lambda predictor: self.expected(rows, predictor), forecast, prob)

    def residuals(self, rows: Observations, predictor: Array, draw: Draw) -> Array:
        """Deviance residuals, whose squares add up to the deviance."""
        counts = y, size, _, logistic = self.counts(rows, draw)
        share = y / np.maximum(size, 1e-300)
        best = special.xlogy(y, share) + (special.xlog1py(size - y, -share) if logistic else -y)
        deviance = 2 * np.maximum(best - log_likelihoods(counts, predictor), 0)
        return np.sign(y - self.expected(rows, predictor)) * np.sqrt(deviance)

    def standardise(self, rows: Observations, predictor: Array, draw: Draw) -> Array:
        return self.residuals(rows, predictor, draw)

    def normal_scores(self, rows: Observations, predictor: Array, draw: Draw) -> Array:
        """Dunn and Smyth's (1996) quantile residuals, each at a random place within its step."""
        law, place = (
            self.law(rows, predictor, draw),
            np.random.default_rng(0).random(predictor.shape),
        )
        step = law("pmf", rows.y)
        below, above = law("cdf", rows.y - 1) + place * step, law("sf", rows.y) + (1 - place) * step
        return np.sign(above - below) * special.ndtri(np.clip(np.minimum(below, above), 1e-300, 1))

    def problems(self, draws: Draw) -> list[str]:
        return self._separation() + self._empty_regions() + self._twins(draws)

    def _twins(self, draws: Draw) -> list[str]:
        """Leaving a row out frees its site's effect alone, which a site at the same place holds."""
        if "phi" not in draws or self.data.graph is not None:
            return []
        sites, rows = self.data.sites, self.data.observations
        gaps = sites.between(np.arange(len(sites)), sites.nearest(1)[:, 0])
        told = np.minimum(rows.y, rows.size - rows.y) if self.bounded else rows.y
        held = (gaps < 1e-6)[self.data.site_of_row] & (told * np.median(draws["sigma_w"]) ** 2 > 3)
        statement = (
            f"Rows {listing(self.data.index[held])} have large counts and share their place with "
            "other sites, so the LPML and the CPO are too high for them."
        )
        return (
            [Remark(statement, f"Mark each place with {argument('site')}.")] if held.any() else []
        )

    def _empty_regions(self) -> list[str]:
        """Those of `Known` in which no row has an event, or every trial is one."""
        if (groups := self.data.groups) is None or not groups.known:
            return []
        rows, region = self.data.observations, groups.of_site[self.data.site_of_row]
        cases, sizes = np.bincount(region, rows.y), np.bincount(region, rows.size)
        if not (empty := (cases == 0) | ((cases == sizes) & self.bounded)).any():
            return []
        statement = (
            f"The data are separated by the regions {listing(groups.names[empty])}, which have no "
            f"cases{', or nothing else' * self.bounded}. Their coefficients come from the prior."
        )
        return [Remark(statement, "Merge each with a neighbour.")]

    def _separation(self) -> list[str]:
        rows, design = self.data.observations, self.data.design
        used = rows.size > 0
        full = (rows.y == rows.size) & self.bounded
        terms = separating_terms(design.x[used], 1 * full[used] - (rows.y[used] == 0))
        if design.intercept is not None and terms.sum() > 1:
            terms[design.intercept] = False
        if not terms.any():
            return []
        statement = (
            f"The data are separated by {listing(np.array(design.terms)[terms])}: the fit would go "
            "on improving as those coefficients grew, so their size comes from the prior. Trust "
            "only their sign."
        )
        return [Remark(statement, "Merge rare levels, or drop a term.")]


def expand(predictor: Array, slope: Array, curvature: Array) -> WorkingRows:
    """The normal rows whose log densities have these derivatives at the predictor."""
    weights = np.maximum(curvature, LEAST_WEIGHT)
    return WorkingRows(predictor + slope / weights, weights)


def refusal(data: Dataset, fault: str, rows: Array, remedy: str) -> InputError:
    """An error that names the `rows` in which the response has a fault."""
    return InputError(
        f"The response {data.design.response!r} {fault} in rows {listing(data.index[rows])}. "
        + remedy
    )


def refuse_constant(data: Dataset, what: str) -> InputError:
    return InputError(
        f"The response {data.design.response!r} has {what} in every row, which leaves nothing to "
        "model. Check the column, and any filter on the rows."
    )
