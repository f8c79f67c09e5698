"""What a check on the model comes to, and when it fails."""

from typing import NamedTuple

import numpy as np

from spatialdp.summaries.residuals import Test

_LEVEL = 0.01
"""Each test's chance of a false alarm."""
MATTERS = {"kurtosis": 0.5, "skew": 0.3, "correlation": 0.1, "leverage": 0.05, "kappa": 0.1}
MATTERS |= {"dispersion": 1.2, "zeros": 1.1, "share": 0.5}
"""A large data set fails any test, so a figure must also exceed these."""


class Outcome(NamedTuple):
    figure: float
    verdict: str
    finding: str = ""
    remedy: str = ""


UNTESTED = Outcome(np.nan, "untested")


def judge(test: Test, measure: str, finding: str, remedy: str) -> Outcome:
    if test.p_value < _LEVEL and abs(test.figure) > MATTERS[measure]:
        return Outcome(test.figure, "fail", finding, remedy)
    return Outcome(test.figure, "pass")
