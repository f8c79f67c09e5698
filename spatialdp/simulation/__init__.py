"""The paper's simulation designs, and a runner for studies of them."""

from spatialdp.simulation.designs import FORMULA, simulate
from spatialdp.simulation.records import Study
from spatialdp.simulation.study import run_study

__all__ = ["FORMULA", "Study", "run_study", "simulate"]
