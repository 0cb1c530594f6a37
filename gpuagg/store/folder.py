"""The files of a store, on a file system. A file appears whole or not at all, and survives a loss of power.

That takes an fsync of the file and of its folder, which fsspec's local file system does not make.
"""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import BinaryIO, Protocol

from gpuagg.store.retrying import patiently

PARTIAL = ".partial"


class Withheld(PermissionError):
    """A server refuses a file, and answers the same for files that it does not have, as a public bucket does."""


class Folder(Protocol):
    """The files of a store, under keys with slashes. Every failure is an `OSError`."""

    @property
    def address(self) -> str: ...

    def names(self, key: str = "") -> set[str] | None:
        """The names in a subfolder: none if it does not exist, and None if folders cannot be listed."""

    def whole(self, key: str) -> bytes:
        """A file as it was at one moment, even if it is replaced meanwhile."""

    def part(self, key: str, span: slice) -> bytes:
        """A file's bytes from a start to a stop, from a start on, or its last few."""

    def size(self) -> int | None: ...


class WritableFolder(Folder, Protocol):
    def names(self, key: str = "") -> set[str]: ...

    def writing(self, key: str) -> AbstractContextManager[BinaryIO]:
        """Open a new file, which can be read back. It takes its place when the block ends without an error."""

    def delete(self, key: str) -> None:
        """Delete a file or a subfolder, if it is there."""


def read(folder: Folder, key: str, span: slice | None = None) -> bytes | None:
    try:
        return folder.whole(key) if span is None else folder.part(key, span)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def write(folder: WritableFolder, key: str, data: bytes) -> None:
    with folder.writing(key) as file:
        file.write(data)


@dataclass(frozen=True)
class LocalFolder:
    path: Path

    @property
    def address(self) -> str:
        return str(self.path)

    def names(self, key: str = "") -> set[str]:
        try:
            return set(patiently(lambda: os.listdir(self.path / key)))
        except (FileNotFoundError, NotADirectoryError):
            return set()

    def part(self, key: str, span: slice) -> bytes:
        return patiently(lambda: _read_span(self.path / key, span))

    def whole(self, key: str) -> bytes:
        return self.part(key, slice(None))

    @contextmanager
    def writing(self, key: str) -> Iterator[BinaryIO]:
        final = self.path / key
        partial = final.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
        patiently(lambda: final.parent.mkdir(exist_ok=True))
        try:
            with patiently(lambda: partial.open("w+b")) as file:
                yield file
                file.flush()
                _flush_to_disk(file.fileno())
            patiently(lambda: os.replace(partial, final))
        except BaseException:
            with suppress(OSError):
                partial.unlink()
            raise
        _sync(final.parent)

    def delete(self, key: str) -> None:
        if (path := self.path / key).is_dir() and not path.is_symlink():
            patiently(lambda: shutil.rmtree(path))
        else:
            patiently(lambda: path.unlink(missing_ok=True))
        _sync(path.parent)

    def size(self) -> int:
        total = 0
        for path in self.path.rglob("*"):
            with suppress(FileNotFoundError):  # a running writer has just renamed it
                total += path.stat().st_size if path.is_file() else 0
        return total


def _read_span(path: Path, span: slice) -> bytes:
    try:
        with path.open("rb") as file:
            start, stop, _ = span.indices(file.seek(0, os.SEEK_END))
            file.seek(start)
            return file.read(max(stop - start, 0))
    except PermissionError:
        # Windows says the same of a folder.
        if os.path.isdir(path):
            raise IsADirectoryError(path) from None
        raise


def _flush_to_disk(descriptor: int) -> None:
    """Make a file's bytes durable. On macOS, fsync stops at the drive's cache, which F_FULLFSYNC empties."""
    # Windows has no fcntl, other systems have no such command, and some of macOS's file systems refuse it.
    with suppress(ImportError, AttributeError, OSError):
        fcntl = import_module("fcntl")
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        return
    os.fsync(descriptor)


def _sync(folder: Path) -> None:
    # Windows and some network file systems cannot do this for a folder.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
