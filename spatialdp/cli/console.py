"""What the command prints, in its own terms and in any encoding."""

import io
import re
import sys

from spatialdp.cli.arguments import flags

_IN_THE_COMMAND = {
    "Pass a GeoDataFrame, or name": "Read a map file, join one with --shapes and --key, or name",
    "Pass a GeoDataFrame, as for the fit": "Read a map file, or use --shapes or --coords",
    "Fit a GeoDataFrame": "Read a map file",
    ", or pass a matrix as distance=": "",
    "Pass distance=,": "Predict in Python, and pass distance=",
    "with to_crs()": "in a GIS",
    "Convert it with pandas.to_numeric": "Store it in the file as plain numbers",
    " when a file is read": "",
    "Run the same call again": "Run the same command again",
    "Use ClusteredRegression, whose local_coefficients() also vary, or SpatialRegression": (
        "Use --model regional"
    ),
    "ClusteredRegression or SpatialRegression": "--model regional or spatial",
    "SpatialRegression's drift=": "--model spatial with --drift",
    "SpatialRegression": "--model spatial",
    "VaryingRegression": "--model varying",
    "drift=True": "--drift",
    "drift=False": "--no-drift",
    "select=True": "--select",
}
"""Advice that only Python can follow, and what stands for it here."""


def tolerate_any_text() -> None:
    """Make the standard streams escape the characters that their encoding lacks."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def print_table(text: str) -> None:
    """Print CSV. A pipe or file gets UTF-8 and the line ends as they are, on every system."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
    else:
        sys.stdout.write(text)
    sys.stdout.flush()


def report(kind: str, message: object) -> None:
    """One line on standard error, with the Python arguments that it names written as flags."""

    def as_flag(match: re.Match[str]) -> str:
        flag = "--" + match[1].replace("_", "-")
        values = re.sub(r"[()\[\]]|, (?=')", " ", match[2] or "").split()
        return " ".join([flag, *values]) if flag in flags() else match[0]

    line = " ".join(str(message).split())
    for python, command in _IN_THE_COMMAND.items():
        line = line.replace(python, command)
    line = re.sub(r"(?<![\w'/])(\w+)=('[^']*'|\('[^)]*\)|\['[^]]*\]|\d+)?", as_flag, line)
    print(f"spatialdp: {kind}: {line}", file=sys.stderr)
