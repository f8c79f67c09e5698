"""What the package raises and warns with, and the wording that those messages share."""

import inspect
import os
import traceback
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Data or arguments that cannot be used. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """Something that was assumed about a file, or left out of it."""


class FitWarning(UserWarning):
    """A result that should not be trusted as it stands. The message says what to do."""


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Quote the first few items and count the rest."""
    values = [item.item() if hasattr(item, "item") else item for item in items]
    shown = ", ".join(repr(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is not known. Use one of {listing(choices, 20)}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_probability(value: Any, name: str = "prob") -> None:
    """Refuse an interval's probability unless it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")


def check_positive(name: str, value: Any) -> float:
    """The value as a float, unless it is no positive number."""
    if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_destination(path: str | os.PathLike[str]) -> Path:
    """The path with `~` expanded, unless it is a folder or lies in none."""
    path = Path(path).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot save to {str(path)!r}. Name a file in a folder that exists.")
    return path


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    stack = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in stack)
    depth = next((i for i, name in enumerate(modules) if name.split(".")[0] != __package__), 0)
    warnings.warn(message, category, stacklevel=depth + 1)
