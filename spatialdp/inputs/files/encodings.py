"""Bytes as text, in the encoding that they prove or that the user gives."""

import codecs
import re
import warnings

from charset_normalizer import from_bytes

from spatialdp.errors import InputError, InputWarning, listing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030"]
# Any bytes are valid in several Latin code pages, and a short file gives a detector little to go
# on. These are the spellings that other pages' letters make in Windows-1252, and that no language
# written in it has.
_MISSPELT = re.compile(
    r"""
    [£¥](ó|ê|¹|[aeouy][a-zà-ÿ]{2}) | [¼¾Ÿ][a-zà-ÿ]{2}  # Ł Ą Ľ ľ ź
    | [a-zà-ÿ][£¥¼¾¯¹³Ÿ¿][a-zà-ÿ] | \b[¯¹³][a-zà-ÿ]{3} | [a-zà-ÿ]{2}[¾Ÿ¿] | ó³  # ą ł ż
    | ñ(?![aeiouáéíóúü]) | [œŒ](?![uildnst]) | iæ\b  # ń ś ć
    | [ìù][a-z] | \bÈ[a-záí] | è[aeiouáí] | [a-z]{2}ý\b  # ě ů Č č, and Czech adjectives
    | ø\w*[áíýšž] | [áíýšž]\w*ø | \b[PT]øe  # ř
    | õ[b-df-z] | \bª[a-z]{2} | [a-z]{2}º[a-z] | ã[b-df-hj-np-rt-z]  # ő Ş ş ă
    | \bÝ[zsn] | [üç]\w*[ðþý] | [ðþý]\w*[üç]  # İ ğ ş ı
    """,
    re.VERBOSE,
)


def decode(data: bytes, encoding: str | None) -> str:
    """Windows-1252 is assumed, with a warning, only where it gives likely words."""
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
    words = list(dict.fromkeys(re.findall(r"(?<!\w)\w*[^\x00-\x7f][\w\x80-\uffff]*", text)))
    if odd := next((word for word in words if _MISSPELT.search(word)), None):
        raise InputError(
            f"Line {line} is not UTF-8, and Windows-1252 gives the unlikely {odd!r}. Save the file "
            f"as UTF-8, or pass {_readings(odd, ['cp1250', 'cp1254', 'cp1257'])}encoding='cp1252'."
        )
    sample = next((word for word in words if _readings(word, ["cp1250"])), words[0])
    warnings.warn(
        f"Line {line} is not UTF-8, so the file was read as Windows-1252, which gives "
        f"{listing(dict.fromkeys([words[0], sample]))}. If that is wrong, pass "
        f"{_readings(sample, ['cp1250'])}the true encoding=.",
        InputWarning,
        stacklevel=5,
    )
    return text


def _readings(word: str, pages: list[str]) -> str:
    """The start of a list of the code pages that read a word of Windows-1252 another way."""
    found = {page: word.encode("cp1252").decode(page, "replace") for page in pages}
    return "".join(
        f"encoding={page!r} for {other!r}, or " for page, other in found.items() if other != word
    )
