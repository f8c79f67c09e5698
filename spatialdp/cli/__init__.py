"""The `spatialdp` command."""

import logging
import re
import sys
import warnings
from collections.abc import Sequence

from spatialdp.cli.arguments import flags, parser
from spatialdp.errors import FitWarning, InputError, InputWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gives one line on standard error, and exit status 2."""
    logging.getLogger("pytensor.configdefaults").setLevel(logging.ERROR)
    try:
        arguments = parser().parse_args(argv)
        with warnings.catch_warnings(record=True) as caught:
            from spatialdp.cli import commands  # Slow, so not before the arguments are checked.

            getattr(commands, arguments.command)(arguments)
    except (InputError, OSError) as error:
        print(f"spatialdp: error: {_reword(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("spatialdp: stopped; nothing was written.", file=sys.stderr)
        return 130
    for warning in caught:
        if issubclass(warning.category, FitWarning | InputWarning):
            print(f"spatialdp: warning: {_reword(warning.message)}", file=sys.stderr)
    return 0


def _reword(message: object) -> str:
    """One line, with the Python arguments that it names written as flags."""

    def as_flag(match: re.Match[str]) -> str:
        flag = "--" + match[1].replace("_", "-")
        values = re.sub(r"[()]|, (?=')", " ", match[2] or "").split()
        return " ".join([flag, *values]) if flag in flags() else match[0]

    return re.sub(r"\b(\w+)=('[^']*'|\('[^)]*\)|\d+)?", as_flag, " ".join(str(message).split()))
