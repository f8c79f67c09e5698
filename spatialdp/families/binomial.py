"""Successes among `trials`, each with the chance `1 / (1 + exp(-predictor))`."""

from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

from spatialdp._advice import argument
from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.families.canonical import Counts
from spatialdp.families.interface import Draw, Statement
from spatialdp.families.link import Law, LinkFamily, refusal, refuse_constant
from spatialdp.inputs.dataset import Dataset, Observations


class Binomial(LinkFamily):
    name, link, ratio, typical = "binomial counts", "log odds", "odds ratio", 1.0
    arguments: ClassVar[tuple[str, ...]] = ("trials",)
    bounded = True

    def overdispersion_remedy(self) -> str:
        return f"Give each place an effect of its own, with {argument('kernel', 'unity')}."

    @staticmethod
    def rate(predictor: Array) -> Array:
        return special.expit(predictor)

    @staticmethod
    def level(data: Dataset) -> float:
        if data.sizes is None:
            raise InputError(
                "family='binomial' needs trials=, the column with each row's number of trials. "
                "For one trial a row, pass family='bernoulli'."
            )
        if (wrong := data.design.y > data.sizes.values).any():
            fault = f"exceeds the trials in {data.sizes.column!r}"
            raise refusal(data, fault, wrong, "Correct them, or leave those rows out.")
        return pooled_log_odds(data)

    def declare(self, statement: Statement) -> None:
        y, _, _, size, offset, *_ = self.data.observations
        log_odds = statement.predictor() + offset
        pm.Binomial("y", n=size.astype(np.int64), logit_p=log_odds, observed=y, dims="row")

    def counts(self, rows: Observations, draw: Draw) -> Counts:
        return Counts(rows.y, rows.size, rows.offset, True)

    def log_constant(self, rows: Observations, draw: Draw) -> Array:
        return -special.betaln(rows.y + 1, rows.size - rows.y + 1) - np.log1p(rows.size)

    def law(self, rows: Observations, predictor: Array, draw: Draw) -> Law:
        return Law(stats.binom, (rows.size.astype(np.int64), self.rate(predictor + rows.offset)))


def pooled_log_odds(data: Dataset) -> float:
    """Of all trials together, less their mean offset."""
    y, _, _, size, offset, *_ = data.observations
    if not 0 < y.sum() < size.sum():
        raise refuse_constant(data, "only events" if y.any() else "no events")
    return float(special.logit(y.sum() / size.sum()) - np.average(offset, weights=size))
