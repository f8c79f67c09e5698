"""What a chain's steps have learned, as plain data that can be sent to a worker or saved.

PyMC's steps list their changing attributes in `_state_class`, and our objects in `remembered`. A
snapshot is put back into objects that were built afresh, so it names no class and holds no code.
"""

import base64
import io
import json
from copy import deepcopy
from dataclasses import fields
from typing import Any

import numpy as np

from spatialdp._types import Generator

_ARRAY = "__npy__"
_LOGS = {"_tuned_stats"}
"""These grow with every draw, and bear on none."""


def snapshot(value: Any) -> Any:
    """Dictionaries, lists, arrays and numbers that share no memory with the value."""
    if (names := _changing(value)) is not None:
        return {name: snapshot(getattr(value, name)) for name in names}
    if isinstance(value, Generator):
        return value.bit_generator.state
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [snapshot(item) for item in value]
    return value.item() if isinstance(value, np.generic) else deepcopy(value)


def restore(value: Any, saved: Any) -> Any:
    """Put a snapshot into a value if it can hold one. Returns what is to stand in its place."""
    if (names := _changing(value)) is not None:
        for name in saved.keys() & names:  # Another version of PyMC may list other attributes.
            setattr(value, name, restore(getattr(value, name), saved[name]))
        return value
    if isinstance(value, Generator):
        value.bit_generator.state = saved
        return value
    if isinstance(value, list) and value and _changing(value[0]) is not None:
        return [restore(*pair) for pair in zip(value, saved, strict=True)]
    return deepcopy(saved)


def to_json(saved: Any) -> str:
    """Every number keeps every bit."""

    def array(values: Any) -> dict[str, str]:
        np.save(file := io.BytesIO(), values, allow_pickle=False)
        return {_ARRAY: base64.b64encode(file.getvalue()).decode()}

    return json.dumps(saved, default=array)


def from_json(text: str | bytes) -> Any:
    def array(entry: dict[str, Any]) -> Any:
        if _ARRAY not in entry:
            return entry
        return np.load(io.BytesIO(base64.b64decode(entry[_ARRAY])), allow_pickle=False)

    return json.loads(text, object_hook=array)


def _changing(value: Any) -> list[str] | None:
    state, own = getattr(value, "_state_class", None), getattr(value, "remembered", None)
    if state is None:
        return None if own is None else list(own)
    theirs = [field.name for field in fields(state) if not field.metadata.get("frozen")]
    return [name for name in theirs if name not in _LOGS and hasattr(value, name)] + [*(own or ())]
