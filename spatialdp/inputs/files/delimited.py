"""The cells of a delimited text file, whatever its separator."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from spatialdp.errors import InputError
from spatialdp.inputs.files.encodings import decode
from spatialdp.inputs.files.layout import Sheet
from spatialdp.inputs.files.limits import check_size


def read_delimited(path: Path, encoding: str | None) -> Sheet:
    check_size(size := path.stat().st_size, memory=8 * size)
    text = decode(path.read_bytes(), encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("It is not a text file. Save it as CSV, or give its true extension.")
    # The limit is the whole process's, and one county's outline as text can exceed it.
    limit = csv.field_size_limit(2**31 - 1)
    try:
        if declared := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text):
            return _split(text[declared.end() :], declared[1])
        # Decimal commas can split a file as evenly as its separator does, so commas lose ties.
        separator = max("\t;|,", key=lambda mark: _usual_width(text, mark)[0] or -(mark != ","))
        return _split(text, separator)
    finally:
        csv.field_size_limit(limit)


def _split(text: str, separator: str) -> Sheet:
    codes = np.frombuffer(data := text.encode(), np.uint8)
    gaps, feeds, returns, quotes = (
        int(np.count_nonzero(codes == ord(c))) for c in f'{separator}\n\r"'
    )
    lines = (feeds or returns) + (not text.endswith(("\r", "\n")))
    check_size(cells=gaps + lines, memory=4 * len(data) + 100 * (gaps + lines))
    if not quotes or (quotes % 2 == 0 and b' "' not in data):
        plain = _full_rows(data, separator, _usual_width(text, separator)[1])
        if plain is not None and len(plain) == lines:
            return Sheet(plain, pd.Series(plain.shape[1], plain.index), separator)
    # Padding after a closing quote would trip the strict reader that catches unclosed quotes.
    mark = re.escape(separator)
    stream = io.StringIO(
        re.sub(rf'"(?<=[^"\s{mark}]") +(?={mark}|[\r\n]|$)', '"', text), newline=""
    )
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=True)
    found: dict[int, list[str]] = {}
    try:
        found.update((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        start = max(found, default=0) + 1
        raise InputError(f"Line {start} cannot be read ({error}). Check its quotes.") from None
    return Sheet.of_lines(found, separator)


def _full_rows(data: bytes, separator: str, width: int) -> pd.DataFrame | None:
    """Arrow is ten times as fast, but takes only full rows, and does not check their quotes."""
    as_text = {str(j): pa.large_string() for j in range(width)}
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=[*as_text], use_threads=False, block_size=2**30),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=as_text, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    columns = map(pd.arrays.ArrowStringArray, table.columns)
    return pd.DataFrame(dict(enumerate(columns)), range(1, len(table) + 1))


def _usual_width(text: str, separator: str) -> tuple[int, int]:
    """How many of the first lines split into the same number of cells, more than one; and that."""
    lines = (line[0] for line in islice(re.finditer(r"[^\r\n]+", text), 200))
    widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    return max(((count, width) for width, count in widths.items() if width > 1), default=(0, 1))
