"""Type aliases shared by the whole package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Generator: TypeAlias = np.random.Generator
Point: TypeAlias = dict[str, Array]
"""PyMC's state of a chain: the name of each value variable, and its value."""
