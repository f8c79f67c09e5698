"""Keep what depends on the range alone, since many moves leave that as it is."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")
_KEPT = 2
"""One for the chain's own range, and one for a proposal that may be refused."""


class Recent(Generic[T]):
    def __init__(self) -> None:
        self._found: dict[float, T] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_found": {}}

    def get(self, phi: float, make: Callable[[float], T]) -> T:
        found = self._found.pop(phi, None)
        if found is None:
            self._found = dict(list(self._found.items())[1 - _KEPT :])
            found = make(phi)
        self._found[phi] = found
        return found

    def clear(self) -> None:
        self._found.clear()
