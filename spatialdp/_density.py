"""A log density that NumPy works out, as a PyTensor operation with a gradient."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from spatialdp._compat import Pullback


class Density(Pullback, Op):
    """Its outputs are a log density, then its gradient in each input."""

    @abstractmethod
    def evaluate(self, inputs: list[Any]) -> list[Any]:
        """The outputs. Where the arithmetic fails, the density is taken to be 0."""

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor_variable(argument).astype("float64") for argument in arguments]
        return Apply(self, inputs, [pt.dscalar(), *(variable.type() for variable in inputs)])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        try:
            results = self.evaluate(inputs)
        except (np.linalg.LinAlgError, ArithmeticError):
            results = [-np.inf, *map(np.zeros_like, inputs)]
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result, dtype=float)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return [grad_not_implemented(self, i, variable) for i, variable in enumerate(inputs)]
        return [cotangents[0] * gradient for gradient in outputs[1:]]


@contextmanager
def quiet_compilation() -> Iterator[None]:
    """The heavy algebra is NumPy's, in a `Density`, so what these two warn of costs little."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield
