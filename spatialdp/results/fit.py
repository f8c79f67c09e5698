"""The result of fitting any of the models."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from spatialdp._types import Array
from spatialdp.errors import check_choice, check_count
from spatialdp.models.base import Regression
from spatialdp.results import diagnostics, summary
from spatialdp.results.criteria import Conditional, conditional_criteria
from spatialdp.results.posterior import Posterior
from spatialdp.results.summary import Summary
from spatialdp.summaries.criteria import log_cpo
from spatialdp.summaries.draws import evenly
from spatialdp.summaries.intervals import STATISTICS, describe


class Fit:
    """A fitted model. Every table of rows has the index and order of the data.

    Attributes
    ----------
    model
        The model that was fitted.
    idata
        The draws in the installed ArviZ's container, in the user's units.
    """

    def __init__(self, model: Regression, idata: Any) -> None:
        self.model, self.idata = model, idata
        self._posterior, self._data = Posterior(model, idata), model._data
        self._local: dict[float, Array] = {}

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r}; summary() describes it>"

    def coefficients(self, prob: float = 0.95) -> pd.DataFrame:
        """Each term's `mean`, `sd`, and the `lower` and `upper` ends of its HPD interval."""
        values = describe(self._posterior["beta"].T, prob)
        return _statistics(values, pd.Index(self._data.design.terms, name="term"))

    def local_coefficients(self, stat: str = "mean", prob: float = 0.95) -> pd.DataFrame:
        """A statistic of each row's coefficients: `"mean"`, `"sd"`, `"lower"` or `"upper"`."""
        check_choice("stat", stat, STATISTICS)
        posterior, data = self._posterior, self._data
        if prob not in self._local:
            self._local[prob] = np.concatenate(
                [
                    describe(posterior.local(block).transpose(1, 2, 0), prob)
                    for block in posterior.blocks(len(data.site_names))
                ]
            )
        values = self._local[prob][data.site_of_row, :, STATISTICS.index(stat)]
        return pd.DataFrame(values, index=data.index, columns=list(data.design.terms))

    def spatial_effect(self, prob: float = 0.95) -> pd.DataFrame:
        """The `mean`, `sd`, `lower` and `upper` of the spatial effect at each row."""
        posterior, index = self._posterior, self._data.index
        parts = [describe(posterior.effect(rows).T, prob) for rows in posterior.blocks(len(index))]
        return _statistics(np.concatenate(parts), index)

    def spatial_effect_draws(
        self, draws: int = 1000, random_seed: int | None = None
    ) -> xr.DataArray:
        """Joint draws of the spatial effect at all rows, for at most `draws` posterior draws.

        The coordinate `sample` says which, counting through the chains one after another.
        """
        check_count("draws", draws, 1)
        rng, target = np.random.default_rng(random_seed), self.model._target
        chosen = evenly(self._posterior.draws, draws)
        effects = np.empty((len(chosen), target.covariance.size))
        with threadpool_limits(1):
            for effect, draw in zip(effects, chosen, strict=True):
                # Matheron's rule: a prior draw, corrected by kriging its misfit to the data.
                parameters, factor, residual = self._posterior.conditional(draw)
                at_sites = target.likelihood.at_sites(parameters)
                noise = np.sqrt(at_sites.noise) * rng.standard_normal(len(residual))
                misfit = residual - target.covariance.draw_effect(at_sites, rng) - noise
                effect[:] = residual - noise - at_sites.noise * factor.solve(misfit)
        values = self.model._scaling.y_scale * effects[:, self.model._unit_of_row()]
        return xr.DataArray(values, {"sample": chosen}, ("sample", "row"), name="w")

    def diagnostics(self) -> pd.DataFrame:
        """`r_hat` and `ess_bulk` for the quantities that do not depend on cluster labels."""
        return self._diagnostics.copy()

    def cpo(self, method: str = "integrated") -> pd.Series:
        """Each row's conditional predictive ordinate: its density given all other rows.

        `"integrated"` integrates out the row's label and spatial effect. `"conditional"` is the
        paper's estimator, which conditions on them, and is optimistic and unstable.
        """
        return pd.Series(np.exp(self._log_cpo(method)), index=self._data.index, name="cpo")

    def lpml(self, method: str = "integrated") -> float:
        """The sum of the rows' log CPO. Higher is better."""
        return float(self._log_cpo(method).sum())

    def p_d(self) -> float:
        """The effective number of parameters, counting the spatial effect and the labels."""
        return self._conditional.p_d

    def dic(self) -> float:
        """The deviance information criterion: the mean deviance plus `p_d`. Lower is better."""
        return self._conditional.mean_deviance + self._conditional.p_d

    def summary(self, prob: float = 0.95) -> Summary:
        """The main results, which print as text and display as HTML in a notebook."""
        posterior, table = self._posterior, self._diagnostics
        sections: dict[str, pd.DataFrame | list[str]] = {
            "Model": summary.describe_model(posterior, self._details()),
            "Warnings": self._problems,
            **self._findings(prob),
            "Parameters": summary.parameter_table(posterior, table, prob),
            "Fit": [
                f"LPML {self.lpml():,.1f} (the paper's conditional estimator: "
                f"{self.lpml('conditional'):,.1f}); p_D {self.p_d():,.1f}; DIC {self.dic():,.1f}.",
                *summary.describe_sampling(posterior, table),
            ],
        }
        title = f"{self.model._title}: {self.model.formula}"
        return Summary(title, {heading: body for heading, body in sections.items() if len(body)})

    def _details(self) -> list[str]:
        """Settings of the model that the summary should name."""
        return []

    def _findings(self, prob: float) -> dict[str, pd.DataFrame | list[str]]:
        """The summary's sections on the coefficients."""
        return {f"Coefficients, with {100 * prob:g}% HPD intervals": self.coefficients(prob)}

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnostics.diagnose(self._posterior)

    @cached_property
    def _problems(self) -> list[str]:
        return diagnostics.problems(self._posterior, self._diagnostics)

    @cached_property
    def _conditional(self) -> Conditional:
        return conditional_criteria(self._posterior)

    def _log_cpo(self, method: str) -> Array:
        check_choice("method", method, ("integrated", "conditional"))
        if method == "conditional":
            return self._conditional.log_cpo
        return log_cpo(self._posterior.array("log_likelihood", "y"))


def _statistics(values: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index=index, columns=list(STATISTICS))
