"""The files of a store in a zip archive. fsspec would decompress a file from its start for every chunk."""

import zipfile
import zlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from gpuagg.store.copies import COPIES, temporary_copy

_ROOT_FILES = ("zarr.json", ".zgroup", "member/zarr.json")


class _Archive:
    """The store may be at its top, or in a folder. `entries` are by their keys in the store."""

    def __init__(self, path: Path) -> None:
        try:
            self.file = zipfile.ZipFile(path)
        except zipfile.BadZipFile:
            raise OSError("it is not a zip archive, or not a whole one") from None
        files = {entry.filename.replace("\\", "/"): entry for entry in self.file.infolist() if not entry.is_dir()}
        tops = {name.removesuffix(root) for name in files for root in _ROOT_FILES if f"/{name}".endswith(f"/{root}")}
        top = min(tops, key=len, default="")
        if not all(other.startswith(top) for other in tops):
            raise OSError("it holds several stores; unpack it")
        self.entries = {name.removeprefix(top): entry for name, entry in files.items() if name.startswith(top)}


@lru_cache(maxsize=8)
def _archive(path: Path, *_version: int) -> _Archive:
    return _Archive(path)


@dataclass(frozen=True)
class ZipFolder:
    path: Path

    @property
    def address(self) -> str:
        return str(self.path)

    def names(self, key: str = "") -> set[str]:
        prefix = f"{key}/" if key else ""
        return {name.removeprefix(prefix).split("/")[0] for name in self._open().entries if name.startswith(prefix)}

    def whole(self, key: str) -> bytes:
        return self._read(key, None)

    def part(self, key: str, span: slice) -> bytes:
        return self._read(key, span)

    def size(self) -> int:
        return self.path.stat().st_size

    def _open(self) -> _Archive:
        now = self.path.stat()
        return _archive(self.path, now.st_ino, now.st_size, now.st_mtime_ns)

    def _read(self, key: str, span: slice | None) -> bytes:
        """A damaged file reads as empty, which fails its checksum."""
        if (entry := (archive := self._open()).entries.get(key)) is None:
            raise FileNotFoundError(key)
        if span and (known := COPIES.part(entry, span)) is not None:
            return known
        try:
            with archive.file.open(entry) as source:
                return COPIES.keep(entry, temporary_copy(source))[span] if span else source.read()
        except (zipfile.BadZipFile, zlib.error, EOFError):
            return b""
        except (RuntimeError, NotImplementedError):
            raise OSError("it is encrypted, or compressed in a way that Python cannot read; unpack it") from None
