"""`extend=`: the user's own PyMC variables, and the term that they add to the linear predictor."""

from spatialdp.extension.declared import DeclaredExtension, Extension
from spatialdp.extension.statement import TERM

__all__ = ["TERM", "DeclaredExtension", "Extension"]
