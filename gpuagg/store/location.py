"""Tell what stands at a store's path, before anything is read, written or deleted."""

import json
import os
import shutil
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from gpuagg.errors import GpuaggError
from gpuagg.store.layout import FORMAT_KEY, FORMAT_VERSION, RESULTS

Location = str | os.PathLike[str]


def _local(store: Location) -> Path:
    if not isinstance(store, str | os.PathLike) or not os.fspath(store) or "://" in os.fspath(store):
        raise GpuaggError(f"a store is a path on a file system, not {store!r}.")
    return Path(store).expanduser().absolute()


def _metadata(path: Path, *keys: str) -> Any:
    """An entry of a folder's Zarr metadata; None if there is none."""
    try:
        return reduce(getitem, keys, json.loads((path / "zarr.json").read_bytes()))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _format_version(path: Path) -> int | None:
    """None for anything but a gpuagg store."""
    version = _metadata(path, "attributes", FORMAT_KEY)
    return version if isinstance(version, int) else None


def readable(store: Location) -> Path:
    path = _local(store)
    if not os.path.exists(path):
        raise GpuaggError(f"there is no store at {store}.")
    if (version := _format_version(path)) is None:
        raise GpuaggError(f"{store} is not a gpuagg store.")
    if version > FORMAT_VERSION:
        raise GpuaggError(
            f"{store} has format version {version}, and this gpuagg reads up to {FORMAT_VERSION}. Upgrade gpuagg."
        )
    return path


def writable(store: Location, overwrite: bool) -> Path:
    """The absolute path, if it is free, an empty folder, or a gpuagg store that may be replaced."""
    path = _local(store)
    folder = next(place for place in (path, *path.parents) if os.path.lexists(place))
    if not (folder.is_dir() and os.access(folder, os.R_OK | os.W_OK | os.X_OK)):
        raise GpuaggError(f"cannot write a store at {store}: {folder} is not a folder that can be written to.")
    if folder != path or not any(path.iterdir()):
        return path
    if _format_version(path) is None:
        raise GpuaggError(f"{store} exists and is not a gpuagg store, so it is never overwritten.")
    if not overwrite:
        raise GpuaggError(
            f"{store} already holds a run. Choose another path, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )
    return path


def clear(path: Path) -> None:
    """Delete a store's arrays. Other files that were put into its folder stay."""
    if _format_version(path) is None:
        return
    # Status goes first, so that a half-deleted store claims nothing.
    for entry in sorted(path.iterdir(), key=lambda entry: entry.name != "status"):
        if entry.name in RESULTS or _metadata(entry, "node_type") == "array":
            shutil.rmtree(entry)
    (path / "zarr.json").unlink()
