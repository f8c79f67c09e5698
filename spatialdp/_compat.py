"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import arviz as az
import xarray as xr

from spatialdp._types import Array, Generator

ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1


def container(datasets: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's native container, holding the given groups."""
    return xr.DataTree.from_dict(datasets) if ARVIZ_1 else az.InferenceData(**datasets)


def groups(idata: Any) -> dict[str, xr.Dataset]:
    """Every group of either kind of container, as a Dataset."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def begin_chain(step: Any, rng: Generator, tune: int) -> None:
    """Give a step its generator, as `pm.sample` does before each chain."""
    if hasattr(type(step), "setup_chain"):
        step.setup_chain(rng, tune, 0)
    else:
        step.set_rng(rng)


class ChainStart:
    """Calls `start_chain` on a step before each chain, by whichever hook PyMC uses."""

    def start_chain(self) -> None:
        """Forget whatever an earlier chain left behind."""

    def set_rng(self, rng: Generator) -> None:
        super().set_rng(rng)  # type: ignore[misc]
        self.start_chain()

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)  # type: ignore[misc]
        self.start_chain()


class Pullback:
    """Gives an Op's `pullback` the name that PyTensor 2 looks for."""

    pullback: Callable[..., Any]

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return self.pullback(inputs, outputs, cotangents)


def nuts_density(function: Callable[[Array], tuple[float, Array]]) -> Any:
    """Present a NumPy log density and gradient as the compiled function that `pm.NUTS` takes.

    These attributes are private to PyMC, which is why its major version is capped.
    """
    return SimpleNamespace(
        _pytensor_function=function, _raveled_inputs=True, _extra_vars_shared={}, dtype="float64"
    )
