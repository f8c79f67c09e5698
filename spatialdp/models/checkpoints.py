"""The file of `checkpoint=`: take up the fit that it holds, and lose nothing that it has."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from spatialdp._compat import container, groups
from spatialdp._files import remove_partial_files
from spatialdp.description import Description
from spatialdp.errors import InputError
from spatialdp.sampling.runtime.run import Plan, Position
from spatialdp.storage.file import Saved, read_fit, readable, write_fit
from spatialdp.storage.records import same_model

_SAMPLED = "posterior", "sample_stats", "log_likelihood", "observed_data", "constant_data"


class _Overtaken(Exception):
    """The file has all the draws that were to be written."""


class Checkpoint:
    """One call's use of the file. Another call, in any process, may be using it too."""

    def __init__(self, path: Path, description: Description) -> None:
        self.path, self._description = path, description
        self._stamp: tuple[int, ...] | None = None
        self._others_draws = -1
        """The file as it was last seen, and how far it had come if another call wrote it."""
        self._groups: dict[str, xr.Dataset] = {}

    def take_up(self, plan: Plan, chains: int, left_out: set[str]) -> tuple[Any, Position]:
        """Its draws as ArviZ data, and its position. Another fit's file is refused, and left alone.

        The arguments that the user has `left_out` take the file's values.
        """
        saved, position = self._read(plan, chains, left_out)
        remove_partial_files(self.path)
        return container(saved.groups), position

    def with_additions(self, idata: Any) -> Any:
        """The draws, with the groups and variables that the user had added to those in the file."""
        found = {name: group for name, group in self._groups.items() if name not in _SAMPLED}
        found |= groups(idata)
        for name in self._groups.keys() & _SAMPLED:
            if added := [key for key in self._groups[name] if key not in found.get(name, ())]:
                parts = self._groups[name][added], found.get(f"{name}_added", xr.Dataset())
                found[f"{name}_added"] = xr.merge(parts, compat="override", join="outer")
        return container(found)

    def write(self, idata: Any, position: Position) -> None:
        def check() -> None:
            while (stamp := self._stamp_now()) not in (None, self._stamp):
                self._read(position.plan, len(position.bookmarks), set())
            if stamp is not None and self._others_draws >= position.done:
                raise _Overtaken

        with suppress(_Overtaken):
            check()
            whole = self.with_additions(idata)
            write_fit(self._description, whole, self.path, position, check)
            self._stamp, self._others_draws = self._stamp_now(), -1
            # Only the additions are needed again, and the old draws may be large.
            self._groups = {n: g for n, g in groups(whole).items() if n not in _SAMPLED}

    def _stamp_now(self) -> tuple[int, ...] | None:
        if not self.path.is_file():
            return None
        status = self.path.stat()
        return status.st_ino, status.st_mtime_ns, status.st_size

    def _read(self, plan: Plan, chains: int, left_out: set[str]) -> tuple[Saved, Position]:
        name, stamp = self.path.name, self._stamp_now()
        remedy = "Give checkpoint= another path, or delete that file to start again."
        try:
            with readable(self.path):
                saved = read_fit(self.path)
        except InputError as error:
            raise InputError(f"{error} {remedy}") from None
        if (position := saved.position) is None:
            raise InputError(f"{name} holds a fit that cannot be resumed. {remedy}")
        if not same_model(saved.record, self._description):
            raise InputError(f"{name} holds a fit of another model or of other data. {remedy}")
        same = {
            "chains": len(position.bookmarks) == chains,
            "random_seed": position.plan.entropy == plan.entropy,
            "tune": position.plan.tune == plan.tune,
            "conjugate": position.plan.conjugate == plan.conjugate,
            "target_accept": position.plan.target_accept == plan.target_accept,
        }
        if differing := [key for key, equal in same.items() if not equal and key not in left_out]:
            raise InputError(f"{name} holds a fit with a different {differing[0]}=. {remedy}")
        self._stamp, self._others_draws = stamp, position.done
        self._groups = saved.groups
        return saved, position
