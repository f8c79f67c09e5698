"""A study's file, and the paper's measures of what it holds.

The file is JSON Lines: the settings, then one replicate a line, in the order they ended.
"""

import json
import os
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatialdp._sources import ROOT, fingerprint
from spatialdp._version import __version__
from spatialdp.errors import InputError
from spatialdp.simulation.defects import DEFECTS
from spatialdp.simulation.designs import LAYOUTS, SIGNALS, TERMS

KEY = ["layout", "signal", "defect", "replicate"]
_VERSION = {"spatialdp_study": 2}


class Study:
    """The results in a study's file, which may still be running.

    Attributes
    ----------
    settings
        What the study was run with.
    code
        What ran it: the package's `version`, a digest of its `sources`, the `commit` if it ran
        from a checkout, and the versions of the main `libraries`. Empty for the oldest files.
    replicates
        A row for each finished replicate: `rand_index` and `clusters` of Dahl's partition,
        `rand_index_vi`, `p_true_count`, the worst `r_hat` and `ess`, `seconds`, and averages over
        sites and terms of `absolute_error`, `squared_error` and `coverage`. Also the number of
        `supported` clusters, and the `remedies` of the checks that failed, by their names.
    failures
        A row for each replicate whose latest attempt failed, with its `error`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        try:
            # A line without its newline was cut short when the study was killed.
            header, *records = map(json.loads, Path(path).read_bytes().split(b"\n")[:-1])
            self.settings: dict[str, Any] = header["settings"]
            self.code: dict[str, Any] = header.get("code", {})
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is not the file of a study. Name another path.") from None
        records = [{"defect": "none"} | record for record in records]
        latest = {tuple(record[name] for name in KEY): record for record in records}
        known = list(LAYOUTS), list(SIGNALS), list(DEFECTS)
        order = sorted(latest, key=lambda key: (*map(list.index, known, key), key[3]))
        self._done = [latest[key] for key in order if "error" not in latest[key]]
        failed = [latest[key] for key in order if "error" in latest[key]]
        self.failures = pd.DataFrame(failed, columns=[*KEY, "error"])
        rows = [
            {k: np.mean(v) if isinstance(v, list) else v for k, v in r.items() if k != "estimates"}
            for r in self._done
        ]
        self.replicates = pd.DataFrame(rows) if rows else pd.DataFrame(columns=KEY)

    def __repr__(self) -> str:
        return f"<Study of {len(self.replicates)} replicates, and {len(self.failures)} that failed>"

    def table(self) -> pd.DataFrame:
        """The paper's measures for each (layout, signal, term), from the posterior means.

        `MAB`, `MMSE` and `MCR` average the absolute error, the squared error and the coverage of
        the true value by the 95% HPD interval, over sites and replicates. `MSD` averages each
        site's standard deviation between replicates. `RI` is the mean Rand index. If any design
        has a defect, the index has that level too.
        """
        parts, names = {}, KEY[: 2 + (self.replicates["defect"] != "none").any()]
        for design, rows in self.replicates.groupby(names, sort=False):
            records = [self._done[row] for row in rows.index]
            estimates = np.array([record["estimates"] for record in records])
            means = {
                name: np.mean([record[name] for record in records], axis=0)
                for name in ("absolute_error", "squared_error", "coverage")
            }
            columns = {
                "estimate": estimates.mean(axis=(0, 1)),
                "MAB": means["absolute_error"],
                "MSD": estimates.std(axis=0, ddof=1).mean(axis=0) if len(rows) > 1 else np.nan,
                "MMSE": means["squared_error"],
                "MCR": means["coverage"],
                "RI": rows["rand_index"].mean(),
                "replicates": len(rows),
            }
            parts[design] = pd.DataFrame(columns, index=self.settings.get("terms", list(TERMS)))
        if not parts:
            raise InputError("No replicate has finished. See the study's failures, or run it.")
        return pd.concat(parts, names=[*names, "term"])


def open_study(path: Path, settings: dict[str, Any]) -> Study:
    """Start a study's file, or make an existing one ready for more replicates."""
    if not path.exists() or path.stat().st_size == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        append(path, _VERSION | {"settings": settings, "code": _this_code()})
    study = Study(path)
    names = settings | study.settings
    if changed := [name for name in names if study.settings.get(name) != settings.get(name)]:
        before = ", ".join(f"{name}={study.settings.get(name)}" for name in changed)
        raise InputError(
            f"{path} holds a study with other settings ({before}). "
            "Use those to resume it, or name another path."
        )
    os.truncate(path, path.read_bytes().rfind(b"\n") + 1)
    return study


def check_same_code(study: Study, path: Path) -> None:
    """Refuse to add replicates to those that other code made."""
    if study.code.get("sources") != fingerprint():
        maker = study.code.get("commit") or study.code.get("version") or "not recorded"
        raise InputError(
            f"{path} was begun by other code ({maker}), and a study must not mix two versions. "
            "Finish it with that code, or name another path to start again. "
            "Study(path) still reads what it holds."
        )


def _this_code() -> dict[str, Any]:
    commit = None
    if (ROOT.parent / ".git").exists() and shutil.which("git"):
        command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
        commit = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()
    libraries = {name: version(name) for name in ("pymc", "numpy", "numba")}
    return {
        "version": __version__,
        "sources": fingerprint(),
        "commit": commit,
        "libraries": libraries,
    }


def append(path: Path, record: dict[str, Any]) -> None:
    """Add a line, and see that it reaches the disk."""
    with path.open("a", encoding="utf-8", newline="\n") as file:
        file.write(json.dumps(record, separators=(",", ":")) + "\n")
        file.flush()
        os.fsync(file.fileno())
