"""Take up the fit that an earlier call with the same `checkpoint=` left."""

from pathlib import Path
from typing import Any

from spatialdp._compat import container
from spatialdp.description import Description
from spatialdp.errors import InputError
from spatialdp.sampling.run import Plan, Position
from spatialdp.storage.file import read_fit, readable, remove_partial_files
from spatialdp.storage.records import fingerprint


def take_up(
    path: Path, description: Description, plan: Plan, chains: int, left_out: set[str]
) -> tuple[Any, Position]:
    """Its draws as ArviZ data, and its position. Another fit's file is refused, and left alone.

    The arguments that the user has `left_out` take the file's values.
    """
    remedy = "Give checkpoint= another path, or delete that file to start again."
    try:
        with readable(path):
            saved = read_fit(path)
    except InputError as error:
        raise InputError(f"{error} {remedy}") from None
    if saved.position is None:
        raise InputError(f"{path.name} holds a fit that cannot be resumed. {remedy}")
    if saved.fingerprint != fingerprint(description):
        raise InputError(f"{path.name} holds a fit of another model or of other data. {remedy}")
    theirs = saved.position.plan
    same = {
        "chains": len(saved.position.bookmarks) == chains,
        "random_seed": theirs.entropy == plan.entropy,
        "tune": theirs.tune == plan.tune,
        "conjugate": theirs.conjugate == plan.conjugate,
        "target_accept": theirs.target_accept == plan.target_accept,
    }
    if differing := [name for name, equal in same.items() if not equal and name not in left_out]:
        raise InputError(f"{path.name} holds a fit with a different {differing[0]}=. {remedy}")
    remove_partial_files(path)
    return container(saved.groups), saved.position
