"""One run at a time writes a store, and a killed run does not keep the next one out.

The holder renews a lease, and one that is not renewed is taken over. On a file system the operating system holds a
lock too, and frees it when the process ends, so that a run on the same machine need not wait. A library's file lock
would not do: S3 has none, and a cluster's file system may have locks that fail or reach only one machine.
"""

import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuagg.errors import GpuaggError
from gpuagg.store.folder import LocalFolder, WritableFolder, write
from gpuagg.store.retrying import patiently
from gpuagg.store.root import metadata_of

LOCK, HOLDER = ".gpuagg-lock", ".gpuagg-run"

_RENEW_SECONDS = 3.0
_RENEWALS_MISSED = 4

# Any other error of locking means that there are no locks here.
_HELD = (errno.EWOULDBLOCK, errno.EACCES)


@dataclass(frozen=True)
class Claim:
    """What a task needs to write. One that has outlived its run is stopped by it."""

    folder: WritableFolder
    token: str

    def holds(self) -> bool:
        return metadata_of(self.folder, HOLDER).get("token") == self.token

    def require(self, patience: float = 0.0) -> None:
        """A network file system may take some seconds of `patience` to show a new file."""
        deadline = time.monotonic() + patience
        while not self.holds():
            if time.monotonic() >= deadline:
                raise OSError(
                    f"{socket.gethostname()} cannot see this run's store at {self.folder.address}. All workers must "
                    "share it under that path, and it must not be moved or taken over during the run"
                )
            time.sleep(0.2)


class Lock:
    def __init__(self, folder: WritableFolder, shown: object) -> None:
        self._folder, self._shown = folder, shown
        self.claim = Claim(folder, uuid.uuid4().hex)
        self._descriptor: int | None = None
        self._released, self._renewing = threading.Event(), threading.Lock()
        try:
            self._is_locked = isinstance(folder, LocalFolder) and self._lock_file(folder)
            self._wait_for_lease()
            self._announce(0)
            threading.Thread(target=self._renew, daemon=True).start()
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        self._released.set()
        with self._renewing, suppress(OSError):
            if self.claim.holds():
                self._folder.delete(HOLDER)
        if self._descriptor is not None and isinstance(self._folder, LocalFolder):
            _unlock(self._descriptor, self._folder.path / LOCK)
            self._descriptor = None

    def _lock_file(self, folder: LocalFolder) -> bool:
        """Take the lock file. Returns False if this file system has no locks."""
        while self._descriptor is None:
            descriptor = patiently(lambda: os.open(folder.path / LOCK, os.O_RDWR | os.O_CREAT, 0o666))
            try:
                _lock(descriptor)
                # The last holder may have deleted the file since it was opened.
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(descriptor), os.stat(folder.path / LOCK)):
                        self._descriptor = descriptor
            except OSError as error:
                if error.errno in _HELD:
                    raise self._in_use(metadata_of(folder, HOLDER)) from None
                self._descriptor = descriptor
                return False
            finally:
                if self._descriptor is None:
                    os.close(descriptor)
        return True

    def _wait_for_lease(self) -> None:
        holder = metadata_of(self._folder, HOLDER)
        if self._is_locked and holder.get("locked", True) and holder.get("host") == socket.gethostname():
            return
        deadline = time.monotonic() + _RENEWALS_MISSED * _RENEW_SECONDS
        while holder and not _has_ended(holder) and time.monotonic() < deadline:
            time.sleep(_RENEW_SECONDS / 10)
            before, holder = holder, metadata_of(self._folder, HOLDER)
            if holder and holder != before:
                raise self._in_use(holder)

    def _announce(self, renewals: int) -> None:
        holder = {"token": self.claim.token, "host": socket.gethostname(), "process": os.getpid()}
        write(self._folder, HOLDER, json.dumps(holder | {"locked": self._is_locked, "renewals": renewals}).encode())

    def _renew(self) -> None:
        renewals = 0
        while not self._released.wait(_RENEW_SECONDS):
            with self._renewing, suppress(OSError):
                if self._released.is_set() or not self.claim.holds():
                    return
                self._announce(renewals := renewals + 1)

    def _in_use(self, holder: dict[str, Any]) -> GpuaggError:
        who = f" (process {holder.get('process')} on {holder.get('host')})" if holder else ""
        return GpuaggError(f"{self._shown} is in use by another run{who}. Wait for it, or stop it.")


if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        """Lock a byte far beyond the file's end, since nobody can read the bytes that Windows locks."""
        os.lseek(descriptor, 2**30, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _unlock(descriptor: int, path: Path) -> None:
        """Close the file and delete it. Windows deletes no open file, so not one that the next run has taken."""
        os.close(descriptor)
        with suppress(OSError):
            patiently(path.unlink)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _unlock(descriptor: int, path: Path) -> None:
        """Delete the file while it is still locked, so that it cannot be the next run's, and close it."""
        with suppress(OSError):
            patiently(path.unlink)
        os.close(descriptor)


def _has_ended(holder: dict[str, Any]) -> bool:
    import psutil

    return holder.get("host") == socket.gethostname() and not psutil.pid_exists(holder.get("process", 0))
