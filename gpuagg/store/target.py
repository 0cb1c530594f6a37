"""The place that a run writes to: what stands there, and making it ready."""

import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

from gpuagg.errors import GpuaggError, warn
from gpuagg.store import checkpoint
from gpuagg.store.difference import differences
from gpuagg.store.folder import PARTIAL, LocalFolder, read, write
from gpuagg.store.inventory import Inventory, read_coordinates, summarise, take_inventory
from gpuagg.store.layout import Contents, Tiling, backend_list, results_of
from gpuagg.store.location import Location, locate_writable
from gpuagg.store.lock import HOLDER, LOCK, Claim, Lock
from gpuagg.store.root import BACKUP, METADATA, Root, metadata_of, own_root
from gpuagg.store.skeleton import Skeleton
from gpuagg.store.writer import Destination
from gpuagg.study.checked import CheckedStudy

# It marks a folder as ours while the root metadata is not there. It lists the arrays that may be.
_CREATING = ".gpuagg-creating"
_REPLACE = "replace it with --overwrite (overwrite=True in Python)"


class Earlier(NamedTuple):
    """What earlier runs of the same study have left. So many batches have a checkpoint."""

    skeleton: Skeleton
    inventory: Inventory
    checkpoints: int


class Target:
    """The store that a run writes. As a context it holds the lock; a new store is not touched before `make_ready`."""

    def __init__(self, store: Location, overwrite: bool) -> None:
        self._folder, self._shown, self._overwrite = locate_writable(store), store, overwrite
        self._lock: Lock | None = None
        self._made: list[Path] = []
        with self._refusing():
            if isinstance(self._folder, LocalFolder):
                nearest = _nearest_existing(self._folder.path)
                if not (nearest.is_dir() and os.access(nearest, os.R_OK | os.W_OK | os.X_OK)):
                    raise OSError(f"{nearest} is not a folder that can be written to")
            self._holds_store()

    def __enter__(self) -> Self:
        with self._refusing():
            if self._folder.names():
                self._lock = Lock(self._folder, self._shown)
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock:
            self._lock.release()
        with suppress(OSError):
            for path in self._made:
                path.rmdir()

    def earlier(self, study: CheckedStudy) -> Earlier | None:
        """What earlier runs of this study have left, or None if the run starts afresh."""
        with self._refusing():
            if self._overwrite or not self._holds_store() or not (skeleton := Skeleton.load(self._folder, self._shown)):
                return None
            coordinates, _ = read_coordinates(self._folder, skeleton)
            if lines := differences(study, skeleton, coordinates):
                heading = f"{self._shown} holds a different study. Choose another path, or {_REPLACE}."
                raise GpuaggError("\n  ".join([heading, *lines]))
            inventory = take_inventory(self._folder, skeleton, thorough=True)
            checkpoints = len(self._checkpoints())
        if inventory.faults:
            warn(
                f"{self._shown} is damaged: {summarise(inventory.faults)}. "
                f"Members to solve again for the repair: {inventory.damaged.sum():,}."
            )
        return Earlier(skeleton, inventory, checkpoints)

    def make_ready(
        self, contents: Contents, tiling: Tiling, earlier: Earlier | None, require_shared: Callable[[Claim], None]
    ) -> Destination:
        """Create or repair the store, if `require_shared` has no objection."""
        with self._refusing():
            if self._lock is None:
                if isinstance(self._folder, LocalFolder):
                    self._made = [p for p in (self._folder.path, *self._folder.path.parents) if not p.exists()]
                    self._folder.path.mkdir(parents=True, exist_ok=True)
                self._lock = Lock(self._folder, self._shown)
                if self._holds_store() and not self._overwrite:
                    raise GpuaggError(f"another run has just created {self._shown}. Run the command again.")
            require_shared(self._lock.claim)
            skeleton = self._repair(contents, earlier) if earlier else self._create(contents, tiling)
        return Destination(self._lock.claim, skeleton.results, skeleton.identity)

    def add_backends(self, names: str) -> None:
        """Add the backends that have joined the run to the attributes of a store that is ready."""
        if skeleton := Skeleton.load(self._folder, self._shown):
            self._write_roots(_with_backends(skeleton, skeleton.attributes["backend"], names))

    def free_bytes(self) -> int | None:
        """The free bytes on the store's disk, with those of a store that is to be replaced; or None if unknown."""
        if isinstance(self._folder, LocalFolder):
            with suppress(OSError):
                free = shutil.disk_usage(_nearest_existing(self._folder.path)).free
                return free + (self._folder.size() if self._overwrite else 0)
        return None

    def tidy(self) -> None:
        """Delete what killed processes have left, after the last batch."""
        for name in self._checkpoints():
            self._folder.delete(name)
        self._delete_partial_files()

    def progress_marks(self) -> list[bytes]:
        """A mark for each checkpoint, which changes when its batch has got further."""
        return list(filter(None, (checkpoint.mark_of(self._folder, name) for name in sorted(self._checkpoints()))))

    def _checkpoints(self) -> list[str]:
        return [name for name in self._folder.names() if name.startswith(checkpoint.PREFIX)]

    def _delete_partial_files(self) -> None:
        if isinstance(self._folder, LocalFolder):
            for pattern in (f".*{PARTIAL}", f"*/.*{PARTIAL}"):
                for path in self._folder.path.glob(pattern):
                    with suppress(OSError):
                        path.unlink()

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise GpuaggError(f"cannot write a store at {self._shown}: {error}.") from None

    def _holds_store(self) -> bool:
        names = {name for name in self._folder.names() - {LOCK, HOLDER} if not name.endswith(PARTIAL)}
        if names and own_root(self._folder) is not None:
            return True
        if names and _CREATING not in names and Root.read(self._folder).version:
            raise GpuaggError(
                f"{self._shown} is a copy of a result, laid out by another program, so gpuagg reads it and never "
                "writes to it. Choose another path; --reuse (reuse= in Python) takes over its members."
            )
        if names and _CREATING not in names:
            raise GpuaggError(f"{self._shown} exists and is not a gpuagg store, so it is never overwritten.")
        return False

    def _create(self, contents: Contents, tiling: Tiling) -> Skeleton:
        skeleton, folder = Skeleton.of(contents, tiling), self._folder
        self._require_distinct(list(skeleton.nodes))
        present = folder.names()
        old = {name for name in present if metadata_of(folder, f"{name}/{METADATA}").get("node_type") == "array"}
        attributes = root.attributes if (root := own_root(folder)) else {}
        old |= {*metadata_of(folder, _CREATING).get("arrays", ()), *results_of(attributes.get("study", {}))}
        old |= {*attributes.get("swept", ()), "member", "time", "x"}
        old &= present
        if taken := (present - old) & set(skeleton.nodes):
            raise OSError(f"'{taken.pop()}' in it is not an array, and is in the way")
        write(folder, _CREATING, json.dumps({"arrays": sorted({*old, *skeleton.nodes})}).encode())
        # The root goes first and comes last, so that what lies between is no store and claims nothing.
        self._delete_root("member" in old)
        try:
            for name in (*old, *self._checkpoints()):
                folder.delete(name)
            self._write_skeleton(skeleton, contents)
        except OSError:
            with suppress(OSError):
                for name in (*old, *skeleton.nodes, _CREATING):
                    folder.delete(name)
            raise
        return skeleton

    def _delete_root(self, has_backup: bool) -> None:
        """Delete the root and its backup. If that fails, the old store is still whole."""
        try:
            if has_backup:
                self._folder.delete(BACKUP)
            self._folder.delete(METADATA)
        except OSError:
            with suppress(OSError):
                self._folder.delete(_CREATING)
            raise

    def _require_distinct(self, names: list[str]) -> None:
        ignores_case = isinstance(self._folder, LocalFolder) and (self._folder.path / HOLDER.upper()).exists()
        if ignores_case and len({name.casefold() for name in names}) < len(names):
            raise OSError(
                "its file system ignores letter case, and a swept parameter's name differs only in case from "
                "another one, or from a variable of the store. Rename it"
            )

    def _repair(self, contents: Contents, earlier: Earlier) -> Skeleton:
        skeleton, inventory, checkpoints = earlier
        for batch in inventory.damaged[:: skeleton.tiling.batch].nonzero()[0].tolist():
            self._folder.delete(skeleton.results["status"].key(batch))
        self._write_blanks(skeleton, inventory)
        if not inventory.status.all():
            before = backend_list(skeleton.attributes["backend"]) if inventory.status.any() or checkpoints else ""
            skeleton = _with_backends(skeleton, before, now := contents.attributes["backend"])
            if before and skeleton.attributes["backend"] != before:
                warn(f"{self._shown} was begun with {before} and goes on with {now}, whose round-off differs.")
        self._write_skeleton(skeleton, contents, {key.split("/")[0] for key in inventory.faults} - {METADATA})
        self._delete_partial_files()
        return skeleton

    def _write_blanks(self, skeleton: Skeleton, inventory: Inventory) -> None:
        """Write back the files that Zarr has deleted because they held only the fill value."""
        for batch in inventory.status[:: skeleton.tiling.batch].nonzero()[0].tolist():
            for array in skeleton.results.values():
                for key in set(array.keys(batch)) - inventory.files:
                    write(self._folder, key, array.blank_file())

    def _write_skeleton(self, skeleton: Skeleton, contents: Contents, only: set[str] | None = None) -> None:
        for name in skeleton.nodes if only is None else only:
            write(self._folder, f"{name}/{METADATA}", json.dumps(skeleton.nodes[name], indent=1).encode())
            if array := skeleton.coordinates.get(name):
                values, (size,) = contents.coordinates[name][1], array.shard
                for i in range(array.files[0]):
                    write(self._folder, array.key(i), array.encode(values[i * size : (i + 1) * size]))
        self._write_roots(skeleton)
        self._folder.delete(_CREATING)

    def _write_roots(self, skeleton: Skeleton) -> None:
        for key, data in skeleton.root_files().items():
            if read(self._folder, key) != data:
                write(self._folder, key, data)


def _with_backends(skeleton: Skeleton, *lists: str) -> Skeleton:
    return Skeleton(skeleton.attributes | {"backend": backend_list(*lists)}, skeleton.nodes)


def _nearest_existing(path: Path) -> Path:
    return next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
