"""The cells of a delimited text file, whatever its encoding and separator."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path

from charset_normalizer import from_bytes

from spatialdp.errors import InputError, InputWarning, listing
from spatialdp.inputs.files.layout import Lines

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030"]


def read_delimited(path: Path, encoding: str | None) -> tuple[Lines, str]:
    """Each line's number and cells, and the separator."""
    text = _decode(path.read_bytes(), encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("It is not a text file. Save it as CSV, or give its true extension.")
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
        io.StringIO(text[:100_000], newline=""), delimiter=separator, skipinitialspace=True
    )
    widths = Counter(len(cells) for cells in islice(reader, 200) if cells)
    width, count = max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))
    return (count, False) if width > 1 else (0, separator == ",")


def _decode(data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    chosen = encoding or marked or "utf-8"
    try:
        return data.decode(chosen)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if encoding or marked:
        raise InputError(f"Line {line} is not valid {chosen}. Pass the file's true encoding=.")
    if re.search(rb"[\xc2\xc3][\x80-\xbf]", data) and re.search(
        "[À-ÿ]", data.decode("utf-8", "ignore")
    ):
        raise InputError(
            f"It is UTF-8 except at line {line}. Save it again in one encoding, or pass encoding=."
        )
    matches = list(from_bytes(data, cp_isolation=_CODE_PAGES))
    cleanest = min((match.chaos for match in matches), default=0)
    likely = [n for m in matches if m.chaos <= cleanest for n in m.could_be_from_charset]
    if "cp1252" not in likely:
        raise InputError(
            f"Line {line} is not UTF-8, and the code page is unclear. Save the file as UTF-8, or "
            f"pass encoding=, perhaps {listing(likely[:3] or ['cp1252'])}."
        )
    text = data.decode("cp1252")
    sample = re.findall(r"\w*[^\x00-\x7f]+\w*", text)[0]
    warnings.warn(
        f"Line {line} is not UTF-8, so the file was read as Windows-1252, which gives {sample!r}. "
        "If that is wrong, pass encoding=.",
        InputWarning,
        stacklevel=5,
    )
    return text
