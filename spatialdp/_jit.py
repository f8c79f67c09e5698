"""The Numba options under which every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Reordering lets sums vectorise. The other fast-math flags are left out: they assume away the
# infinities that log weights rely on.
_OPTIONS = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: F) -> F:
    """Compile a function on its first call, and keep the result on disk."""
    return cast(F, numba.njit(**_OPTIONS)(function))


def leaf(function: F) -> F:
    """Compile a function that allocates nothing, without counting references to its arrays.

    In a function that runs once for each site, the counting would cost more than the arithmetic.
    """
    return cast(F, numba.njit(_nrt=False, **_OPTIONS)(function))
