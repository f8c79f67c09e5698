"""Long studies that can be stopped and taken up again."""

import json
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.measure import sized
from spatialdp._sources import fingerprint
from spatialdp.sampling.runtime.processes import local_executor

SHORT = {"tune": 40, "chains": 1, "cores": 1, "progressbar": False}
Trial = Callable[..., dict[str, Any]]


def folder_of(name: str) -> Path:
    """A change to the package gives it a new one, so that no old result is shown."""
    folder = Path("output", name, fingerprint() + sized("", "-quick"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def kept(name: str, function: Trial, key: tuple[Any, ...]) -> dict[str, Any]:
    """The function's result, from the study's folder if it is there."""
    path = folder_of(name) / f"{'-'.join(map(str, (function.__name__, *key)))}.json"
    if not path.exists():
        warnings.simplefilter("ignore")
        path.write_text(json.dumps(function(*key), default=lambda value: value.tolist()))
    return json.loads(path.read_text())


def study(name: str, function: Trial, keys: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    keys = list(keys)
    with local_executor() as pool:
        return pd.DataFrame(pool.map(partial(kept, name, function), keys), pd.Index(keys))
