"""Temporary copies of the files that were last read in parts, where only a whole file can be had."""

import mmap
import shutil
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import IO

Copy = mmap.mmap | bytes

_COPIES_KEPT = 16


def temporary_copy(source: IO[bytes]) -> Copy:
    """The rest of `source`, in a temporary file that goes when the copy does."""
    with tempfile.TemporaryFile() as file:
        shutil.copyfileobj(source, file)
        file.flush()
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if file.tell() else b""


class _Copies:
    def __init__(self) -> None:
        self._copies: OrderedDict[Hashable, Copy] = OrderedDict()
        self._lock = threading.Lock()

    def part(self, name: Hashable, span: slice) -> bytes | None:
        """Some bytes of a file, or None if there is no copy of it."""
        with self._lock:
            if name not in self._copies:
                return None
            self._copies.move_to_end(name)
            return self._copies[name][span]

    def keep(self, name: Hashable, copy: Copy) -> Copy:
        """Add the copy of a whole file, and return it."""
        with self._lock:
            self._copies[name] = copy
            if len(self._copies) > _COPIES_KEPT:
                self._copies.popitem(last=False)
        return copy

    def forget(self) -> None:
        with self._lock:
            self._copies.clear()


COPIES = _Copies()
