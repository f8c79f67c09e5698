"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1."""

from collections.abc import Callable, Mapping
from typing import Any

import arviz as az
import xarray as xr

from spatialdp._types import Generator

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


class Pullback:
    """Gives an Op's `pullback` the name that PyTensor 2 looks for."""

    pullback: Callable[..., Any]

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return self.pullback(inputs, outputs, cotangents)
