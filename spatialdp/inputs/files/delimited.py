"""The cells of a delimited text file, whatever its encoding and separator."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

from spatialdp.errors import InputError
from spatialdp.inputs.files.encodings import decode
from spatialdp.inputs.files.layout import Lines


def read_delimited(path: Path, encoding: str | None) -> tuple[Lines, str]:
    """Each line's number and cells, and the separator."""
    text = decode(path.read_bytes(), encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("It is not a text file. Save it as CSV, or give its true extension.")
    # The limit is the whole process's, and one county's outline as text can exceed it.
    limit = csv.field_size_limit(2**31 - 1)
    try:
        return _split(text)
    finally:
        csv.field_size_limit(limit)


def _split(text: str) -> tuple[Lines, str]:
    if declared := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text):
        separator, text = declared[1], text[declared.end() :]
    else:
        # Decimal commas can split a file as evenly as its separator does, so commas lose ties.
        separator = max("\t;|,", key=lambda candidate: _evenness(text, candidate))
    # Padding after a closing quote would trip the strict reader that catches unclosed quotes.
    text = re.sub(
        rf'(?<=[^"\s{re.escape(separator)}]") +(?={re.escape(separator)}|[\r\n]|$)', "", text
    )
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    lines: Lines = []
    try:
        lines.extend((reader.line_num, list(cells)) for cells in reader)
    except csv.Error as error:
        start = lines[-1][0] + 1 if lines else 1
        raise InputError(f"Line {start} cannot be read ({error}). Check its quotes.") from None
    return lines, separator


def _evenness(text: str, separator: str) -> tuple[int, bool]:
    """How many of the first lines split into the same number of cells, more than one."""
    reader = csv.reader(
        io.StringIO(text[:5_000_000], newline=""), delimiter=separator, skipinitialspace=True
    )
    widths = Counter(len(cells) for cells in islice(reader, 200) if cells)
    width, count = max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))
    return (count, False) if width > 1 else (0, separator == ",")
