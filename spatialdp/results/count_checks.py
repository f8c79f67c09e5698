"""Ways in which counts depart from their family."""

import numpy as np
from scipy import stats

from spatialdp._types import Array
from spatialdp.families.link import LinkFamily
from spatialdp.results.posterior import Posterior
from spatialdp.results.verdicts import MATTERS, UNTESTED, Outcome, judge
from spatialdp.summaries.residuals import Test

_ROUGH = 2.0
"""A range of fewer of the sites' spacings than this is in the lowest 2.5% of the default prior."""


class CountEvidence:
    """The fitted law of each row that has an exposure, in some draws."""

    def __init__(
        self,
        posterior: Posterior,
        family: LinkFamily,
        draws: Array,
        predictors: Array,
        normal_scores: Array,
    ) -> None:
        used = posterior.data.observations.size > 0
        self._posterior, self._family = posterior, family
        self._rows = posterior.data.observations.take(used)
        self._law = family.law(self._rows, predictors[:, used], posterior.parameters(draws))
        self._scores = normal_scores[:, used]
        self._binary = family.bounded and self._rows.size.max() <= 1

    def overdispersion(self) -> Outcome:
        """The figure is Pearson's. The test is of the normal scores, to hold for rare events."""
        if self._binary:
            return UNTESTED
        (mean, variance), rows = self._law("stats"), len(self._rows.y)
        figure = np.median(((self._rows.y - mean) ** 2 / np.maximum(variance, 1e-12)).mean(axis=1))
        squares = (self._scores**2).sum(axis=1)
        test = Test(figure, stats.chi2.sf(np.median(squares), rows))
        finding = f"The counts vary {figure:.1f} times as much as the model allows."
        outcome = judge(test, "dispersion", finding, self._family.overdispersion_remedy())
        return outcome if outcome.verdict == "fail" else self._absorbed(variance) or outcome

    def zeros(self) -> Outcome:
        """The zeros seen over those expected."""
        if self._binary:
            return UNTESTED
        chances, seen = self._law("pmf", 0), int((self._rows.y == 0).sum())
        expected = max(float(np.median(chances.sum(axis=1))), 1e-3)
        variance = float(np.median((chances * (1 - chances)).sum(axis=1)))
        # The binomial law of the same two moments, which holds when few zeros are expected.
        trials = np.ceil(expected**2 / max(expected - variance, expected**2 / 1e6))
        test = Test(seen / expected, stats.binom.sf(seen - 1, trials, min(expected / trials, 1)))
        finding = f"{seen:,} counts are 0, where the model expects {expected:,.1f}."
        remedy = (
            "If some rows could have no cases, or 0 stands for a missing count, leave them out."
        )
        if not (self._family.keys or self._family.bounded):
            remedy = self._family.overdispersion_remedy()
        return judge(test, "zeros", finding, remedy)

    def _absorbed(self, variance: Array) -> Outcome | None:
        """With one row a site, a rough spatial effect can stand in for the rows' own variation."""
        posterior, data = self._posterior, self._posterior.data
        if self._family.keys or not posterior.description.has_range or data.often_repeats:
            return None
        spacings = np.median(posterior["phi"]) / (data.sites.extent * data.sites.spacing)
        figure = 1 + float(np.median(posterior["sigma_w"]) ** 2 * np.median(variance))
        if spacings >= _ROUGH or figure <= MATTERS["dispersion"]:
            return None
        finding = (
            f"The counts vary about {figure:.1f} times as much as their law allows, and the "
            f"spatial effect is absorbing that: its range is only {spacings:.1f} times the sites' "
            "spacing."
        )
        return Outcome(figure, "fail", finding, self._family.overdispersion_remedy())
