"""Starting worker processes."""

import multiprocessing
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


def processors() -> int:
    """How many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def hidden_main() -> Iterator[None]:
    """Keep the workers started within from running the user's script again.

    A spawned process imports its parent's `__main__`, so a script without a guard would hang or
    start workers without end. Ours need nothing from it.
    """
    main = sys.modules["__main__"]
    if sys.platform != "linux" or multiprocessing.get_start_method() != "fork":
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
