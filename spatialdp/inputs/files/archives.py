"""Unpack an archive, and find the data among its files."""

import bz2
import gzip
import lzma
import re
import shutil
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import IO, Any

from spatialdp.errors import InputError, InputWarning, listing

_COMPRESSED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
ARCHIVES = (".zip", ".tar", ".tgz", ".tbz2", ".txz", *_COMPRESSED)
UNSUPPORTED = (".7z", ".rar", ".zst", ".z", ".lz4", ".cab", ".zipx")
UNPACK_IT = "Unpack it with an archive program, and read the file inside."

_DOCUMENTATION = re.compile(
    r"read.?me|licen[cs]e|meta.?data|(?<![a-z])notes?\b|code.?book|dictionary|citation", re.I
)
_SPARE_BYTES = 2**28


def unpack(archive: Path, folder: Path) -> None:
    """Copy an archive's ordinary files into an empty folder."""
    suffix = archive.suffix.lower()
    if suffix == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                if entry.flag_bits & 1:
                    raise InputError(f"It needs a password. {UNPACK_IT}")
                if not entry.filename.endswith(("/", "\\")):
                    with zipped.open(entry) as stream:
                        _copy(stream, folder, entry.filename)
    elif suffix in _COMPRESSED and not archive.stem.lower().endswith(".tar"):
        with _COMPRESSED[suffix](archive) as stream:
            _copy(stream, folder, archive.stem if Path(archive.stem).suffix else "table.csv")
    else:
        with tarfile.open(archive) as tar:
            for member in tar:
                if member.isfile() and (content := tar.extractfile(member)):
                    _copy(content, folder, member.name)


def choose(
    folder: Path, layer: str | None, maps: Collection[str], others: Collection[str]
) -> tuple[Path, str | None] | None:
    """The file to read and the layer within it, or None if no file has one of the suffixes.

    `layer` may name a file, a layer of the only file, or both as `"file/layer"`.
    """
    files = {
        path.relative_to(folder).as_posix(): path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in (*maps, *others)
        and path.is_dir() == (path.suffix.lower() == ".gdb")
    }
    if not files:
        return None
    if layer is not None:
        member, _, inner = layer.rpartition("/")
        for wanted, within in (layer, None), (member, inner):
            named = [p for name, p in files.items() if wanted in (name, p.name, p.stem)]
            named = [path for path in named if path.suffix.lower() in maps] or named
            # A layer often has its file's name, so a lone file's stem is looked for inside it.
            if len(named) == 1 and named[0].stem == layer and len(files) == 1:
                return named[0], layer if named[0].suffix.lower() in (".gpkg", ".gdb") else None
            if len(named) == 1:
                return named[0], within
    data = [name for name, path in files.items() if not _DOCUMENTATION.search(path.stem)]
    data = [name for name in data if not name.lower().endswith(".txt")] or data or list(files)
    likely = [name for name in data if files[name].suffix.lower() in set(maps) - {".json"}] or data
    if len(likely) > 1:
        raise InputError(
            f"It holds {listing(data, 20)}. Pick one with layer=, adding '/name' for a sheet or "
            "layer within it."
        )
    if unread := [name for name in data if name != likely[0]]:
        message = f"Read {likely[0]!r}, and not {listing(unread)}. Pick another with layer=."
        warnings.warn(message, InputWarning, stacklevel=5)
    return files[likely[0]], layer


def _copy(stream: IO[bytes], folder: Path, name: str) -> None:
    """Write a member under the folder, whatever its name says, unless it is a system's litter."""
    parts = [part.replace(":", "_") for part in re.split(r"[/\\]", name) if part.strip(". ")]
    if not parts or any(part.startswith((".", "~$", "__MACOSX")) for part in parts):
        return
    if len(parts) == 1 and re.fullmatch(r"a[0-9a-f]{8}\..*|gdb|timestamps", parts[0]):
        parts.insert(0, "data.gdb")  # A geodatabase that was zipped without its folder.
    target = folder.joinpath(*parts)
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("wb") as file:
        while block := stream.read(2**24):
            if file.tell() and shutil.disk_usage(folder).free < _SPARE_BYTES:
                raise InputError(f"The temporary folder has no room for it. {UNPACK_IT}")
            file.write(block)
