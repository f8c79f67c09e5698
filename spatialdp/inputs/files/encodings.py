"""Bytes as text."""

import json
import re
from collections.abc import Iterable

from bs4 import UnicodeDammit

from spatialdp.errors import listing, warn


def decode(data: bytes, encoding: str | None) -> str:
    """The text, in the given encoding. Without one it is Unicode, or else is warned of."""
    if encoding is not None or not data:
        return data.decode(encoding or "utf-8")
    found = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), "Windows-1252"])
    text, used = found.unicode_markup or "", str(found.original_encoding)
    if not used.startswith("utf") or found.contains_replacement_characters:
        words = (word for word in re.split(r'[\s,;|"]', text) if not word.isascii())
        warn(
            f"The text is not UTF-8, so it was read as {used.title()}, which gives "
            f"{listing(dict.fromkeys(words), 4)}. If that is wrong, pass the true encoding=, such "
            "as 'cp1250' (Central Europe), 'cp1251' (Cyrillic) or 'cp1254' (Turkish)."
        )
    return text


def decode_each(strings: Iterable[bytes], encoding: str | None) -> dict[bytes, str]:
    """The same for the strings of one file, which share an encoding."""
    distinct = [b"", *dict.fromkeys(strings)]
    return dict(zip(distinct, decode(b"\x1e".join(distinct), encoding).split("\x1e"), strict=True))
