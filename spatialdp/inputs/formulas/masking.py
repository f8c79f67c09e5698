"""Stand-ins for the names and strings in a formula, so that no parser sees what is in them.

Python and formulaic would each misread some column names: keywords, names with dots or brackets,
and names that Unicode normalisation changes.
"""

import re
from dataclasses import dataclass, field

_PIECE = re.compile(
    r"""
    `[^`]*`
    | "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*'
    | (?P<plain>%in% | (?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
    | \.*\w[\w.]*
    """,
    re.VERBOSE,
)


@dataclass
class Mask:
    """The pieces of one text that have been replaced, by their stand-ins."""

    pieces: dict[str, str] = field(default_factory=dict)

    def hide(self, text: str) -> str:
        """Every name is replaced, so none can be mistaken for a stand-in."""
        return _PIECE.sub(lambda match: match["plain"] or self.stand_in(match[0]), text)

    def stand_in(self, piece: str) -> str:
        name = f"_{len(self.pieces)}_"
        self.pieces[name] = piece
        return name

    def show(self, masked: str) -> str:
        """The inverse of `hide`, for the whole text or a part."""
        return re.sub(r"_\d+_", lambda match: self.pieces.get(match[0], match[0]), masked)
