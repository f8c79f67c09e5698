"""A fit's draws as plain arrays, served a block of sites at a time to bound memory."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from spatialdp._compat import groups
from spatialdp._progress import tracked
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Covariance, Given
from spatialdp.description import Description
from spatialdp.extension import TERM
from spatialdp.families import noise_drift
from spatialdp.families.serial import Differences, correlations
from spatialdp.priors.drift import LEVEL_NORMALS, LEVEL_SD, NUGGET, SCALARS, SITE_NORMALS
from spatialdp.priors.selection import ABSENT, CLUSTERED
from spatialdp.sampling.likelihood import Grouping
from spatialdp.summaries.draws import blocks

_OF_THE_NOISE = "noise_beta", noise_drift.COEFFICIENTS


class Posterior:
    """The draws of all chains, one after another, in the user's units."""

    def __init__(self, description: Description, idata: Any) -> None:
        self.description, self.data = description, description.data
        self.groups = groups(idata)
        sizes = self.groups["posterior"].sizes
        self.chains, self.length = sizes["chain"], sizes["draw"]
        self.draws = self.chains * self.length
        self.attributes = self.groups["posterior"].attrs
        self.arrays = {str(n): self.array("posterior", str(n)) for n in self.groups["posterior"]}
        self._grouping: Grouping | None = None
        self.varies = "labels" in self or "beta_local" in self or "drift" in self
        """Whether the coefficients differ between sites."""

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def array(self, group: str, name: str) -> Array:
        values = self.groups[group][name].to_numpy()
        return values.reshape(self.draws, *values.shape[2:])

    @cached_property
    def varying(self) -> Array:
        """A mask of the design's columns whose coefficients can differ between sites."""
        varying, drift = self.description.clustered | ("beta_local" in self), self.description.drift
        # A shared intercept is the lines' level at the covariates' means, so at 0 they differ.
        varying |= self.description.scaling.basis[:, self.description.clustered].any(axis=1)
        if drift is not None:
            varying = varying | drift.to_coefficients.any(axis=0)
            varying[self.data.design.intercept or 0] |= drift.has_levels
        return varying

    def local(self, sites: Any, draws: Any = slice(None)) -> Array:
        """The `varying` coefficients at some sites: draws × sites × those."""
        found = self.levels(sites, draws)
        if (drift := self.description.drift) is None:
            return found
        found = found + self._drift(sites, draws) @ drift.to_coefficients[:, self.varying]
        if drift.has_levels:
            found[:, :, self.varying[: self.data.design.intercept].sum()] += self.own_levels(
                sites, draws
            )
        return found

    def mean_over(self, group: Array) -> Array:
        """Draws × groups × terms: the mean of the coefficients over each group of sites."""
        count = group.max() + 1
        found = np.empty((self.draws, count, len(self.varying)))
        found[:, :, ~self.varying], total = self.common[:, None], np.zeros(1)
        shares = 1 / np.bincount(group)
        for block in self.blocks(len(group)):
            members = (group[block] == np.arange(count)[:, None]) * shares[:, None]
            total = total + members @ self.local(block)
        found[:, :, self.varying] = total
        return found

    @cached_property
    def common(self) -> Array:
        """Draws × the other columns."""
        beta = self["beta"]
        return (beta[:, 0] if "labels" in self else beta)[:, ~self.varying]

    def by_site(self, statistic: Callable[[Array], Array]) -> Array:
        """Sites × terms × ...: a statistic of the coefficients, whose draws it takes last."""
        count, common = len(self.data.site_names), statistic(self.common.T)
        found = np.empty((count, len(self.varying), *common.shape[1:]))
        found[:, ~self.varying] = common
        for block in self.blocks(count * self.varies):
            found[block, self.varying] = statistic(self.local(block).transpose(1, 2, 0))
        return found

    def own_levels(self, sites: Any, draws: Any) -> Any:
        """Draws × sites, or else 0."""
        if LEVEL_SD not in self:
            return 0.0
        return self[LEVEL_NORMALS][draws][:, sites] * self[LEVEL_SD][draws][:, None]

    def _drift(self, sites: Any, draws: Any) -> Array:
        """The fields and the nugget together."""
        own = self[SITE_NORMALS][draws][:, sites] * self[NUGGET][draws][:, None]
        return self.fields(sites, draws) + own

    def fields(self, sites: Any, draws: Any = slice(None)) -> Array:
        """The drift at some sites, without its nugget: draws × sites × drifting terms."""
        assert self.description.drift is not None
        to_sites = self.description.drift.knots.to_sites[sites]
        used = np.unique(to_sites.indices)
        at_knots = self["drift"][draws][:, used].transpose(1, 0, 2)
        values = to_sites[:, used] @ at_knots.reshape(len(used), -1)
        return values.reshape(-1, *at_knots.shape[1:]).transpose(1, 0, 2)

    def levels(self, sites: Any, draws: Any = slice(None)) -> Array:
        """The `varying` coefficients without the drift."""
        if "beta_local" in self:
            return self["beta_local"][draws][:, sites]
        beta = self._varying_beta[draws]
        if "labels" in self:
            return beta[np.arange(len(beta))[:, None], self["labels"][draws][:, sites]]
        count = len(np.arange(len(self.data.site_names))[sites])
        return np.broadcast_to(beta[:, None], (len(beta), count, beta.shape[1]))

    @cached_property
    def _varying_beta(self) -> Array:
        return self["beta"] if self.varying.all() else self["beta"][..., self.varying]

    def blocks(self, total: int, budget: int = 4_000_000) -> Iterator[slice]:
        """Slices of sites or rows whose coefficient draws are few enough to hold."""
        parts = blocks(total, self.draws * max(int(self.varying.sum()), 4), budget)
        return tracked(parts, "Summarising the draws")

    def effect(self, rows: Any, draws: Any = slice(None)) -> Array:
        """The spatial effect at some rows: draws × rows. Each column has the right marginal."""
        return self._effects[draws][:, self.description.unit_of_row[rows]]

    @property
    def stale_effects(self) -> bool:
        """Format 1 stored wrong draws of the effect under Vecchia's approximation."""
        return self.description.covariance.draws_effect and "joint_effect" not in self.attributes

    @cached_property
    def _effects(self) -> Array:
        stored = self.array("sample_stats", "w_marginal")
        if not self.stale_effects:
            return stored
        effects, rng = np.empty_like(stored), np.random.default_rng(0)
        for draw, effect in enumerate(effects):
            effect[:] = self.draw_effect(draw, rng)
        return self.description.scaling.y_scale * effects

    def trend(self, rows: Any) -> Array:
        """The linear predictor at some rows, without the spatial effect: draws × rows."""
        x, added = self.data.design.x[rows], self.extension(slice(None), rows)
        if "labels" not in self and "drift" not in self:
            return self["beta"] @ x.T + added
        local, common = self.local(self.data.site_of_row[rows]), self.common @ x[:, ~self.varying].T
        return np.einsum("dit,it->di", local, x[:, self.varying]) + common + added

    def carried(self, rows: slice) -> Any:
        """Draws × rows: under `time=`, the part of the site's last error that lasts. Else 0."""
        if (times := self.data.times) is None:
            return 0.0
        last = times.previous[rows]
        errors = self.data.design.y[last] - self.trend(last) - self.effect(last)
        return correlations(self["rho"][:, None], times.gaps[rows]) * errors

    def extension(self, draws: Any, rows: Any = slice(None)) -> Any:
        """The term of `extend=`, or else 0."""
        return self[TERM][draws][..., rows] if TERM in self else 0.0

    def offset(self, draws: Array | list[int]) -> Any:
        """Draws × rows: the terms of `extend=` and of `drift=`, or else 0."""
        if (drift := self.description.drift) is None:
            return self.extension(draws)
        slopes = self._drift(slice(None), draws)
        z = self.data.design.x @ drift.to_coefficients.T
        term = np.einsum("it,dit->di", z, slopes[:, self.data.site_of_row])
        return term + self.own_levels(self.data.site_of_row, draws) + self.extension(draws)

    def added_vectors(self) -> dict[str, Array]:
        """Draws × elements of each variable of `extend=` that is more than one number."""
        extension = self.description.choices.extension
        arrays = {name: self[name] for name in (extension.variables if extension else ())}
        return {name: a.reshape(self.draws, -1) for name, a in arrays.items() if a.ndim > 1}

    def scalars(self) -> dict[str, Array]:
        """The draws of each reported number, without the PyMC model's working ones."""
        working = "_scaled", "_precision", "extra_components"
        found = {n: a for n, a in self.arrays.items() if a.ndim == 1 and not n.endswith(working)}
        if self.data.noise is not None:
            pairs = zip(self.data.noise.terms[1:], self["noise_beta"].T, strict=True)
            found |= {f"noise_beta[{term}]": values for term, values in pairs}
        if (drift := self.description.drift) is not None:
            terms = np.array(self.data.design.terms)[drift.columns]
            for name in *SCALARS, NUGGET:
                found |= {f"{name}[{term}]": self[name][:, j] for j, term in enumerate(terms)}
        return found

    def indicators(self) -> dict[str, Array]:
        """Draws × the formula's terms: whether each `matters` and `varies`. Empty without `select`.

        With one cluster, nothing varies.
        """
        if "term_state" not in self:
            return {}
        states, several = self["term_state"], self.arrays.get("n_clusters", np.ones(1)) > 1
        return {"matters": states > ABSENT, "varies": (states == CLUSTERED) & several[:, None]}

    @cached_property
    def clustered(self) -> Array:
        """A mask of the design's columns that are clustered: under `select`, in most draws."""
        if not (indicators := self.indicators()):
            return self.description.clustered
        widths = [span.stop - span.start for span in self.data.design.spans]
        return np.repeat(indicators["varies"].mean(axis=0) > 0.5, widths)

    def parameters(self, draws: Any = slice(None)) -> dict[str, Array]:
        """Some draws of what a family reads, shaped to broadcast against the rows."""
        small = (name for name, a in self.arrays.items() if a.ndim == 1 or name in _OF_THE_NOISE)
        return {name: self[name][draws][:, None] for name in small}

    def mean_parameters(self) -> dict[str, Array]:
        """The posterior means of those."""
        return {name: values[:, 0].mean(axis=0) for name, values in self.parameters().items()}

    def at(self, draw: int) -> dict[str, Any]:
        """One draw of every variable."""
        return {name: values[draw] for name, values in self.arrays.items()}

    def given(self, draw: int, with_effect: bool = False) -> Given:
        """A draw's covariance parameters and the sites' residuals, on the working scale."""
        description, at = self.description, self.at(draw)
        scaling, family = description.scaling, description.family
        response, row_weights = family.working_rows(family.recall(at))
        if (differences := self._differences(draw)) is not None:
            row_weights = row_weights * differences.factors
        if self._grouping is None or self._grouping.row_weights is not row_weights:
            self._grouping = Grouping(description.unit_of_row, row_weights)
        beta = at["beta"][at["labels"][self.data.site_of_row]] if "labels" in at else at["beta"]
        trend = (self.data.design.x * beta).sum(axis=1) + self.offset([draw])
        trend = (trend.ravel() - scaling.y_shift) / scaling.y_scale
        parameters = self._grouping.at_sites(description.hyperparameters.recall(at))
        effect = self._effects[draw].astype(float) / scaling.y_scale if with_effect else None
        errors = response - trend if differences is None else differences.of(response - trend)
        return Given(parameters, self._grouping.split(errors).sites, effect)

    def covariance(self, draw: int) -> Covariance:
        """The one to which a draw's `given` refers."""
        covariance, differences = self.description.covariance, self._differences(draw)
        return covariance if differences is None else covariance.differenced(differences.of)

    def _differences(self, draw: int) -> Differences | None:
        autoregression = self.description.autoregression
        return None if autoregression is None else autoregression.differences(self["rho"][draw])

    def draw_effect(self, draw: int, rng: Generator) -> Array:
        """A joint draw of the spatial effect given a posterior draw, on the working scale."""
        if self.description.linked:  # There the effect is a variable, and the draw has it.
            return self._effects[draw].astype(float)
        covariance, given = self.description.covariance, self.given(draw)
        return covariance.draw_posterior(given, covariance.factor(given.parameters), rng)
