"""Machine code on disk, for the next process. A folder that cannot be written or a damaged file only costs time."""

import hashlib
import math
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import gpuagg

_DIGEST_BYTES = 32


def cache_folder() -> Path:
    if chosen := os.environ.get("GPUAGG_CACHE_DIR"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "gpuagg"


def load(key: str) -> bytes | None:
    """The code that was saved under this key, if it is whole. The key is all that the code was made from."""
    with suppress(OSError, RuntimeError):
        data = _path(key).read_bytes()
        if hashlib.sha256(code := data[_DIGEST_BYTES:]).digest() == data[:_DIGEST_BYTES]:
            return code
    return None


def save(key: str, code: bytes) -> None:
    with suppress(OSError, RuntimeError):
        path = _path(key)
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)


@cache
def package_version() -> str | None:
    """A mark that changes with every source file of gpuagg. It is None if one has changed since this process began.

    With it, the code of the package's own loops can be found without translating them.
    """
    import psutil

    package = Path(__file__).parents[2]
    try:
        files = {path.relative_to(package).as_posix(): path.stat() for path in sorted(package.rglob("*.py"))}
        is_unchanged = (
            max((file.st_mtime for file in files.values()), default=math.inf) < psutil.Process().create_time()
        )
    except (OSError, psutil.Error):
        return None
    marks = [
        gpuagg.__version__,
        str(package),
        *((name, file.st_size, file.st_mtime_ns) for name, file in files.items()),
    ]
    return hashlib.sha256(repr(marks).encode()).hexdigest() if is_unchanged else None


def _path(key: str) -> Path:
    return cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"
