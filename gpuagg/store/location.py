"""From the place that a user names to its `Folder`."""

import os
from pathlib import Path

from gpuagg.errors import GpuaggError
from gpuagg.store.folder import Folder, LocalFolder
from gpuagg.store.s3 import S3Folder

Location = str | os.PathLike[str]


def locate(store: Location) -> Folder:
    text = os.fspath(store) if isinstance(store, str | os.PathLike) else ""
    if text.startswith("s3://") and "/" in text.removeprefix("s3://").strip("/") and not set(text) & set("*?[@"):
        return S3Folder(text.rstrip("/"))
    # Path("s3://a/b") has lost a slash, and would be taken for a folder named "s3:".
    if not text or "://" in text or text.startswith("s3:"):
        raise GpuaggError(f"a store is a path on a file system, or the text s3://BUCKET/NAME, not {store!r}.")
    return LocalFolder(Path(text).expanduser().absolute())
