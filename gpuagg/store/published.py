"""The files of a store that can only be read: in a zip archive, or on a web server.

fsspec reads both, but takes a server's whole file for the range that it has asked for, and decompresses an archive's
file from its start for every chunk.
"""

import mmap
import shutil
import tempfile
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
import uuid
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from typing import IO

_COPIES_KEPT = 16
_TIMEOUT_SECONDS = 60
_PAUSES = (0.2, 1.0, 4.0)
_ROOT_FILES = ("zarr.json", ".zgroup", "member/zarr.json")


class _Copies:
    """The files last read in parts, where only a whole one can be had. They are temporary files."""

    def __init__(self) -> None:
        self._copies: OrderedDict[Hashable, mmap.mmap | bytes] = OrderedDict()
        self._lock = threading.Lock()

    def part(self, name: Hashable, span: slice) -> bytes | None:
        with self._lock:
            if name not in self._copies:
                return None
            self._copies.move_to_end(name)
            return self._copies[name][span]

    def add(self, name: Hashable, source: IO[bytes], span: slice) -> bytes:
        with tempfile.TemporaryFile() as file:
            shutil.copyfileobj(source, file)
            file.flush()
            copy = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if file.tell() else b""
        with self._lock:
            self._copies[name] = copy
            if len(self._copies) > _COPIES_KEPT:
                self._copies.popitem(last=False)
        return copy[span]


_copies = _Copies()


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
        if span and (known := _copies.part(entry, span)) is not None:
            return known
        try:
            with archive.file.open(entry) as source:
                return _copies.add(entry, source, span) if span else source.read()
        except (zipfile.BadZipFile, zlib.error, EOFError):
            return b""
        except (RuntimeError, NotImplementedError):
            raise OSError("it is encrypted, or compressed in a way that Python cannot read; unpack it") from None


@dataclass(frozen=True)
class WebFolder:
    address: str
    _visit: str = field(default_factory=lambda: uuid.uuid4().hex)

    def names(self, key: str = "") -> None:
        return None

    def whole(self, key: str) -> bytes:
        return self._fetch(key, None)

    def part(self, key: str, span: slice) -> bytes:
        known = _copies.part((self, key), span)
        return self._fetch(key, span) if known is None else known

    def size(self) -> None:
        return None

    def _fetch(self, key: str, span: slice | None) -> bytes:
        for pause in _PAUSES:
            try:
                return self._request(key, span)
            except ConnectionError:
                time.sleep(pause)
        return self._request(key, span)

    def _request(self, key: str, span: slice | None) -> bytes:
        """Raises `ConnectionError` for what may pass."""
        store = urllib.parse.urlsplit(self.address)
        path = urllib.parse.quote(f"{store.path.rstrip('/')}/{key}", safe="/%")
        request = urllib.request.Request(store._replace(path=path).geturl(), headers=_range(span))
        try:
            with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as answer:
                if span and answer.status != HTTPStatus.PARTIAL_CONTENT:
                    return _copies.add((self, key), answer, span)
                return bytes(answer.read())
        except urllib.error.HTTPError as error:
            error.close()
            if span and error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return self.whole(key)[span]
            raise _refusal(error.code, key)(f"the server answers {error.code} ({error.reason}) for {key}") from None
        except urllib.error.URLError as error:
            raise (ConnectionError if isinstance(error.reason, ConnectionResetError) else OSError)(
                error.reason
            ) from None
        except HTTPException as error:
            raise ConnectionError(f"the transfer of {key} broke off: {error!r}") from None


def _range(span: slice | None) -> dict[str, str]:
    if span is None:
        return {}
    if span.start < 0:
        return {"Range": f"bytes={span.start}"}
    return {"Range": f"bytes={span.start}-{'' if span.stop is None else span.stop - 1}"}


def _refusal(code: int, key: str) -> type[OSError]:
    # A public bucket that may not be listed forbids the files that it does not have.
    if code in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE) or (code == HTTPStatus.FORBIDDEN and key != _ROOT_FILES[0]):
        return FileNotFoundError
    return ConnectionError if code >= 500 or code == HTTPStatus.TOO_MANY_REQUESTS else OSError
