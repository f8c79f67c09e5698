"""How functions are compiled by Numba, and where the results are kept."""

import hashlib
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
import pooch
from numba.core import caching, compiler, serialize, sigutils
from numba.extending import is_jitted, overload_method

from spatialdp._files import replacing
from spatialdp._sources import ROOT

F = TypeVar("F", bound=Callable[..., Any])

# No fast-math flag is set. With one, the last bits can differ from process to process, and a chain
# could not go on exactly in another.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_METHODS: set[str] = set()
_NOTIFY: ContextVar[list[Callable[[], None]]] = ContextVar("notify")


def compiled(function: F) -> F:
    """Compile a function on its first call, and keep the result on disk."""
    return _entry(function, _nrt=True)


def compiled_in_place(function: F) -> F:
    """Compile a function that allocates nothing, without counting references to its arrays.

    In a function that runs once for each site, the counting would cost more than the arithmetic.
    """
    return _entry(function, _nrt=False)


def inner(function: F) -> F:
    """`compiled_in_place` for compiled callers alone. To others it stays a Python function.

    The code that unpacks Python's arguments often takes longer to compile than the function.
    """
    return _inner(function, _nrt=False)


def inlined(function: F) -> F:
    """`inner`, and copied into its callers, to save passing dozens of arrays a site."""
    return _inner(function, _nrt=False, forceinline=True)


def allocating(function: F) -> F:
    """`inner`, but free to make arrays. It may return none to a caller that is not."""
    return _inner(function, _nrt=True)


def method(function: F) -> F:
    """An `inlined` method of a named tuple, so that one compiled loop serves many kinds of them."""
    if (name := function.__name__) not in _METHODS:

        @wraps(function)
        def implementation(self: Any, *arguments: Any) -> Any:
            return getattr(self.instance_class, name, None)

        options = _OPTIONS | {"_nrt": False, "forceinline": True}
        overload_method(numba.types.NamedTuple, name, jit_options=options, strict=False)(
            implementation
        )
        _METHODS.add(name)
    return inlined(function)


@contextmanager
def before_compiling(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` once, when the first of our functions that is not on disk is wanted within."""
    token = _NOTIFY.set(_NOTIFY.get([notify]))
    try:
        yield
    finally:
        _NOTIFY.reset(token)


def _entry(function: F, **options: Any) -> F:
    dispatcher = _dispatcher(function, **options)
    if is_jitted(dispatcher):  # Not under NUMBA_DISABLE_JIT.
        dispatcher._cache = _Cache(dispatcher)
    return cast(F, dispatcher)


def _inner(function: F, **options: Any) -> F:
    if is_jitted(dispatcher := _dispatcher(function, no_cpython_wrapper=True, **options)):
        vars(function).update(dispatcher=dispatcher, _numba_type_=numba.typeof(dispatcher))
    return function


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """One that compiles the function once for a number, and not again for each constant."""
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if is_jitted(dispatcher):
        usual, general = dispatcher.get_call_template, numba.types.unliteral
        dispatcher.get_call_template = lambda types, named: usual(tuple(map(general, types)), named)
    return dispatcher


@cache
def _source(dispatcher: Any) -> str:
    """A digest of a function's options and bytecode, and of every global that it reads."""
    function = dispatcher.py_func
    parts = [sorted(dispatcher.targetoptions.items()), function.__defaults__]
    parts += [_described(cell.cell_contents, ()) for cell in function.__closure__ or ()]
    for code in _nested(function.__code__):
        literals = [c for c in code.co_consts if not isinstance(c, CodeType)]
        parts += [code.co_code, code.co_names, code.co_varnames]
        parts += [None if literal is function.__doc__ else literal for literal in literals]
        read = [function.__globals__.get(name) for name in code.co_names]
        parts += [_described(g, code.co_names) for g in read if g is not dispatcher]
    return _digest(parts)


class _Cache(caching.NullCache):
    """A file for each signature of a function, valid while all that the function uses is unchanged.

    Numba's own cache goes by the date of the function's file. So any edit to that file voids it,
    while it misses a change to a function, constant or tuple that comes from another.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (result := self._load(signature, context)) is None and (waiting := _NOTIFY.get(None)):
            waiting.pop()()
        return result

    def _load(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if (path := self._path(signature, context.codegen())) is None:
            return None
        try:
            with path.open("rb") as file:
                if pickle.load(file) != _source(self._dispatcher):
                    return None
                parts = pickle.load(file)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return compiler.CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature, result.codegen)
        if path is not None and not result.library.has_dynamic_globals:
            with suppress(OSError), replacing(path) as file:  # A full disk costs only time.
                file.write(
                    pickle.dumps(_source(self._dispatcher)) + serialize.dumps(result._reduce())
                )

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
    if is_jitted(dispatcher := getattr(value, "dispatcher", value)):
        return dispatcher.py_func.__module__, _source(dispatcher)
    if isinstance(value, ModuleType) and value.__name__.startswith(__package__):
        return [_described(getattr(value, name, None), ()) for name in attributes]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return [_described(part, ()) for part in (type(value), *value)]
    if hasattr(value, "__name__"):
        fields = getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
        own = vars(value).values() if isinstance(value, type) else ()
        methods = [_source(each.dispatcher) for each in own if hasattr(each, "dispatcher")]
        return getattr(value, "__module__", None), value.__name__, fields, methods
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
