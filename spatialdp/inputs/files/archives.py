"""Unpack an archive, and find the data among its files."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

from spatialdp.errors import InputError
from spatialdp.inputs.files.layers import choose_layer
from spatialdp.inputs.files.limits import check_size

ARCHIVES = (".zip", ".tar", ".tgz", ".tbz2", ".txz", ".gz", ".bz2", ".xz")
UNSUPPORTED = (".7z", ".rar", ".zst", ".z", ".lz4", ".cab", ".zipx")
UNPACK_IT = "Unpack it with an archive program, and read the file inside."

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_LITTER = re.compile(r"(^|/)(\.|~\$|__MACOSX)")
_DOCUMENTATION = re.compile(
    r"read.?me|licen[cs]e|meta.?data|(?<![a-z])notes?\b|code.?book|dictionary|citation", re.I
)


def decompressed(path: Path) -> IO[bytes]:
    """A file, opened through gzip, bzip2 or xz if it is compressed, and if it is not too large."""
    with path.open("rb") as file:
        stream = _COMPRESSIONS.get(file.read(2), open)(path, "rb")
    while stream.read(2**24):
        check_size(stream.tell(), memory=stream.tell())
    stream.seek(0)
    return stream


def unpack(archive: Path, folder: Path) -> None:
    """Copy an archive's ordinary files into an empty folder."""
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            check_size(sum(entry.file_size for entry in zipped.infolist()))
            for entry in zipped.infolist():
                if entry.flag_bits & 1:
                    raise InputError(f"It needs a password. {UNPACK_IT}")
                entry.filename = entry.filename.replace("\\", "/")
                zipped.extract(entry, folder)
        return
    with decompressed(archive) as stream:
        if not tarfile.is_tarfile(stream):
            name = archive.stem if Path(archive.stem).suffix else "table.csv"
            (folder / name).write_bytes(stream.read())
            return
        with tarfile.open(fileobj=stream) as tar:
            check_size(sum(member.size for member in tar))
            for member in filter(tarfile.TarInfo.isfile, tar):
                # Python before 3.11.4 has no filter to keep a member inside the folder.
                target = folder.joinpath(*re.findall(r"[^/\\:]*[^/\\:. ]", member.name))
                target.parent.mkdir(parents=True, exist_ok=True)
                tar.makefile(member, target)


def choose(
    folder: Path, layer: str | None, maps: Collection[str], others: Collection[str]
) -> tuple[Path, str | None] | None:
    """The file to read and the layer within it, or None if no file has one of the suffixes.

    `layer` may name a file, a layer of the only file, or both as `"file/layer"`.
    """
    paths = {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*"))}
    files = {
        name: path
        for name, path in paths.items()
        if path.suffix.lower() in (*maps, *others) and not _LITTER.search(name)
    }
    member, _, inner = (layer or "").rpartition("/")
    for wanted, within in (layer, None), (member, inner):
        named = [path for name, path in files.items() if wanted in (name, path.name, path.stem)]
        if len(named := [path for path in named if path.suffix.lower() in maps] or named) == 1:
            # A layer often has its file's name, so a lone file's stem is looked for inside it.
            layered = len(files) == 1 and named[0].suffix.lower() in (".gpkg", ".gdb")
            return named[0], layer if layered and named[0].stem == layer else within
    if not files:
        return None
    data = [name for name in files if not _DOCUMENTATION.search(files[name].stem)] or list(files)
    tables = [name for name in files if name in data or not name.lower().endswith(".txt")]
    data = [name for name in data if not name.lower().endswith(".txt")] or data
    likely = [name for name in data if files[name].suffix.lower() in set(maps) - {".json"}] or data
    return files[choose_layer(None, (), tables, likely)], layer
