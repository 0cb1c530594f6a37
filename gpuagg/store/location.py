"""From the place that a user names to its `Folder`."""

import os
from pathlib import Path

from gpuagg.errors import GpuaggError
from gpuagg.store.folder import Folder, LocalFolder, WritableFolder
from gpuagg.store.s3 import S3Folder

Location = str | os.PathLike[str]

_WEB = ("http://", "https://")


def locate(store: Location) -> Folder:
    """The folder from which to read this store."""
    text = _text(store)
    if "://" in text and text.split("?")[0].lower().endswith(".zip"):
        raise GpuaggError(f"a zipped store is read from a file. Download {store} first.")
    if text.startswith(_WEB):
        from gpuagg.store.web import WebFolder

        return WebFolder(text)
    folder = _folder(store, ", a zip archive, a web address")
    if isinstance(folder, LocalFolder) and _is_archive(folder.path):
        from gpuagg.store.archive import ZipFolder

        return ZipFolder(folder.path)
    return folder


def locate_writable(store: Location) -> WritableFolder:
    folder = None if _text(store).startswith(_WEB) else _folder(store, "")
    if folder is None or (isinstance(folder, LocalFolder) and _is_archive(folder.path)):
        raise GpuaggError(f"{store} can only be read. Write to a folder or to S3, and zip or publish that afterwards.")
    return folder


def _text(store: Location) -> str:
    return os.fspath(store) if isinstance(store, str | os.PathLike) else ""


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and os.path.isfile(path)


def _folder(store: Location, other_kinds: str) -> WritableFolder:
    text = _text(store)
    if text.startswith("s3://") and "/" in text.removeprefix("s3://").strip("/") and not set(text) & set("*?[@"):
        return S3Folder(text.rstrip("/"))
    # Path("s3://a/b") has lost a slash, and would be taken for a folder named "s3:".
    if not text or "://" in text or text.startswith(("s3:", "http:", "https:")):
        raise GpuaggError(
            f"a store is a path on a file system{other_kinds}, or the text s3://BUCKET/NAME, not {store!r}."
        )
    return LocalFolder(Path(text).expanduser().absolute())
