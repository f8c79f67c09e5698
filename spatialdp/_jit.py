"""How functions are compiled by Numba, and where the results are kept."""

import hashlib
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
import pooch
from numba.core import caching, compiler, serialize, sigutils
from numba.extending import is_jitted

from spatialdp._files import replacing
from spatialdp._sources import ROOT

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
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if is_jitted(dispatcher):  # Not under NUMBA_DISABLE_JIT.
        dispatcher._cache = _Cache(dispatcher)
    return cast(F, dispatcher)


class _Cache(caching.NullCache):
    """A file for each signature of a function, valid while all that the function uses is unchanged.

    Numba's own cache goes by the date of the function's file. So any edit to that file voids it,
    while it misses a change to a function, constant or tuple that comes from another.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @cached_property
    def source(self) -> str:
        """A digest of the function's options and bytecode, and of every global that it reads."""
        function = self._dispatcher.py_func
        parts = [sorted(self._dispatcher.targetoptions.items()), function.__defaults__]
        parts += [_described(cell.cell_contents, ()) for cell in function.__closure__ or ()]
        for code in _nested(function.__code__):
            literals = [c for c in code.co_consts if not isinstance(c, CodeType)]
            parts += [code.co_code, code.co_names, code.co_varnames]
            parts += [None if literal is function.__doc__ else literal for literal in literals]
            read = [function.__globals__.get(name) for name in code.co_names]
            parts += [_described(g, code.co_names) for g in read if g is not self._dispatcher]
        return _digest(parts)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if (path := self._path(signature, context.codegen())) is None:
            return None
        try:
            with path.open("rb") as file:
                if pickle.load(file) != self.source:
                    return None
                parts = pickle.load(file)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return compiler.CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature, result.codegen)
        if path is not None and not result.library.has_dynamic_globals:
            with suppress(OSError), replacing(path) as file:  # A full disk costs only time.
                file.write(pickle.dumps(self.source) + serialize.dumps(result._reduce()))

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        """The name is short, as Windows limits the length of a path."""
        function, folder = self._dispatcher.py_func, _cache_folder()
        arguments = list(map(_type_name, sigutils.normalize_signature(signature)[0]))
        stack = sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK
        key = _digest([function.__module__, arguments, stack, codegen.magic_tuple()])
        return folder and folder / f"{function.__name__:.24}-{key}.nbc"


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _described(value: Any, attributes: tuple[str, ...]) -> Any:
    """What compiled code takes from a global. Of a module of ours, it may read the `attributes`."""
    if is_jitted(value):
        return value.py_func.__module__, value._cache.source
    if isinstance(value, ModuleType) and value.__name__.startswith(__package__):
        return [_described(getattr(value, name, None), ()) for name in attributes]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return [_described(part, ()) for part in (type(value), *value)]
    if hasattr(value, "__name__"):
        fields = getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
        return getattr(value, "__module__", None), value.__name__, fields
    return value


def _type_name(kind: Any) -> Any:
    """Numba's name for a named tuple leaves out its module and the names of its fields."""
    if isinstance(kind, numba.types.BaseTuple):
        return _described(getattr(kind, "instance_class", tuple), ()), list(map(_type_name, kind))
    return str(kind)


def _digest(parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _cache_folder() -> Path | None:
    """The first folder that can be written; None if there is none, so that nothing is kept."""
    own = pooch.os_cache("spatialdp")
    for parent in filter(None, (numba.config.CACHE_DIR, ROOT / "__pycache__", own)):
        folder = Path(parent, "compiled")
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None
