"""Where a saved fit's chains stand, as JSON in which every number keeps every bit."""

import base64
import io
import json
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from spatialdp._types import Array
from spatialdp.sampling.pymc.adapter import SAVED_AS
from spatialdp.sampling.runtime.legs import Bookmark
from spatialdp.sampling.runtime.run import Plan, Position
from spatialdp.sampling.tuning.survey import Candidate, Outline, Probes, Shift, Survey

_ARRAY = "__npy__"


def write_position(position: Position) -> xr.Variable:
    text = json.dumps(asdict(position), default=_packed)
    return xr.Variable("position_byte", np.frombuffer(text.encode(), np.uint8))


def read_position(stream: Array, version: int) -> Position:
    saved = json.loads(stream.tobytes(), object_hook=_unpacked)
    for entry in saved["bookmarks"]:
        if version < 8 and entry["steps"] is not None:
            entry["steps"] = _steps_of_format_4(entry["steps"])
    bookmarks = [Bookmark(**entry) for entry in saved["bookmarks"]]
    survey = saved.get("survey") and _survey(saved["survey"])
    return Position(Plan(**saved["plan"]), saved["tuned"], bookmarks, survey)


def _survey(saved: dict[str, Any]) -> Survey:
    candidates = [
        Candidate(**each | {"outline": Outline(**each["outline"]), "shift": Shift(**each["shift"])})
        for each in saved["candidates"]
    ]
    return Survey(candidates, Probes(**saved["probes"]), saved["complete"])


def _packed(values: Any) -> dict[str, str]:
    np.save(file := io.BytesIO(), values, allow_pickle=False)
    return {_ARRAY: base64.b64encode(file.getvalue()).decode()}


def _unpacked(entry: dict[str, Any]) -> Any:
    if _ARRAY not in entry:
        return entry
    return np.load(io.BytesIO(base64.b64decode(entry[_ARRAY])), allow_pickle=False)


def _steps_of_format_4(steps: list[Any]) -> list[Any]:
    """Formats 4 to 7 have PyMC's names for its attributes, and the tuning in two places."""
    gibbs, tuning = steps[-1], steps[-1].pop("target")
    if geometry := steps[0].pop("geometry", None):
        tuning["geometry"] = geometry | {"fitted": geometry["_proposal"]}
    if founders := tuning.get("founders"):
        founders["draws"] = founders["_draws"]
    if surrogate := tuning.get("surrogate"):
        sizes = {"effect": surrogate["turn"]["size"], "theta_walk": surrogate["walk"]["size"]}
        surrogate |= {"steps": sizes, "learned": surrogate["_learned"]}
    gibbs["tune"] = not gibbs["_draws_begun"]
    steps = _renamed(steps)
    steps[-1]["tuning"] = tuning
    return steps


def _renamed(saved: Any) -> Any:
    if isinstance(saved, dict):
        return {SAVED_AS.get(key, key): _renamed(item) for key, item in saved.items()}
    return [_renamed(item) for item in saved] if isinstance(saved, list) else saved
