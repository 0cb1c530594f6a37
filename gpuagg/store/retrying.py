"""Wait out the failures of a file system that pass: a file that another program holds open, or a stale NFS handle."""

import errno
import sys
import time
from collections.abc import Callable
from typing import TypeVar

Answer = TypeVar("Answer")

_PATIENCE_SECONDS = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 0.5

# Access denied, a sharing or a lock violation, a folder whose files are not yet gone, and a file that is mapped.
_PASSING_ON_WINDOWS = (5, 32, 33, 145, 1224)
_PASSING = (errno.ESTALE, errno.EBUSY)


def patiently(operation: Callable[[], Answer]) -> Answer:
    """The result of an operation that can be repeated. It is tried again while it fails in a way that may pass."""
    deadline, pause = time.monotonic() + _PATIENCE_SECONDS, _FIRST_PAUSE
    while True:
        try:
            return operation()
        except OSError as error:
            if not _may_pass(error):
                raise
            if time.monotonic() > deadline:
                error.strerror = (
                    f"{error.strerror} (tried for {_PATIENCE_SECONDS:g} s; "
                    "a virus scanner, a sync program or a spreadsheet may hold the file)"
                )
                raise
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _may_pass(error: OSError) -> bool:
    # On Windows, `open` reports a file that is held without a code of Windows' own.
    is_held = sys.platform == "win32" and isinstance(error, PermissionError)
    return is_held or error.errno in _PASSING or getattr(error, "winerror", None) in _PASSING_ON_WINDOWS
