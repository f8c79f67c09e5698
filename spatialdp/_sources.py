"""A fingerprint of the package's source, for what must not outlive a change to it."""

import hashlib
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parent


@cache
def fingerprint() -> str:
    """A digest of all its modules."""
    digest = hashlib.sha256()
    for path in sorted(ROOT.rglob("*.py"), key=lambda path: path.parts):
        source = path.read_bytes().replace(b"\r\n", b"\n")
        digest.update(path.relative_to(ROOT).as_posix().encode() + source)
    return digest.hexdigest()[:16]
