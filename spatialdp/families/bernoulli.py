"""Yes-or-no outcomes: the binomial with one trial a row."""

import numpy as np
import pymc as pm

from spatialdp.families.binomial import Binomial, pooled_log_odds
from spatialdp.families.interface import Statement
from spatialdp.families.link import refusal
from spatialdp.inputs.dataset import Dataset


class Bernoulli(Binomial):
    name, response, arguments = "yes-or-no outcomes", "binary", ()

    @staticmethod
    def level(data: Dataset) -> float:
        if (wrong := ~np.isin(data.design.y, (0, 1))).any():
            remedy = (
                "Name the event, as in I(y == 2) ~ x. For successes among several trials, pass "
                "family='binomial' and trials=."
            )
            raise refusal(data, "is neither 0 nor 1", wrong, remedy)
        return pooled_log_odds(data)

    def declare(self, statement: Statement) -> None:
        log_odds = statement.predictor() + self.data.design.offset
        pm.Bernoulli("y", logit_p=log_odds, observed=self.data.design.y, dims="row")
