"""What to do next, in the terms of Python or of the command, and apart from what was found."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IN_THE_COMMAND = ContextVar("in_the_command", default=False)


class Remark(str):
    """A paragraph. A report shows its `statement` to all, and its `advice` to the analyst."""

    statement: str
    advice: str

    def __new__(cls, statement: str, advice: str = "") -> "Remark":
        remark = super().__new__(cls, f"{statement} {advice}".strip())
        remark.statement, remark.advice = statement, advice
        return remark


def as_remark(text: str) -> Remark:
    """Plain text has no advice."""
    return text if isinstance(text, Remark) else Remark(text)


@contextmanager
def advising_flags() -> Iterator[None]:
    """Within, advice is written for the command."""
    token = _IN_THE_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_THE_COMMAND.reset(token)


def either(python: str, command: str) -> str:
    return command if _IN_THE_COMMAND.get() else python


def argument(name: str, value: str | int | None = None) -> str:
    """Such as `family='t'` or `--family t`. Without a value, it only names the argument."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return either(f"{name}=", flag)
    return either(
        f"{name}={value!r}", flag if value is True else f"{flag} {shlex.quote(str(value))}"
    )
