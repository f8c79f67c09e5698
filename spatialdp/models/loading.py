"""Open a saved fit: read its file, and put its model together again."""

import os
from pathlib import Path
from typing import Any

from spatialdp._compat import container
from spatialdp.errors import InputError
from spatialdp.models import format1
from spatialdp.models.assembly import varying_terms
from spatialdp.models.chains import Sampler
from spatialdp.models.clustered import ClusteredRegression
from spatialdp.models.constant import LinearRegression, SpatialRegression
from spatialdp.models.varying import VaryingRegression
from spatialdp.results.clustered import fit_of
from spatialdp.results.fit import Fit
from spatialdp.storage.file import read_fit

MODELS: dict[str, Any] = {
    "clustered": ClusteredRegression,
    "spatial": SpatialRegression,
    "varying": VaryingRegression,
    "linear": LinearRegression,
}


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, under any supported version of PyMC."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    try:
        (choices, data, calibration), groups = read_fit(path)
        if calibration is None:
            calibration = format1.calibrate(choices.priors, data, varying_terms(choices, data))
        model = object.__new__(MODELS[choices.kind])
        model._adopt(Sampler(choices, data, calibration))
        model._saved_without_variables = not {"mu_scaled", "shared_scaled"} & set(
            groups["posterior"]
        )
        return fit_of(model, container(groups))
    except InputError as error:
        raise InputError(f"Cannot load {path.name}: {error}") from None
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot load {path.name}: it is truncated or damaged, or is not a saved fit "
            f"({' '.join(str(error).split()):.120}). Copy or save it again."
        ) from error
