"""A fit's draws as plain arrays, served a block of sites at a time to bound memory."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from spatialdp._compat import groups
from spatialdp._types import Array
from spatialdp.covariance.interface import Given
from spatialdp.models.base import Regression
from spatialdp.summaries.draws import blocks


class Posterior:
    """The draws of all chains, one after another, in the user's units."""

    def __init__(self, model: Regression, idata: Any) -> None:
        self.model, self.data = model, model._data
        self.groups = groups(idata)
        sizes = self.groups["posterior"].sizes
        self.chains, self.length = sizes["chain"], sizes["draw"]
        self.draws = self.chains * self.length
        self.attributes = self.groups["posterior"].attrs
        self._arrays = {str(n): self.array("posterior", str(n)) for n in self.groups["posterior"]}
        self.varies = "labels" in self or "beta_local" in self
        """Whether the coefficients differ between sites."""

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name]

    def array(self, group: str, name: str) -> Array:
        values = self.groups[group][name].to_numpy()
        return values.reshape(self.draws, *values.shape[2:])

    def local(self, sites: Any, draws: Any = slice(None)) -> Array:
        """The coefficients at some sites: draws × sites × terms."""
        if "beta_local" in self:
            return self["beta_local"][draws][:, sites]
        beta = self["beta"][draws]
        if "labels" in self:
            return beta[np.arange(len(beta))[:, None], self["labels"][draws][:, sites]]
        count = len(np.arange(len(self.data.site_names))[sites])
        return np.broadcast_to(beta[:, None], (len(beta), count, beta.shape[1]))

    def blocks(self, total: int, budget: int = 4_000_000) -> list[slice]:
        """Slices of sites or rows whose coefficient draws are few enough to hold."""
        return blocks(total, self.draws * len(self.data.design.terms), budget)

    def effect(self, rows: slice) -> Array:
        """The spatial effect at some rows: draws × rows. Each column has the right marginal."""
        return self._effects[:, self.model._unit_of_row()[rows]]

    @property
    def stale_effects(self) -> bool:
        """Format 1 stored wrong draws of the effect under Vecchia's approximation."""
        return self.model._target.covariance.latent and "joint_effect" not in self.attributes

    @cached_property
    def _effects(self) -> Array:
        stored = self.array("sample_stats", "w_marginal")
        if not self.stale_effects:
            return stored
        effects, rng = np.empty_like(stored), np.random.default_rng(0)
        for draw, effect in enumerate(effects):
            effect[:] = self.model._target.covariance.draw_posterior(self.given(draw), rng)
        return self.model._scaling.y_scale * effects

    def trend(self, rows: slice) -> Array:
        """The regression at some rows, without the spatial effect: draws × rows."""
        x = self.data.design.x[rows]
        if "labels" not in self:
            return self["beta"] @ x.T
        return np.einsum("dit,it->di", self.local(self.data.site_of_row[rows]), x)

    def errors(self) -> Iterator[tuple[slice, Array]]:
        """Blocks of rows and their noise: the response less the regression and spatial effect."""
        y = self.data.design.y
        for rows in self.blocks(len(y)):
            yield rows, y[rows] - self.trend(rows) - self.effect(rows)

    def at(self, draw: int) -> dict[str, Any]:
        """One draw of every variable."""
        return {name: values[draw] for name, values in self._arrays.items()}

    def given(self, draw: int, with_effect: bool = False) -> Given:
        """A draw's covariance parameters and the sites' residuals, on the working scale."""
        target, design, at = self.model._target, self.data.design, self.at(draw)
        scale, likelihood = self.model._scaling.y_scale, target.likelihood
        beta = at["beta"][at["labels"][self.data.site_of_row]] if "labels" in at else at["beta"]
        residual = likelihood.split((design.y - (design.x * beta).sum(axis=1)) / scale).sites
        effect = self._effects[draw].astype(float) / scale if with_effect else None
        return Given(likelihood.at_sites(target.hyperparameters.recall(at)), residual, effect)
