"""The paper's simulation designs."""

from spatialdp.simulation.designs import FORMULA, simulate

__all__ = ["FORMULA", "simulate"]
