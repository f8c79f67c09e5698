"""Open a saved fit: read its file, and put its model together again."""

import os
from pathlib import Path
from typing import Any, cast

from spatialdp._compat import container
from spatialdp.errors import InputError
from spatialdp.models import format1
from spatialdp.models.assembly import varying_terms
from spatialdp.models.base import Regression
from spatialdp.models.chains import Sampler
from spatialdp.models.clustered import ClusteredRegression
from spatialdp.models.constant import LinearRegression, SpatialRegression
from spatialdp.models.regional import RegionalRegression
from spatialdp.models.varying import VaryingRegression
from spatialdp.results.clustered import fit_of
from spatialdp.results.fit import Fit
from spatialdp.results.resumable import Resumption, StillTuning
from spatialdp.storage.file import read_fit, readable

MODELS: dict[str, Any] = {
    "clustered": ClusteredRegression,
    "regional": RegionalRegression,
    "spatial": SpatialRegression,
    "varying": VaryingRegression,
    "linear": LinearRegression,
}


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` or `checkpoint=` wrote, under any supported version of PyMC."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    with readable(path):
        saved = read_fit(path)
        (choices, data, calibration), draws = saved.record, saved.groups.get("posterior")
        if calibration is None:
            calibration = format1.calibrate(choices.priors, data, varying_terms(choices, data))
        model = model_of(Sampler(choices, data, calibration))
        resumption = None if saved.position is None else Resumption(saved.position, model._carry_on)
        if draws is None and resumption is not None:
            return cast(Fit, StillTuning(model, container(saved.groups), resumption))
        variables = set(saved.groups["posterior"])
        model._saved_without_variables = not {"mu_scaled", "shared_scaled"} & variables
        return fit_of(model, container(saved.groups), resumption)


def model_of(sampler: Sampler) -> Regression:
    """The public model of parts that are already put together."""
    model = object.__new__(MODELS[sampler.description.choices.kind])
    model._adopt(sampler)
    return model
