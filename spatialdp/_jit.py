"""How functions are compiled by Numba, and where the results are kept."""

import shutil
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

from spatialdp._sources import ROOT, fingerprint

F = TypeVar("F", bound=Callable[..., Any])

# No fast-math flag is set. With one, the last bits can differ from process to process, and a chain
# could not go on exactly in another.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: F) -> F:
    """Compile a function on its first call, and keep the result on disk."""
    return _compile(function)


def compiled_in_place(function: F) -> F:
    """Compile a function that allocates nothing, without counting references to its arrays.

    In a function that runs once for each site, the counting would cost more than the arithmetic.
    """
    return _compile(function, _nrt=False)


def inlined(function: F) -> F:
    """`compiled_in_place`, and copied into its callers, to save passing dozens of arrays a site."""
    return _compile(function, _nrt=False, forceinline=True)


def _compile(function: F, **options: Any) -> F:
    folder, theirs = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or theirs)  # Numba reads it now, and not again.
    try:
        return cast(F, numba.njit(cache=folder is not None, **_OPTIONS, **options)(function))
    finally:
        numba.config.CACHE_DIR = theirs


@cache
def _cache_folder() -> Path | None:
    """A writable folder for this very source; None if there is none, so that nothing is kept.

    Numba's own check looks at one file. It would miss a change to a function that is called from
    another, and fails on an index that names a tuple which has since been renamed.
    """
    name, beside = (
        "compiled-" + fingerprint(b"_jit import", b"NamedTuple", b"njit"),
        ROOT / "__pycache__",
    )
    for parent in numba.config.CACHE_DIR, beside, platformdirs.user_cache_path("spatialdp"):
        if not parent:
            continue
        folder = Path(parent, name)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        for outdated in set(beside.glob("compiled-*")) - {folder} if parent == beside else ():
            shutil.rmtree(outdated, ignore_errors=True)
        return folder
    return None
