"""Replace a file whole, or not at all."""

import glob
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_PARTIAL = ".{name:.50}.{token}.partial"
"""A file that is being written, beside the one that it is to become."""


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` once all of it is on the disk.

    A link still points where it did, and an old file's permissions and owner carry over.
    """
    if path.exists() and not path.is_file():  # A pipe or a device is written to, never replaced.
        with path.open("wb") as stream:
            yield stream
        return
    target = path.resolve()
    partial = target.with_name(_PARTIAL.format(name=target.name, token=uuid.uuid4().hex))
    try:
        with partial.open("x+b") as file:
            if target.exists():
                _carry_over_access(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the end of the block."""
    handler, pressed = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: pressed.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if pressed:
        handler(*pressed[0])


def remove_partial_files(path: Path) -> None:
    """Those that a process left beside `path` when it was killed while `replacing` it."""
    target = path.resolve()
    before, after = _PARTIAL.format(name=target.name, token="/").split("/")
    for partial in target.parent.glob(glob.escape(before) + "[0-9a-f]" * 32 + after):
        with suppress(OSError):
            partial.unlink()


def _carry_over_access(old: Path, new: Path) -> None:
    old.open("ab").close()  # A rename would get round a file's protection from writing.
    shutil.copymode(old, new)
    if hasattr(os, "chown"):
        for owner in (-1, old.stat().st_gid), (old.stat().st_uid, -1):
            with suppress(PermissionError):  # Only the system's administrator may give files away.
                os.chown(new, *owner)
