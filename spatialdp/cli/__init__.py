"""The `spatialdp` command."""

import logging
import sys
import warnings
from collections.abc import Sequence

from spatialdp._advice import advising_flags
from spatialdp.cli.arguments import parse
from spatialdp.cli.console import report, tolerate_any_text
from spatialdp.errors import FitWarning, InputError, InputWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure gives one line on standard error, after any warnings.

    The exit status is 2 for a user's mistake, 130 for Ctrl-C, and 1 for any other failure.
    """
    logging.getLogger("pytensor.configdefaults").setLevel(logging.ERROR)
    tolerate_any_text()
    failure: BaseException | None = None
    with warnings.catch_warnings(record=True) as caught, advising_flags():
        try:
            arguments = parse(sys.argv[1:] if argv is None else argv)
            from spatialdp.cli import commands  # Slow, so not before the arguments are checked.

            getattr(commands, arguments.command)(arguments)
        except (Exception, KeyboardInterrupt) as error:
            failure = error
    ours = (w for w in caught if issubclass(w.category, FitWarning | InputWarning))
    for message in dict.fromkeys(str(warning.message) for warning in ours):
        report("warning", message)
    return 0 if failure is None else _report_failure(failure)


def _report_failure(error: BaseException) -> int:
    notes = " ".join(getattr(error, "__notes__", []))
    if isinstance(error, KeyboardInterrupt):
        outcome = f". {notes}" if notes else "; nothing was written."
        print(f"spatialdp: stopped{outcome}", file=sys.stderr)
        return 130
    if isinstance(error, InputError | OSError):
        report("error", f"{error} {notes}")
        return 2
    text = str(error)
    if not type(error).__module__.startswith("spatialdp"):
        # A worker's error may carry its traceback, which ends with the cause.
        text = text.strip().splitlines()[-1] if "Traceback (most" in text else text
        text = f"{type(error).__name__}: {text:.400}".rstrip(":. \n") + "."
    report("error", f"{text} {notes:.1000}")
    return 1
